"""Paths from pilots: the best estimate, and draws from the posterior."""
