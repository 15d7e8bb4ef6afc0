"""The parts of the dock widgets."""
