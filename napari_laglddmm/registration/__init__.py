"""Internal. Images in world space: settings, pre-alignment, the level loop, transforms."""
