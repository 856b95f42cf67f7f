"""Converts pilots to the kernels' form, and the kernels' results back to paths.

The kernels see each user as a row, with noise of power 1. Both ends' positions are centred, which
decouples the errors in a path's gain from those in its directions.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.channels.paths import Paths
from fastorch.estimation.pilots import Pilots
from fastorch.estimation.probes import widths
from fastorch.geometry.arrays import spread_points
from fastorch.kernels.pilots.ends import End
from fastorch.tensors import widen

Numbers = NDArray[Any]
_LINE_STEP, _PLANE_STEP = 0.5, 1.0
"""The direction grid's steps, in `widths`. Half a step off, a path loses 6% of its power on a
line, which ranks sidelobes well. A plane's grid has the square of the number of cells, so it is
coarser and leaves more to the refinement."""
_ROUNDING = 1e-6
"""The least noise assumed, relative to the pilots' amplitude: ten times float32's rounding."""


class NormalisedPilots:
    """Pilots normalised to unit noise, with a direction grid for each end of the link.

    Rows R are the users of all samples. Points and directions are complex numbers, x + jy.
    """

    def __init__(self, pilots: Pilots) -> None:
        self.pilots = pilots
        measured = widen(pilots.measured).numpy(force=True)
        measured = measured.reshape(-1, *measured.shape[-2:])
        amplitude = np.sqrt(np.mean(abs(measured) ** 2, (1, 2)))
        floor = _ROUNDING * amplitude
        self.noise: Numbers = np.maximum(10 ** (-pilots.snr_db / 20), floor)
        """`[R]`: the noise's amplitude."""
        self.rows: Numbers = np.ascontiguousarray(measured / self.noise[:, None, None])
        """`[R, M, T]`: the pilots divided by the noise's amplitude."""
        self.size = math.prod(measured.shape[1:])
        """The number of measurements for each user, M·T."""
        self.snr: Numbers = (amplitude / self.noise) ** 2 - 1
        """`[R]`: the total power of a user's paths over the noise, without bias."""
        self.power: Numbers = np.maximum(self.snr, self.size**-0.5)
        """`[R]`: `snr`, but no less than its standard error."""
        # A base station's phase has the other sign, which mirroring its antennas accounts for.
        sides = (-spread_points(pilots.base_station).numpy(), pilots._points)
        self._centres = [complex(*points.mean(0)) for points in sides]
        self.station = _end(sides[0] - sides[0].mean(0), in_blocks=True)
        self.probes = _end(sides[1] - sides[1].mean(0), in_blocks=False)
        row_bytes = 64 * len(self.station.grid) * len(self.probes.grid)
        limits.check_bytes("the directions to try", row_bytes, "use smaller apertures")
        self.chunk = limits.chunk_size(row_bytes)
        """How many rows to give `matches` at once."""

    def matches(self, rows: Numbers) -> Numbers:
        """Return the matched filter's power `[R, cells]` for `[R, M, T]`, on both ends' grids."""
        station, blocks = self.station, []
        for first in range(0, len(station.grid), len(station.matched)):
            rows = rows * station.turn[:, None] if first else rows
            blocks.append(station.matched[: len(station.grid) - first] @ rows)
        match = (np.concatenate(blocks, 1) * station.visible[:, None]) @ self.probes.matched.T
        return (match.real**2 + match.imag**2).reshape(len(rows), math.prod(match.shape[1:]))

    def fold(self, found: Numbers) -> Numbers:
        """Return gains, arrivals and departures `[..., 3, K]` with only physical directions.

        Refinement may leave the unit disc. For evenly spaced points such a direction aliases to
        one a period away. A direction that is still outside is projected onto the unit circle.
        """
        found = found[..., :3, :].copy()
        for side, end in enumerate((self.station, self.probes), 1):
            shift = sum(
                unit * period * np.round((found[..., side, :] / unit).real / period)
                for unit in (1, 1j)
                if (period := _period((end.points / unit).real))
            )
            found[..., 0, :] *= _phasor(end.points[0], shift)
            folded = found[..., side, :] - shift
            found[..., side, :] = folded / np.maximum(abs(folded) * (1 + 1e-15), 1)
        return found

    def paths(self, found: Numbers) -> Paths:
        """Return `Paths` in the pilots' shape and precision, from the kernels' `[R, 3, K]`."""
        pilots, (gain, *directions) = self.pilots, found.swapaxes(0, 1)
        for centre, direction in zip(self._centres, directions, strict=True):
            gain = gain * _phasor(-centre, direction)
        shape = (*pilots.measured.shape[:-2], found.shape[-1])
        gain = (gain * self.noise[:, None]).reshape(shape)
        ends = [direction.reshape(shape) for direction in directions]
        if pilots.probes.ndim == 2 or pilots.base_station.planar:
            paths = Paths.from_cosines(gain, *(np.stack([e.real, e.imag], -1) for e in ends))
        else:
            paths = Paths(gain, *(np.arccos(e.real) for e in ends))
        return paths.to(pilots.measured.real.dtype).to(pilots.measured.device)


def _phasor(point: Any, direction: Any) -> Numbers:
    return np.exp(2j * math.pi * (np.conj(point) * direction).real)


def _period(along: Numbers) -> float:
    """Return the aliasing period in cosine of points on a lattice, or 0 if they are on none."""
    gaps = np.diff(np.unique(along.round(9)))
    if not len(gaps):
        return 0.0
    steps = gaps / gaps.min()
    return 1 / gaps.min() if np.allclose(steps, steps.round(), 0, 1e-6) else 0.0


def _end(points: Numbers, in_blocks: bool) -> End:
    """Return the direction grid and its tabulated responses for centred `points` `[n, 2]`.

    More points resolve more cells, so a table of all responses grows quadratically. Each block of
    cells is a shift of the first, so with `in_blocks` only the first block is tabulated.
    """
    width = widths(points)
    step = width * (_PLANE_STEP if width.all() else _LINE_STEP)
    nx, ny = (math.ceil(2 / s) if s else 1 for s in step)
    unit = (ny if nx > 1 else 1) if in_blocks else nx * ny
    unit_bytes = 48 * unit * len(points)
    limits.check_bytes(
        "the directions to try", max(unit_bytes, 48 * nx * ny), "use smaller apertures"
    )
    block = unit * limits.chunk_size(unit_bytes)
    x, y = ((2 * np.arange(n) + 1) / n - 1 for n in (nx, ny))
    grid, places = (x[:, None] + 1j * y).ravel(), points[:, 0] + 1j * points[:, 1]
    nearest = np.hypot(
        np.maximum(abs(grid.real) - 1 / nx, 0), np.maximum(abs(grid.imag) - 1 / ny, 0)
    )
    visible, matched = nearest < 1, _phasor(-places, grid[:block, None])
    if not in_blocks:
        matched *= visible[:, None]
    block_shift = _phasor(-places, grid[block % len(grid)] - grid[0])
    return End(places, grid, visible, matched, block_shift, nx, ny, *np.minimum(width, 2).tolist())
