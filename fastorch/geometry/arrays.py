"""Fixed and fluid antenna arrays, and the regions in which fluid antennas move."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.errors import check_integer, check_number, check_positive, warn_of_lost_graph
from fastorch.geometry import packing
from fastorch.geometry.coupling import (
    SINGULAR,
    Coupling,
    decoupling,
)
from fastorch.geometry.lengths import Traced, change_of, read_length
from fastorch.geometry.places import Places
from fastorch.tensors import as_array, as_tensor, widen

LEAST_GAP = 1.001e-6
"""The smallest spacing of any two antennas: 1e-6 wavelengths, with a margin for rounding."""


def _pair(name: str, value: Any) -> tuple[Any, Any] | None:
    """The two values of a plane's argument, or None for a single value."""
    if not (isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0):
        return None
    if len(value) != 2:
        raise ValueError(f"{name} must be one number for a line or two for a plane, not {value!r}")
    return value[0], value[1]


def _check_coupling(coupling: Any) -> Coupling | None:
    if not isinstance(coupling, Coupling | None):
        raise ValueError(f"coupling must be Coupling(efficiency=...) or None, not {coupling!r}")
    return coupling


def on_line(along: Tensor) -> Tensor:
    """Positions `[..., N]` as points `[..., N, 2]`."""
    return torch.stack([along, torch.zeros_like(along)], -1)


def uniform_line(antennas: int, spacing: float) -> Tensor:
    """Points `[antennas, 2]` of a uniform linear array that starts at 0."""
    return torch.from_numpy(np.outer(np.arange(antennas), [spacing, 0.0]))


def uniform_plane(x: int, y: int, spacing: float) -> Tensor:
    """Points `[x·y, 2]` of a uniform planar array, with the second axis running fastest."""
    return torch.from_numpy(np.indices((x, y)).reshape(2, -1).T * spacing)


@dataclass(frozen=True, init=False)
class FixedArray:
    """Antennas that stand still.

    Args:
        antennas: how many stand on a uniform line from 0; or (nx, ny) for a uniform planar array,
            whose antenna (i, j) has the number i·ny + j.
        spacing: the distance between them, in wavelengths.
        positions: any other layout instead, in wavelengths; `[M]` on a line or `[M, 2]` on a plane.
        coupling: the antennas' mutual coupling; by default none.

    Raises:
        ValueError: if `positions` lists a place twice, or does not match `antennas`.

    Examples:
        >>> ft.FixedArray((2, 2)).positions
        ((0.0, 0.0), (0.0, 0.5), (0.5, 0.0), (0.5, 0.5))
        >>> ft.FixedArray(positions=[0, 0.5, 2]).antennas
        3
    """

    antennas: int
    spacing: float
    positions: tuple[Any, ...] | None
    coupling: Coupling | None = field(default=None, kw_only=True)

    def __init__(
        self,
        antennas: int | Sequence[int] | None = None,
        spacing: float = 0.5,
        positions: Any = None,
        *,
        coupling: Coupling | None = None,
    ) -> None:
        if positions is None and (pair := _pair("antennas", antennas)):
            x, y = (check_integer("antennas", n) for n in pair)
            antennas = check_integer("antennas", x * y, 1, limits.FIXED_ANTENNAS)
            positions = uniform_plane(x, y, check_positive("spacing", spacing))
        if positions is not None:
            warn_of_lost_graph("a FixedArray's positions", positions)
            points = as_array(widen(as_tensor("positions", positions)))
            if points.ndim == 0 or points.shape[1:] not in ((), (2,)):
                raise ValueError(f"positions must be [M] or [M, 2], not {list(points.shape)}")
            if antennas is not None and antennas != len(points):
                raise ValueError(f"antennas is {antennas}, but positions lists {len(points)}")
            if len(np.unique(points, axis=0)) < len(points):
                raise ValueError("positions lists the same place twice; antennas must be distinct")
            antennas = len(points)
            positions = tuple(tuple(p) if points.ndim == 2 else p for p in points.tolist())
        antennas = check_integer("antennas", antennas, 1, limits.FIXED_ANTENNAS)
        object.__setattr__(self, "antennas", antennas)
        object.__setattr__(self, "spacing", check_positive("spacing", spacing))
        object.__setattr__(self, "positions", positions)
        object.__setattr__(self, "coupling", _check_coupling(coupling))
        if coupling:
            limits.check_bytes("the coupling matrix", 64 * antennas**2, "use fewer antennas")
            if coupling.efficiency > 1 - SINGULAR:
                decoupling(coupling, self._points())

    @property
    def planar(self) -> bool:
        """Whether its positions have two coordinates."""
        return self.positions is not None and isinstance(self.positions[0], tuple)

    def _points(self) -> Tensor:
        """The antennas' points, `[M, 2]`."""
        if self.positions is None:
            return uniform_line(self.antennas, self.spacing)
        points = np.array(self.positions)
        return torch.from_numpy(points if self.planar else np.outer(points, [1.0, 0.0]))


