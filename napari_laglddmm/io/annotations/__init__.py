"""What is marked on an image: points, tables of cells and tracks, and shapes."""
