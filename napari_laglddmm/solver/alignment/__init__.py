"""The linear map that precedes the flow. Start at `initial.py`."""
