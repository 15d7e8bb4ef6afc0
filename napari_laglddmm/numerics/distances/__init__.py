"""Distances between the transported template and the reference, listed in `numerics.parts`."""
