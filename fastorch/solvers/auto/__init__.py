"""The default method: a global exchange search, then continuous refinement."""
