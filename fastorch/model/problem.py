"""The capacity problem: paths, arrays and power."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fastorch.errors import check_choice, check_integer, warn
from fastorch.model import limits
from fastorch.model.arrays import Array, FixedArray, FluidArray, Region, spread_points
from fastorch.model.paths import Paths
from fastorch.model.tensors import as_tensor, widen


class Problem:
    """U users transmitting to one base station.

    Args:
        paths: the channel, or a batch of B channels.
        users: one array for all users, or a list with one for each.
        base_station: the receiving array.
        snr_db: transmit power over noise power; one number, `[U]` or `[B, U]`.
    """

    def __init__(
        self, paths: Paths, users: Array | Sequence[Array], base_station: Array, snr_db: Any = 10.0
    ) -> None:
        if not isinstance(paths, Paths):
            raise ValueError(
                f"paths must be a Paths, not {type(paths).__name__}; "
                "use Paths(gain, aoa, aod), load_paths or random_paths"
            )
        count = paths.shape[-2]
        arrays = tuple(users) if isinstance(users, Sequence) else (users,) * count
        for name, array in (("base_station", base_station), *(("users", a) for a in arrays)):
            if not isinstance(array, FixedArray | FluidArray):
                raise ValueError(f"{name} must be a FluidArray or a FixedArray, not {array!r}")
        if len(arrays) != count:
            raise ValueError(f"users lists {len(arrays)} arrays, but paths has {count} users")
        check_integer("a user's antennas", max(a.antennas for a in arrays), 1, limits.ANTENNAS)
        snr = as_tensor("snr_db", snr_db).to(paths.device)
        full = tuple(paths.shape[:-1])
        if snr.ndim > len(full) or any(
            n not in (1, m) for n, m in zip(snr.shape[::-1], full[::-1], strict=False)
        ):
            batch = f" or {list(full)}" if paths.batched else ""
            raise ValueError(
                f"snr_db must be one number or have shape [{count}]{batch}, not {list(snr.shape)}"
            )
        self.paths: Paths = paths
        self.users: tuple[Array, ...] = arrays
        self.base_station: Array = base_station
        self.snr_db: Tensor = snr
        self._check_power()
        if not paths.planar and any(_uses_second_axis(a) for a in {*arrays, base_station}):
            warn(
                "an array is planar, but paths has angles from the first axis only, so nothing "
                "varies along the second; use Paths.from_cosines or random_paths(planar=True)"
            )

    def _check_power(self) -> None:
        if (self.snr_db.abs() > 600).any():
            raise ValueError("snr_db must lie between -600 and 600; it is in dB, not a ratio")
        if not len(self):
            return
        amplitude = widen(self.paths.gain.detach()).abs().norm(dim=-1)
        peak = (self.snr_db.detach() + 20 * amplitude.log10()).max().item()
        peak += 10 * torch.tensor(self.antennas * self.base_station.antennas).log10().item()
        if peak > limits.RECEIVED_SNR_DB:
            raise ValueError(
                f"snr_db and gain give a received SNR of {peak:.0f} dB, past the limit of "
                f"{limits.RECEIVED_SNR_DB:g} dB; lower snr_db, or include path loss in gain"
            )

    @property
    def power(self) -> Tensor:
        """Each user's budget P = 10^(snr_db/10) in float64, `[B, U]` or `[U]`."""
        return (10 ** (widen(self.snr_db) / 10)).expand(self.paths.shape[:-1])

    @property
    def antennas(self) -> int:
        """N: the most antennas that any user has."""
        return max(array.antennas for array in self.users)

    @property
    def mask(self) -> Tensor:
        """`[U, N]`: True for a real antenna, False for padding."""
        counts = torch.tensor([array.antennas for array in self.users], device=self.paths.device)
        return torch.arange(self.antennas, device=counts.device) < counts[:, None]

    @property
    def planar(self) -> bool:
        """Whether any user's array is planar, so that positions have a last axis of 2."""
        return any(array.planar for array in self.users)

    def __len__(self) -> int:
        """The number of samples; 1 if unbatched."""
        return len(self.paths)

    def __getitem__(self, index: int | slice | Tensor | list[int]) -> Problem:
        """Some of the samples. One integer gives an unbatched problem."""
        snr_db = self.snr_db.expand(len(self), len(self.users))[index]
        return self._with(paths=self.paths[index], snr_db=snr_db)

    def replace(self, **changes: Any) -> Problem:
        """A problem with some of `paths`, `users`, `base_station` and `snr_db` changed."""
        arguments = {
            name: getattr(self, name) for name in ("paths", "users", "base_station", "snr_db")
        }
        for name in changes:
            check_choice("argument", name, arguments)
        return Problem(**(arguments | changes))

    def _with(self, **changes: Any) -> Problem:
        problem = copy.copy(self)
        vars(problem).update(changes)
        return problem

    def __repr__(self) -> str:
        users = self.users[0] if len(set(self.users)) == 1 else list(self.users)
        snr = f"{self.snr_db.item():g}" if self.snr_db.numel() == 1 else list(self.snr_db.shape)
        return (
            f"Problem({self.paths}, users={users}, base_station={self.base_station}, snr_db={snr})"
        )


def _uses_second_axis(array: Array) -> bool:
    if isinstance(array, FluidArray):
        return isinstance(array.size, tuple) and array.size[1] > 0
    return array.planar and bool(spread_points(array)[:, 1].any())


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(
            f"problem must be a Problem, not {type(problem).__name__}; "
            "build one with Problem(paths, users, base_station, snr_db)"
        )


def working_copy(problem: Problem) -> Problem:
    """The problem as solvers and bounds take it: batched, in float64 and without a graph."""
    check_problem(problem)
    paths = problem.paths.as_batch().detach().to(torch.float64)
    return problem._with(paths=paths, snr_db=widen(problem.snr_db.detach().clone()))


def resolvable(problem: Problem, dtype: torch.dtype) -> Problem:
    """Widen a least gap that `dtype` could not resolve at the far end of the aperture."""

    def widened(array: Array) -> Array:
        if not isinstance(array, FluidArray) or array.ports or dtype == torch.float64:
            return array
        least = 1e-6 + 4 * torch.finfo(dtype).eps * max(Region.of(array).extent)
        return dataclasses.replace(array, min_spacing=max(array.min_spacing, least))

    users = tuple(widened(array) for array in problem.users)
    return problem._with(users=users, base_station=widened(problem.base_station))


def strongest_paths(problem: Problem, count: int) -> Problem:
    """The problem with only each user's `count` strongest paths."""
    return problem._with(paths=problem.paths.strongest(check_integer("search_paths", count)))
