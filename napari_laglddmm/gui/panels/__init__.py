"""Views of the state. Each has a `refresh`, and keeps no copy."""
