"""The far-field channel that is given by its propagation paths."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch import limits
from fastorch.channels.base import Channel
from fastorch.errors import NotApplicableError, check_integer, warn
from fastorch.geometry.arrays import (
    Array,
    FixedArray,
    FluidArray,
    Region,
    coupling_of,
    parts_of,
    spread_points,
)
from fastorch.geometry.ends import Ends
from fastorch.tensors import as_array, as_tensor, complex_dtype, narrow, phasor, widen

MOST_ANGLE, MOST_COSINE = 2 * math.pi + 1e-5, 1 + 1e-5
"""The largest angle and direction cosine that are accepted: 2π and 1, with a margin for the
rounding of float32 and of printed numbers."""
_BY_PATH = ("gain", "aoa", "aod", "arrival", "departure", "delay")
"""The data that have one entry for each path. A subclass may hold others."""


def steering(cosines: Tensor, points: Tensor) -> Tensor:
    """exp(j2π p·d) for directions `[..., L, 2]` and points `[..., N, 2]`: `[..., L, N]`."""
    phase = cosines[..., :, None, 0] * points[..., None, :, 0]
    return phasor(2 * math.pi * (phase + cosines[..., :, None, 1] * points[..., None, :, 1]))


def _largest(values: Tensor) -> float:
    return float(abs(as_array(widen(values))).max(initial=0))


class Paths(Channel):
    """The far-field paths from each of U users to the base station, `[B, U, L]` or `[U, L]`.

    With a user's antennas at p and the base station's at q, in wavelengths along their axes,

    $$G_{m,n} = Σ_l γ_l exp(−j 2π q_m cos β_l) exp(j 2π p_n cos θ_l)$$

    Index it by sample. Tensors keep their graphs. Single precision is kept only if the gains and
    both angles are single precision.

    Args:
        gain: complex amplitudes (γ). A zero gain is padding.
        aoa: angles of arrival (β), in radians from the base station's axis.
        aod: angles of departure (θ), in radians from the user's axis.
        delay: each path's delay (τ) in seconds, if known. `gain` is the gain at the carrier, so it
            already holds the carrier's phase; delays matter only away from the carrier.

    Raises:
        ValueError: if the shapes differ, a value is not finite, or an angle passes 2π, as one in
            degrees would.

    Examples:
        >>> ft.Paths(gain=[[1, 0.5j]], aoa=[[0.3, 1.2]], aod=[[2.0, 0.7]])
        Paths(users=1, paths=2, planar=False)
    """

    local = _may_be_local = True

    def __init__(self, gain: Any, aoa: Any, aod: Any, *, delay: Any = None) -> None:
        self._take(gain, {"aoa": aoa, "aod": aod}, delay, planar=False)
        for name in ("aoa", "aod"):
            if (largest := _largest(self.data[name])) > MOST_ANGLE:
                raise ValueError(
                    f"{name} reaches {largest:.4g}, which looks like degrees; "
                    "pass radians (numpy.deg2rad)"
                )

    @classmethod
    def from_cosines(cls, gain: Any, arrival: Any, departure: Any, *, delay: Any = None) -> Paths:
        """Paths from direction cosines along the arrays' two axes, as planes need them.

        $$G_{m,n} = Σ_l γ_l exp(−j 2π q_m · a_l) exp(j 2π p_n · d_l)$$

        A user's antennas are at p, and the base station's at q. A line lies along the first axis.

        Args:
            gain: γ, `[B, U, L]` or `[U, L]`.
            arrival: a, with that shape and a last axis of 2.
            departure: d, likewise.
            delay: in seconds, with the shape of `gain`.

        Raises:
            ValueError: if the shapes differ, or a cosine lies outside [−1, 1].

        Examples:
            >>> paths = ft.Paths.from_cosines([[1]], arrival=[[[0.5, 0]]], departure=[[[0, 0.8]]])
            >>> paths.planar, round(paths.aoa.rad2deg().item())
            (True, 60)
        """
        paths = cls.__new__(cls)
        paths._take(gain, {"arrival": arrival, "departure": departure}, delay, planar=True)
        for name in ("arrival", "departure"):
            if (largest := _largest(paths.data[name])) > MOST_COSINE:
                raise ValueError(
                    f"{name} reaches {largest:.4g}; direction cosines lie in "
                    "[-1, 1]. For angles use Paths(gain, aoa, aod)"
                )
        return paths

    def _take(self, gain: Any, directions: dict[str, Any], delay: Any, planar: bool) -> None:
        gain = as_tensor("gain", gain, complex_ok=True)
        if gain.ndim not in (2, 3):
            raise ValueError(f"gain must have shape [B, U, L] or [U, L], not {list(gain.shape)}")
        check_integer("the number of users in gain", gain.shape[-2], 1, limits.USERS)
        check_integer("the number of paths in gain", gain.shape[-1], 1, limits.PATHS)
        shape = [*gain.shape, 2] if planar else list(gain.shape)
        # Kept as given and converted on use, so an optimiser's in-place steps are seen.
        super().__init__(
            gain=gain, **{n: _matching(n, v, gain, shape) for n, v in directions.items()}
        )
        self._batched = gain.ndim == 3
        if delay is not None:
            self.data["delay"] = _matching("delay", delay, gain, list(gain.shape))

    def matrix(self, ends: Ends, points: Tensor, bs_points: Tensor) -> Tensor:
        wide = self.to(torch.float64)
        receive = steering(-wide.arrival, bs_points[..., None, :, :]).mT * wide.gain[..., None, :]
        return receive @ steering(wide.departure, points)

    def plane_waves(self) -> Paths | None:
        return self

    def check(self, ends: Ends) -> None:
        if not self.planar and any(
            map(_uses_second_axis, {*ends.users, *parts_of(ends.base_station)})
        ):
            warn(
                "an array is planar, but paths has angles from the first axis only, so nothing "
                "varies along the second; use Paths.from_cosines or random_paths(planar=True)"
            )

    def _energy(self, ends: Ends) -> NDArray[np.float64]:
        return np.square(abs(as_array(widen(self.gain))).clip(1e-150, 1e150)).sum(-1)

    def _bytes(self, ends: Ends, whole: bool) -> int:
        (users, paths), station = self.shape[-2:], ends.base_station
        whole = whole or self.plane_waves() is None
        width = users * max(paths, ends.antennas)
        side = paths if isinstance(station, FixedArray) else max(station.antennas, users * paths)
        if coupling_of(station):
            side = max(side, station.antennas)
        rows = (
            max(station.antennas, users * ends.antennas) if whole else min(station.antennas, width)
        )
        return 16 * max(side**2, width * max(rows, min(station.antennas, width), ends.antennas))

    def _with(self, **data: Tensor) -> Paths:
        """Return a copy with `data` replaced. Direction cosines also replace any angles."""
        paths = self._map(lambda t: t)
        replaced = ("aoa", "aod") if "arrival" in data else ()
        paths.data = {name: t for name, t in self.data.items() if name not in replaced} | data
        return paths

    def _stretched(self, factor: Tensor) -> Paths:
        """Return a copy with each sample's direction cosines multiplied by its `factor` `[B]`."""
        factor = factor.to(self._dtype)[:, None, None, None]
        return self._with(arrival=self.arrival * factor, departure=self.departure * factor)

    def _interleave(self, parts: Sequence[Paths]) -> Paths:
        planar = any(part.planar for part in parts)
        parts = [part._with(gain=part.gain) for part in parts]
        if planar:
            parts = [part._with(arrival=part.arrival, departure=part.departure) for part in parts]
        return Channel._interleave(parts[0], parts)

    @property
    def gain(self) -> Tensor:
        """Complex amplitudes, `[..., U, L]`."""
        gain, dtype = self.data["gain"], complex_dtype(self._dtype)
        return gain if gain.dtype == dtype else gain.to(dtype)

    @property
    def aoa(self) -> Tensor:
        """Angles of arrival `[..., U, L]`, in radians from the base station's first axis."""
        return self._angle("aoa", "arrival")

    @property
    def aod(self) -> Tensor:
        """Angles of departure `[..., U, L]`, in radians from the user's first axis."""
        return self._angle("aod", "departure")

    @property
    def arrival(self) -> Tensor:
        """Direction cosines `[..., U, L, 2]`. The second is 0 for paths given by angles."""
        return self._cosines("aoa", "arrival")

    @property
    def departure(self) -> Tensor:
        """Direction cosines `[..., U, L, 2]`. The second is 0 for paths given by angles."""
        return self._cosines("aod", "departure")

    @property
    def delay(self) -> Tensor | None:
        """Delays `[..., U, L]` in seconds, or None if the source has none."""
        return self.data["delay"].to(self._dtype) if "delay" in self.data else None

    def _angle(self, angle: str, cosines: str) -> Tensor:
        stored = narrow(self.data[cosines if self.planar else angle], self._dtype)
        return stored[..., 0].clamp(-1, 1).acos() if self.planar else stored

    def _cosines(self, angle: str, cosines: str) -> Tensor:
        stored = self.data[cosines if self.planar else angle].to(self._dtype)
        return stored if self.planar else torch.stack([stored.cos(), torch.zeros_like(stored)], -1)

    @property
    def planar(self) -> bool:
        """Whether directions are known along both axes, as after `from_cosines`."""
        return "arrival" in self.data

    @property
    def blocked(self) -> Tensor:
        """`[..., U]`: the users who have no path."""
        return (self.gain == 0).all(-1)

    def strongest(self, count: int) -> Paths:
        """Each user's `count` strongest paths, strongest first; all of them if there are fewer.

        Examples:
            >>> paths = ft.Paths([[1, 3j, -2]], aoa=[[0, 1, 2]], aod=[[0, 1, 2]])
            >>> paths.strongest(2).gain.abs().tolist()
            [[3.0, 2.0]]
        """
        count = check_integer("the number of strongest paths", count)
        weakness = -widen(self.data["gain"]).abs().numpy(force=True)
        keep = torch.from_numpy(weakness.argsort(kind="stable")[..., :count]).to(self.device)
        pairs = keep[..., None].expand(*keep.shape, 2) if self.planar else keep
        chosen = {
            name: t.gather(keep.ndim - 1, keep if t.ndim == keep.ndim else pairs)
            for name, t in self.data.items()
            if name in _BY_PATH
        }
        return self._with(**chosen)

    def __repr__(self) -> str:
        batch = f"batch={len(self)}, " if self.batched else ""
        return f"Paths({batch}users={self.shape[-2]}, paths={self.shape[-1]}, planar={self.planar})"


