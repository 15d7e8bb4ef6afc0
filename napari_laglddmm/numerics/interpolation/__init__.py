"""Values between cell centres, and moving values from one grid to another."""
