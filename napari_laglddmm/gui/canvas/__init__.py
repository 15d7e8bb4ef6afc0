"""Draws a scene as layers of our own, above the user's."""
