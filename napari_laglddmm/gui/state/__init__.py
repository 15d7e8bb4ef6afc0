"""Which pair, settings and result are current. No Qt here."""
