"""`Layout`, where the manual has solvers import it."""

from fastorch.geometry.layout import Layout

__all__ = ["Layout"]