@dataclass(frozen=True, repr=False)
class FluidArray:
    """Antennas that move within an aperture. Lengths are in wavelengths.

    On a line of size W, with the least spacing D, the positions p keep to

    $$0 ≤ p_n ≤ W, |p_n − p_k| ≥ D$$

    `size` and `min_spacing` may be tensors. `feasible`, `FeasiblePositions` and a differentiable
    `solve` then carry their gradients.

    Args:
        antennas: how many (N).
        size: a line [0, size], or a rectangle (width, height) with a corner at 0.
        min_spacing: the least distance between two antennas. At 0 they stay 1e-6 apart.
        ports: allow only this many evenly spaced places, from edge to edge; on a plane, a pair (nx,
            ny) or a square number. Ports are numbered from 0: port (i, j) is i·ny + j.
        coupling: the antennas' mutual coupling; by default none.
        places: allow only these, `[P]` on a line or `[P, 2]` on a plane, in place of `size` and
            `ports`. They are any distinct coordinates, and port p is the p-th as listed.
        origin: where the aperture begins, if not at 0: a number on a line, and a pair on a plane.
        feeds: at the base station, the number K of signals that drive the moving elements, such as
            1 for a waveguide with several pinches. A `ChannelModel` then returns `[R, U, K, N]`,
            and objectives, precoders and `Beams` see K rows. Elements may pass each other during
            a search, so a model that needs their order must sort them.

    Raises:
        ValueError: if the antennas do not fit, or on a plane no packing is found for them.

    Examples:
        >>> ft.FluidArray(4, size=(3, 2), ports=(7, 5)).planar
        True
        >>> ft.FluidArray(4, size=1, min_spacing=0.5)
        Traceback (most recent call last):
        ValueError: cannot fit 4 antennas at min_spacing=0.5 in size=1.0; raise size, or ...
    """

    antennas: int
    size: Any = None
    min_spacing: float = 0.0
    ports: int | tuple[int, int] | None = None
    coupling: Coupling | None = field(default=None, kw_only=True)
    places: Any = field(default=None, kw_only=True)
    origin: Any = field(default=None, kw_only=True)
    feeds: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "antennas": check_integer("antennas", self.antennas, 1, limits.ANTENNAS),
            "min_spacing": read_length("min_spacing", self.min_spacing),
            "coupling": _check_coupling(self.coupling),
        }
        checked |= self._checked_aperture() if self.places is None else self._checked_places()
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.origin is not None:
            object.__setattr__(self, "origin", self._checked_origin())
        if self.feeds is None:
            # Files and fingerprints record `vars()`, and earlier releases had no such entry.
            object.__delattr__(self, "feeds")
        else:
            object.__setattr__(self, "feeds", self._checked_feeds())
        if (region := Region.of(self)).axis is None or region.slack < 0:
            self._points()  # refuses antennas that do not fit

    def __repr__(self) -> str:
        shown = (f.name for f in fields(self) if f.name != "feeds" or self.feeds)
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in shown)})"

    def _checked_feeds(self) -> int:
        if self.coupling:
            raise ValueError(
                "give feeds or coupling, not both: coupling acts between antennas, and the "
                "channel's rows are feeds; include the coupling in your ChannelModel"
            )
        return check_integer("feeds", self.feeds, 1, limits.ANTENNAS)

    def _checked_origin(self) -> Any:
        if self.places:
            raise ValueError("give places or origin, not both; places are coordinates already")
        pair = _pair("origin", self.origin)
        if bool(pair) != self.planar:
            raise ValueError(
                f"origin={self.origin} does not match size={self.size}: give one number for a "
                "line, and a pair for a plane; a line off the axis is the plane (length, 0)"
            )
        bounds = -limits.SIZE, limits.SIZE
        corner = tuple(check_number("origin", v, *bounds) for v in pair or [self.origin])
        return None if not any(corner) else corner if pair else corner[0]

    def _checked_places(self) -> dict[str, Any]:
        if self.ports is not None:
            raise ValueError("give places or ports, not both; ports are evenly spaced on size")
        places = Places.read("places", self.places)
        if self.size is None:
            return {"places": places}
        checked, (low, extent) = self._checked_aperture(), places.corners
        beyond = np.add(low, extent)[: 1 + places.planar] > np.add(checked["size"], 1e-6)
        if min(low) < 0 or beyond.any() or np.ndim(checked["size"]) != places.planar:
            raise ValueError(f"places do not lie within size={self.size}; leave size out")
        return checked | {"places": places}

    def _checked_aperture(self) -> dict[str, Any]:
        if self.size is None:
            raise ValueError("a FluidArray needs a size, or the places of its ports")
        sides = _pair("size", self.size)
        lengths = tuple(read_length("size", v, limits.SIZE) for v in sides or [self.size])
        checked: dict[str, Any] = {"size": lengths if sides else lengths[0]}
        if self.ports is not None:
            pair = _pair("ports", self.ports)
            if sides and not pair:
                side = math.isqrt(check_integer("ports", self.ports))
                pair = (side, side) if side**2 == self.ports else None
            if bool(pair) != bool(sides):
                raise ValueError(
                    f"ports={self.ports} does not match size={self.size}: give one number for a "
                    "line, and a pair (nx, ny) or a square number for a plane"
                )
            counts = tuple(check_integer("ports", v) for v in pair or [self.ports])
            check_integer("ports", math.prod(counts), 1, limits.PORTS)
            if any(n > 1 and v / (n - 1) < LEAST_GAP for v, n in zip(lengths, counts, strict=True)):
                raise ValueError(f"ports={self.ports} coincide on size={self.size}; raise size")
            checked["ports"] = counts if pair else counts[0]
        return checked

    @property
    def planar(self) -> bool:
        """Whether its positions have two coordinates."""
        return self.places.planar if self.places else isinstance(self.size, tuple)

    def _points(self) -> Tensor:
        """An evenly spread feasible layout, `[N, 2]`."""
        region = Region.of(self)
        if region.places:
            points = packing.pack_among(self.antennas, region.places, region.gap)
            if points is not None:
                return torch.from_numpy(points.copy())
            verdict = "no packing was found for" if all(region.extent) else "cannot fit"
            raise ValueError(
                f"{verdict} {self.antennas} antennas at min_spacing={self.min_spacing:g} on these "
                f"{len(region.places)} places; lower antennas or min_spacing"
            )
        if (axis := region.axis) is None:
            points = packing.pack(self.antennas, region.extent, region.gap, region.ports)
        else:
            points = np.zeros((self.antennas, 2))
            points[:, axis] = np.linspace(0, region.slack, self.antennas)
            if region.ports:
                pitch = region.pitch[axis]
                points[:, axis] = np.floor(points[:, axis] / pitch + 0.5) * pitch
            points[:, axis] += np.arange(self.antennas) * region.stride
            if region.slack < -packing.ROUNDING:
                points = None
        if points is None:
            on_ports = f" with ports={self.ports}" if self.ports else ""
            verdict = "no packing was found for" if axis is None else "cannot fit"
            raise ValueError(
                f"{verdict} {self.antennas} antennas at min_spacing={self.min_spacing:g} in "
                f"size={self.size}{on_ports}; raise size{' or ports' if self.ports else ''}, or "
                "lower antennas or min_spacing"
            )
        return torch.from_numpy(points.clip(0, region.extent) + region.origin)


