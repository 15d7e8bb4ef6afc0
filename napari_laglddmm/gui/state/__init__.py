"""What the Registration widget is doing, and what it remembers."""
