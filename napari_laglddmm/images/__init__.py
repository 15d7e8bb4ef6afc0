"""Where an array lies in the world: `Image`, units, planes, pyramids."""
