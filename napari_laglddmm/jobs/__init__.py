"""How much work gets done: a pair, a series, a batch, blocks, and resuming."""
