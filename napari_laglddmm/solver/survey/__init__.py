"""A first look at a pair, before the plan. Start at `first_look.py`."""
