"""Re-export `Layout` at the path from which the manual tells solvers to import it."""

from fastorch.geometry.layout import Layout

__all__ = ["Layout"]
