"""Where a velocity carries points: characteristics, and their Jacobian."""

MOST_TIME_STEPS = 256

LARGEST_VELOCITY_CELL = 1024
