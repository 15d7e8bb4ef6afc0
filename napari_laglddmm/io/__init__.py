"""Internal. Files: images, transforms, settings, tables, and ITK displacement fields."""
