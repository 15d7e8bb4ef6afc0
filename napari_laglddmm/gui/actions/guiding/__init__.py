"""Steering a registration by hand."""
