"""A user's own distance or regulariser: called with care, and scaled to suit the solver."""
