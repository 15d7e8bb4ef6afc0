"""The arithmetic of the measure in `solver/agreement`."""
