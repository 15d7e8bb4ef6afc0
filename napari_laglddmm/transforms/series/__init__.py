"""A transform for each frame: how they are joined and kept, applied, and saved."""
