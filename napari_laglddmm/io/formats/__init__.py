"""One module for each image format, with `read` and `write`."""
