"""What a map does to labelled regions."""
