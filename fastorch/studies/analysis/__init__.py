"""A finished study's numbers and their statistics."""
