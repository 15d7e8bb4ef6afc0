"""Descent methods. Each takes one step at a time, so its caller owns the loop."""
