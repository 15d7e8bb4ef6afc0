"""How good a result is: its figures and its report."""
