"""Where images, points and settings come from and go."""
