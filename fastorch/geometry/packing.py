"""Finding one evenly spread layout in a rectangle, which also proves that the antennas fit."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from fastorch.geometry.places import Places

Points = NDArray[np.float64]

ROUNDING = 1e-11
"""How far below the minimum spacing, in wavelengths, rounding may leave a layout that just fits."""
_MAX_ROWS = 45
"""The most lattice rows that are always tried: twice the side of the largest square array."""
_MAX_ANTENNAS_TO_OPTIMISE, _ANTENNA_STARTS = 24, 1200
"""The largest array that is packed by optimisation, and the budget of antennas times starts.
The optimiser has a constraint for each pair, so larger arrays get fewer starts, or none."""
_MAX_PORTS_TO_PROVE, _MAX_NODES = 300, 200
"""Limits on the ports and nodes of the integer program, which runs when an array is made."""


def _distances(points: Points) -> Points:
    return np.linalg.norm(points[:, None] - points, axis=-1)


def _least_distance(points: Points) -> float:
    return float(_distances(points)[np.triu_indices(len(points), 1)].min(initial=np.inf))


def grid(extent: tuple[float, float], counts: tuple[int, int]) -> Points:
    """Evenly spaced points `[nx * ny, 2]` from edge to edge, the second axis running fastest."""
    axes = [np.linspace(0, length, count) for length, count in zip(extent, counts, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)


def _lattices(count: int, extent: tuple[float, float]) -> Iterator[Points]:
    """Rectangular and chequerboard lattices with enough points."""
    for rows in sorted(
        {-(-count // n) for n in range(1, count + 1)} | set(range(1, _MAX_ROWS + 1))
    ):
        columns = -(-count // rows)
        yield grid(extent, (columns, rows))[:count]
        for width in (2 * columns - 1, 2 * columns):
            black = np.add.outer(np.arange(width), np.arange(rows)).ravel() % 2 == 0
            if black.sum() >= count:
                yield grid(extent, (width, rows))[black][:count]


def _optimised(count: int, extent: tuple[float, float]) -> Iterator[Points]:
    """Local maxima of the least distance, for the tight cases that no lattice meets."""
    from scipy.optimize import minimize

    first, second = np.triu_indices(count, 1)
    pairs = np.arange(len(first))

    def offsets(x: Points) -> Points:
        points = x[:-1].reshape(-1, 2)
        return points[first] - points[second]

    def jacobian(x: Points) -> Points:
        gradients = np.zeros((len(pairs), count, 2))
        gradients[pairs, first], gradients[pairs, second] = 2 * offsets(x), -2 * offsets(x)
        return np.column_stack([gradients.reshape(len(pairs), -1), -np.ones(len(pairs))])

    spacing_constraint = {
        "type": "ineq",
        "fun": lambda x: (offsets(x) ** 2).sum(1) - x[-1],
        "jac": jacobian,
    }
    objective_gradient = np.append(np.zeros(2 * count), -1.0)
    stream = np.random.default_rng(0)
    for _ in range(_ANTENNA_STARTS // count):
        found = minimize(
            lambda x: (-x[-1], objective_gradient),
            np.append(stream.uniform(0, extent, (count, 2)), 0),
            jac=True,
            method="SLSQP",
            bounds=[(0, length) for length in extent] * count + [(0, None)],
            constraints=spacing_constraint,
            tol=1e-14,
        )
        yield found.x[:-1].reshape(-1, 2).clip(0, extent)


def _port_choices(
    count: int, extent: tuple[float, float], gap: float, ports: tuple[int, int]
) -> Iterator[Points]:
    """Yield layouts on ports: the best snapped lattice, first fit, then an integer program's."""
    pitch = np.array(
        [(length / (n - 1) if n > 1 else 1) for length, n in zip(extent, ports, strict=True)]
    )
    snapped = [
        np.minimum(np.floor(points / pitch + 0.5), np.array(ports) - 1) * pitch
        for points in _lattices(count, extent)
    ]
    yield max(snapped, key=_least_distance)

    yield from _listed_choices(count, grid(extent, ports), gap)


def first_fit(count: int, free: Points, gap: float) -> Points | None:
    """Choose `count` of the points `free`, each the first that keeps `gap` from those before it.

    The result is None if they run out. On an ascending line, no other choice fits more points.
    """
    chosen: list[Points] = []
    while len(free) and len(chosen) < count:
        chosen.append(free[0])
        free = free[np.linalg.norm(free - free[0], axis=1) >= gap - ROUNDING]
    return np.array(chosen) if len(chosen) == count else None


def _listed_choices(count: int, places: Points, gap: float) -> Iterator[Points]:
    if (first := first_fit(count, places, gap)) is not None:
        yield first
    if count <= len(places) <= _MAX_PORTS_TO_PROVE and np.ptp(places, axis=0).all():
        from scipy.optimize import LinearConstraint, milp

        clashes = np.argwhere(np.triu(_distances(places) < gap - ROUNDING, 1))
        rows = np.zeros((len(clashes), len(places)))
        np.put_along_axis(rows, clashes, 1, axis=1)
        ones = np.ones(len(places))
        found = milp(
            0 * ones,
            integrality=ones,
            bounds=(0, 1),
            constraints=[LinearConstraint(rows, ub=1), LinearConstraint(ones, count, count)],
            options={"node_limit": _MAX_NODES},
        )
        if found.x is not None:
            yield places[found.x > 0.5]


def _free_choices(count: int, extent: tuple[float, float]) -> Iterator[Points]:
    yield max(_lattices(count, extent), key=_least_distance)
    if count <= _MAX_ANTENNAS_TO_OPTIMISE:
        yield from _optimised(count, extent)


@lru_cache(maxsize=256)
def pack(
    count: int, extent: tuple[float, float], gap: float, ports: tuple[int, int] | None
) -> Points | None:
    """`count` points `[count, 2]` at least `gap` apart, or None if no way is found."""
    width, height = extent[0] / gap, extent[1] / gap
    if count > 2 / 3**0.5 * width * height + width + height + 1 + 1e-6:  # Oler's inequality
        return None
    choices = _port_choices(count, extent, gap, ports) if ports else _free_choices(count, extent)
    return next((points for points in choices if _least_distance(points) >= gap - ROUNDING), None)


@lru_cache(maxsize=32)
def pack_among(count: int, places: Places, gap: float) -> Points | None:
    """Choose `count` listed places `[count, 2]` at least `gap` apart, or None if none are found."""
    origin, extent = places.corners
    lattices = (
        places.points[places.nearest(lattice + origin)] for lattice in _lattices(count, extent)
    )
    choices = chain(
        [max(lattices, key=_least_distance)],
        _listed_choices(count, places.points[places.order], gap),
    )
    return next((points for points in choices if _least_distance(points) >= gap - ROUNDING), None)
