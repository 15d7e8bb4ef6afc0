"""How the map is found. Start at `multilevel.py`."""
