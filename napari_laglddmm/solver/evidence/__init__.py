"""What the images themselves say: where they agree, what kind they are, where the view ends."""
