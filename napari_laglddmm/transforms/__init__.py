"""What can be done with a map: warp, invert, save, export."""
