"""How registrations are run: a pair, a series, a batch, blocks, and resuming."""
