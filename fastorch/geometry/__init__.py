"""Antenna arrays, their feasible layouts, and the other variables that a search optimises."""
