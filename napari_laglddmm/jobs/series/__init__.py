"""Every frame of a series onto one of them, or onto their mean."""
