"""The predictor for the paper's problem, in which the users' antennas lie on lines."""
