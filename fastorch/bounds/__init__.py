"""What the best capacity cannot exceed, and what it tends to."""
