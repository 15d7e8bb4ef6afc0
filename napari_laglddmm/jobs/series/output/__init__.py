"""What is written of a series: its folder, its images, and what is said and shown about it."""
