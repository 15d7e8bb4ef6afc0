"""The one measure of how well two images agree under a map. Start at `measure.py`."""
