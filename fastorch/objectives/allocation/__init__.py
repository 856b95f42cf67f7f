"""The inner solvers that find the best powers and precoders for a given channel."""
