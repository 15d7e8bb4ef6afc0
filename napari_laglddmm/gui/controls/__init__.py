"""The Qt pieces that the panels are built from."""
