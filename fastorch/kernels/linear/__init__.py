"""The search for objectives of single-antenna users that are read from one inverse Gram matrix."""