def require_paths(channel: Any, subject: str, remedy: str) -> Paths:
    """The paths whose gains or angles are to be changed. A subclass of `Paths` stays one."""
    return channel if isinstance(channel, Paths) else require_waves(channel, subject, remedy)


def require_waves(channel: Any, subject: str, remedy: str) -> Paths:
    """The channel's plane waves, for code that computes G from them and never calls `matrix`."""
    waves = channel.plane_waves() if isinstance(channel, Channel) else None
    if waves is None:
        if isinstance(channel, Channel) and channel._is_placeholder:
            raise NotApplicableError(
                f"{subject} needs paths, and this problem has no channel; {remedy}"
            )
        kind = type(channel).__name__ + ", which has its own matrix" * isinstance(channel, Paths)
        raise NotApplicableError(f"{subject} needs paths, and this channel is a {kind}; {remedy}")
    return waves


def _matching(name: str, value: Any, gain: Tensor, shape: list[int]) -> Tensor:
    tensor = as_tensor(name, value).to(gain.device)
    if list(tensor.shape) != shape:
        raise ValueError(f"{name} must have shape {shape} to match gain, not {list(tensor.shape)}")
    return tensor


def _uses_second_axis(array: Array) -> bool:
    if isinstance(array, FluidArray):
        return Region.of(array).extent[1] > 0
    return array.planar and bool(spread_points(array)[:, 1].any())
