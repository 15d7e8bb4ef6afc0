"""Grades a result on evidence that the optimiser cannot make. Start at `grading.py`."""
