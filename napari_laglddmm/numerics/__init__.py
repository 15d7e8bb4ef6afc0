"""Internal. Arrays in, arrays out: the discrete problem and its solvers."""
