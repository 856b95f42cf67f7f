"""The training loop, with its problems, losses and validation."""
