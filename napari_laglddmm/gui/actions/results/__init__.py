"""Using a result: carrying layers, measuring them, and going to a place."""
