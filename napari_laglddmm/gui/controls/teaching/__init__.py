"""Playing a result, and presenting it."""