Array = FixedArray | FluidArray


class Assembly(tuple[Array, ...]):
    """A base station of several arrays, some of them fluid. It lists their antennas in turn."""

    coupling = None
    """Always None, because each of the arrays has its own coupling."""

    @property
    def antennas(self) -> int:
        """The number of antennas in all the arrays."""
        return sum(array.antennas for array in self)

    @property
    def planar(self) -> bool:
        """Whether any of the arrays is planar."""
        return any(array.planar for array in self)

    def _points(self) -> Tensor:
        return torch.cat([array._points() for array in self])


Station = Array | Assembly


def parts_of(station: Station) -> tuple[Array, ...]:
    """The arrays that make up a base station. A single array gives a tuple of one."""
    return tuple(station) if isinstance(station, Assembly) else (station,)


def feeds_of(array: Array) -> int | None:
    """The array's `feeds`, or None if each of its antennas has a signal of its own."""
    return array.feeds if isinstance(array, FluidArray) else None


def has_feeds(station: Station) -> bool:
    """Whether the channel's rows are feeds, for any of the base station's arrays."""
    return any(map(feeds_of, station)) if isinstance(station, Assembly) else bool(feeds_of(station))


def channel_rows(station: Station) -> int:
    """The number of rows of G: each array's feeds if it has any, and otherwise its antennas."""
    return sum(feeds_of(array) or array.antennas for array in parts_of(station))


