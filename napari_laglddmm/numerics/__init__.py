"""The paper's mathematics, on arrays. Nothing here knows of settings, units or files."""
