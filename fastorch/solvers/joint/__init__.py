"""The search for positions and variables together, under constraints."""
