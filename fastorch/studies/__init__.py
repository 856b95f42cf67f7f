"""Comparison studies: many methods on the same draws, against a swept parameter."""
