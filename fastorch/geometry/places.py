"""Ports at listed coordinates, in any order."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.errors import check_integer, warn_of_lost_graph
from fastorch.tensors import SINGLE_ROUNDING, as_array, as_tensor, widen

_DISTINCT = 2e-6
"""The smallest distance between two ports, in wavelengths: twice that between two antennas."""


class Places(tuple[Any, ...]):
    """The ports' coordinates in wavelengths: a number each on a line, or a pair each on a plane."""

    @staticmethod
    def read(name: str, value: Any) -> "Places":
        """Check the user's `[P]` or `[P, 2]` coordinates. Errors call the argument `name`."""
        if isinstance(value, Places):
            return value
        warn_of_lost_graph(name, value)
        given = as_array(widen(as_tensor(name, value)))
        if given.ndim == 0 or given.shape[1:] not in ((), (2,)):
            raise ValueError(f"{name} must be [ports] or [ports, 2], not {list(given.shape)}")
        check_integer(f"the number of {name}", len(given), 1, limits.PORTS)
        if abs(given).max() > limits.SIZE:
            raise ValueError(f"{name} reach past the limit of {limits.SIZE:,.0f} wavelengths")
        places = Places(map(tuple, given.tolist()) if given.ndim == 2 else given.tolist())
        if len(places) > 1 and places.apart.min() < _DISTINCT:
            twice = places._tree.query(places.points[places.apart.argmin()], 2)[1]
            raise ValueError(
                f"{name} lists the same place for ports {min(twice)} and {max(twice)}; "
                "ports must be distinct"
            )
        return places

    @property
    def planar(self) -> bool:
        """Whether each port has two coordinates."""
        return isinstance(self[0], tuple)

    @cached_property
    def points(self) -> NDArray[np.float64]:
        """The ports' points, `[P, 2]`."""
        return np.array(self, float) if self.planar else np.outer(self, [1.0, 0.0]) + 0.0

    @cached_property
    def order(self) -> NDArray[np.int64]:
        """The port numbers `[P]`, sorted by first coordinate and then by second."""
        return np.lexsort(self.points.T[::-1])

    @cached_property
    def corners(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The lower corner of the ports' bounding box, and the width and height of that box."""
        (x, y), (width, height) = self.points.min(0).tolist(), np.ptp(self.points, axis=0).tolist()
        return (x, y), (width, height)

    @cached_property
    def apart(self) -> NDArray[np.float64]:
        """`[P]`: each port's distance from its nearest neighbour."""
        return self._tree.query(self.points, 2)[0][:, 1] if len(self) > 1 else np.ones(1)

    @cached_property
    def rounding(self) -> float:
        """How far below a spacing two ports may be, in wavelengths, through rounding alone."""
        single = (self.points.astype(np.float32) == self.points).all()
        return SINGLE_ROUNDING * float(abs(self.points).max()) if single else 1e-9

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points)

    def nearest(self, points: NDArray[np.float64]) -> NDArray[np.int64]:
        """`[...]`: the port nearest to each of the points `[..., 2]`."""
        if self.corners[1][1] == 0:
            return self.order[np.searchsorted(self._borders, points[..., 0])]
        return self._tree.query(np.nan_to_num(points).clip(-1e9, 1e9))[1].astype(np.int64)

    @cached_property
    def _borders(self) -> NDArray[np.float64]:
        """The midpoints between neighbouring ports on a line."""
        along = self.points[self.order, 0]
        return (along[1:] + along[:-1]) / 2

    @cached_property
    def _hash(self) -> int:
        return tuple.__hash__(self)

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return tuple.__repr__(self) if len(self) <= 4 else f"({self[0]}, ... {len(self)} in all)"
