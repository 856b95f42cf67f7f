"""Propagation paths."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fastorch import limits
from fastorch.errors import check_integer
from fastorch.tensors import as_tensor, narrow, widen

MOST_ANGLE, MOST_COSINE = 2 * math.pi + 1e-5, 1 + 1e-5
"""A whole turn and 1, with room for the rounding of float32 and of printed numbers."""


def _largest(values: Tensor) -> float:
    return float(abs(widen(values).numpy(force=True)).max(initial=0))


class Paths:
    """The paths from each user to the base station, `[B, U, L]` or `[U, L]`.

    Args:
        gain: complex amplitudes (γ). A zero gain is padding.
        aoa: angles of arrival (β), in radians from the base station's axis.
        aod: angles of departure (θ), in radians from the user's axis.
        delay: each path's delay (τ) in seconds, if known. `gain` is the gain at the carrier, so it
            already holds the carrier's phase; delays matter only away from the carrier.

    Single precision is kept only if the gains and both angles are single precision.
    """

    def __init__(self, gain: Any, aoa: Any, aod: Any, *, delay: Any = None) -> None:
        self._take(gain, {"aoa": aoa, "aod": aod}, delay, planar=False)
        for name, angle in (("aoa", self._arrival), ("aod", self._departure)):
            if (most := _largest(angle)) > MOST_ANGLE:
                raise ValueError(
                    f"{name} reaches {most:.4g}, which looks like degrees; "
                    "pass radians (numpy.deg2rad)"
                )

    @classmethod
    def from_cosines(cls, gain: Any, arrival: Any, departure: Any, *, delay: Any = None) -> Paths:
        """Paths from direction cosines `[B, U, L, 2]` along the arrays' two axes.

        A path's phase is exp(+j2π p·departure) at a user's antenna p, and exp(−j2π p·arrival) at
        the base station's. A line lies along the first axis.
        """
        paths = cls.__new__(cls)
        paths._take(gain, {"arrival": arrival, "departure": departure}, delay, planar=True)
        for name, cosines in (("arrival", paths._arrival), ("departure", paths._departure)):
            if (most := _largest(cosines)) > MOST_COSINE:
                raise ValueError(
                    f"{name} reaches {most:.4g}; direction cosines lie in "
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
        ends = []
        for name, value in directions.items():
            ends.append(as_tensor(name, value).to(gain.device))
            if list(ends[-1].shape) != shape:
                raise ValueError(
                    f"{name} must have shape {shape} to match gain, not {list(ends[-1].shape)}"
                )
        self._delay = None if delay is None else as_tensor("delay", delay).to(gain.device)
        if self._delay is not None and self._delay.shape != gain.shape:
            raise ValueError(
                f"delay must have shape {list(gain.shape)} to match gain, "
                f"not {list(self._delay.shape)}"
            )
        double = any(t.dtype in (torch.float64, torch.complex128) for t in (gain, *ends))
        self._dtype = torch.float64 if double else torch.float32
        # Kept as given and converted on use, so an optimiser's in-place steps are seen.
        self._gain, self._arrival, self._departure, self._planar = gain, ends[0], ends[1], planar

    def _map(self, change: Callable[[Tensor], Tensor], dtype: torch.dtype | None = None) -> Paths:
        """The same change to all the tensors, without checking them again."""
        paths = Paths.__new__(Paths)
        paths._gain, paths._arrival, paths._departure = (
            change(t) for t in (self._gain, self._arrival, self._departure)
        )
        paths._delay = None if self._delay is None else change(self._delay)
        paths._planar, paths._dtype = self._planar, dtype or self._dtype
        return paths

    def _with_gain(self, gain: Tensor) -> Paths:
        paths = self._map(lambda t: t)
        paths._gain = gain
        return paths

    def _stretched(self, factor: Tensor) -> Paths:
        """With each sample's direction cosines times its `factor` `[B]`."""
        paths, factor = self._map(lambda t: t), factor.to(self._dtype)[:, None, None, None]
        paths._arrival, paths._departure = self.arrival * factor, self.departure * factor
        paths._planar = True
        return paths

    @staticmethod
    def _interleave(parts: list[Paths]) -> Paths:
        """Batches of one shape as one, with sample b of part k in row b·len(parts) + k."""
        paths = Paths.__new__(Paths)
        paths._planar = any(part.planar for part in parts)
        double = any(part.dtype == torch.float64 for part in parts)
        paths._dtype = torch.float64 if double else torch.float32
        names = ("gain", "arrival", "departure") if paths._planar else ("gain", "aoa", "aod")

        def joined(name: str) -> Tensor:
            own = [narrow(getattr(part, name), paths._dtype) for part in parts]
            return torch.stack(own, 1).flatten(0, 1)

        paths._gain, paths._arrival, paths._departure = map(joined, names)
        paths._delay = None if any(part.delay is None for part in parts) else joined("delay")
        return paths

    @property
    def gain(self) -> Tensor:
        dtype = self._dtype.to_complex()
        return self._gain if self._gain.dtype == dtype else self._gain.to(dtype)

    @property
    def aoa(self) -> Tensor:
        return self._angle(self._arrival)

    @property
    def aod(self) -> Tensor:
        return self._angle(self._departure)

    @property
    def arrival(self) -> Tensor:
        """Direction cosines `[..., U, L, 2]`. The second is 0 for paths given by angles."""
        return self._cosines(self._arrival)

    @property
    def departure(self) -> Tensor:
        """Direction cosines `[..., U, L, 2]`. The second is 0 for paths given by angles."""
        return self._cosines(self._departure)

    @property
    def delay(self) -> Tensor | None:
        """Seconds `[..., U, L]`, or None if the source has none."""
        return None if self._delay is None else self._delay.to(self._dtype)

    def _angle(self, stored: Tensor) -> Tensor:
        stored = narrow(stored, self._dtype)
        return stored[..., 0].clamp(-1, 1).acos() if self._planar else stored

    def _cosines(self, stored: Tensor) -> Tensor:
        stored = stored.to(self._dtype)
        return stored if self._planar else torch.stack([stored.cos(), torch.zeros_like(stored)], -1)

    @property
    def planar(self) -> bool:
        """Whether directions are known along both axes, as after `from_cosines`."""
        return self._planar

    @property
    def shape(self) -> torch.Size:
        return self._gain.shape

    @property
    def batched(self) -> bool:
        return self._gain.ndim == 3

    @property
    def dtype(self) -> torch.dtype:
        """The real dtype of results: float64 or float32."""
        return self._dtype

    @property
    def device(self) -> torch.device:
        return self._gain.device

    @property
    def blocked(self) -> Tensor:
        """`[..., U]`: the users who have no path."""
        return (self._gain == 0).all(-1)

    def __len__(self) -> int:
        """The number of samples; 1 if unbatched."""
        return self.shape[0] if self.batched else 1

    def __getitem__(self, index: int | slice | Tensor | list[int]) -> Paths:
        """Some of the samples. One integer gives unbatched paths."""
        if isinstance(index, tuple):
            raise ValueError("index paths by sample only; for users, index gain, aoa and aod")
        return self.as_batch()._map(lambda t: t[index])

    def as_batch(self) -> Paths:
        return self if self.batched else self._map(lambda t: t[None])

    def detach(self) -> Paths:
        """A copy without a graph."""
        return self._map(lambda t: t.detach().clone())

    def to(self, target: torch.dtype | torch.device | str) -> Paths:
        """On another device, or in `torch.float32` or `torch.float64`."""
        if not isinstance(target, torch.dtype):
            return self._map(lambda t: t.to(target))
        if target not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, not {target}")
        return self._map(lambda t: narrow(t, target), target)

    def strongest(self, count: int) -> Paths:
        """Each user's `count` strongest paths, strongest first."""
        count = check_integer("the number of strongest paths", count)
        weakness = -widen(self._gain).abs().numpy(force=True)
        keep = torch.from_numpy(weakness.argsort(kind="stable")[..., :count]).to(self.device)
        pairs = keep[..., None].expand(*keep.shape, 2) if self._planar else keep
        return self._map(lambda t: t.gather(keep.ndim - 1, keep if t.ndim == keep.ndim else pairs))

    def __repr__(self) -> str:
        batch = f"batch={len(self)}, " if self.batched else ""
        return f"Paths({batch}users={self.shape[-2]}, paths={self.shape[-1]}, planar={self.planar})"
