"""Stacks of frames or sections."""