@dataclass(frozen=True)
class Region:
    """A fluid array in the one form that solvers use: a line is a rectangle of zero height."""

    antennas: int
    extent: tuple[float, float]
    """The width and height of the aperture, in wavelengths."""
    gap: float
    """The minimum spacing in wavelengths, which is at least `LEAST_GAP`."""
    ports: tuple[int, int] | None
    """The number of ports along each axis, or None if positions are continuous."""
    places: Places | None = None
    """Any listed ports. `ports` is then `(P, 1)`, and `extent` is that of their bounding box."""
    origin: tuple[float, float] = (0.0, 0.0)
    """The corner from which `extent` counts."""

    @classmethod
    def of(cls, array: FluidArray) -> Region:
        """Return the region of a fluid array."""
        if places := array.places:
            gap = max(array.min_spacing - places.rounding, LEAST_GAP)
            return cls(
                array.antennas, places.corners[1], gap, (len(places), 1), places, places.corners[0]
            )
        width, height = array.size if isinstance(array.size, tuple) else (array.size, 0.0)
        extent = float(width), float(height)
        ports = (array.ports, 1) if isinstance(array.ports, int) else array.ports
        if ports:  # a single port stands at 0
            extent = (extent[0] * (ports[0] > 1), extent[1] * (ports[1] > 1))
        origin = array.origin if isinstance(array.origin, tuple) else (array.origin or 0.0, 0.0)
        gap = max(float(array.min_spacing), LEAST_GAP)
        return cls(array.antennas, extent, gap, ports, None, origin)

    @property
    def displaced(self) -> bool:
        """Whether the array has a nonzero origin. The corner of listed places does not count."""
        return not self.places and any(self.origin)

    def grid(self, counts: tuple[int, int]) -> Tensor:
        """Evenly spaced points `[nx·ny, 2]` from edge to edge."""
        return torch.from_numpy(packing.grid(self.extent, counts) + self.origin)

    @property
    def axis(self) -> int | None:
        """The one axis along which antennas slide; None on a plane, and on listed places."""
        if self.places:
            return None
        return 0 if self.extent[1] == 0 else 1 if self.extent[0] == 0 else None

    @property
    def spaced(self) -> bool:
        """Whether the minimum spacing is large enough for a search to enforce.

        If it is not, a search may let antennas coincide, and a projection separates them later.
        """
        return self.gap > 100 * LEAST_GAP

    @property
    def pitch(self) -> tuple[float, float]:
        """The distance between ports along each axis; 1 where there is no second port.

        For listed places it is the median distance between nearest neighbours.
        """
        if self.places:
            return (usual := float(np.median(self.places.apart))), usual
        counts = self.ports or (1, 1)
        x, y = (v / (n - 1) if n > 1 else 1.0 for v, n in zip(self.extent, counts, strict=True))
        return x, y

    @property
    def stride(self) -> float:
        """On a line, the least distance that neighbours can have."""
        if not self.ports:
            return self.gap
        pitch = self.pitch[self.axis or 0]
        return math.ceil((self.gap - packing.ROUNDING) / pitch) * pitch

    @property
    def slack(self) -> float:
        """On a line, the length left when the antennas stand as close as they can."""
        return max(self.extent) - (self.antennas - 1) * self.stride


def has_graph(array: Array) -> bool:
    """Whether the array's size or minimum spacing requires a gradient."""
    if not isinstance(array, FluidArray):
        return False
    sides = array.size if isinstance(array.size, tuple) else (array.size,)
    return any(isinstance(length, Traced) for length in (*sides, array.min_spacing))


def lengths_of(array: FluidArray, like: Tensor) -> tuple[Tensor, Tensor]:
    """The array's extent `[2]` and gap as tensors, with the graphs of `size` and `min_spacing`."""
    region = Region.of(array)
    extent, gap = like.new_tensor(region.extent), like.new_tensor(region.gap)
    if region.places or not has_graph(array):
        return extent, gap
    sides = array.size if isinstance(array.size, tuple) else (array.size, 0.0)
    extent = extent + torch.stack([change_of("size", side, like) for side in sides])
    return extent, gap + change_of("min_spacing", array.min_spacing, like)


def coupling_of(array: Station) -> Coupling | None:
    """The array's mutual coupling. A single antenna has none, whatever its efficiency."""
    return array.coupling if array.antennas > 1 else None


def spread_points(array: Station) -> Tensor:
    """Points `[N, 2]` of a fluid array's antennas spread evenly, or of a fixed array's."""
    return array._points()


def port_points(region: Region) -> Tensor:
    """The points `[P, 2]` of the region's ports, in the order of their numbers."""
    assert region.ports
    listed = region.places
    return torch.from_numpy(listed.points.copy()) if listed else region.grid(region.ports)
