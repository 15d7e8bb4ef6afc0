"""The panels that stay folded until they are wanted."""
