"""What adapts a run to its images: the distance, the stiffness, and the repair of folds."""
