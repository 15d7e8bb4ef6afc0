"""What the user can ask for. Each action changes the state. No Qt here."""
