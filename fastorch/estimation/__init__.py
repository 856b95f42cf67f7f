"""Estimates paths from pilots: the best fit, and draws from the posterior."""
