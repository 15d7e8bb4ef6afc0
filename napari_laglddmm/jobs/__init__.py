"""Internal. Registrations that leave files: one pair, a batch of pairs, a series."""
