"""The capacity problem: paths, arrays and power."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.link import Link
from fastorch.channels.paths import Paths
from fastorch.errors import check_choice, check_integer
from fastorch.geometry.arrays import Array, FluidArray, Region
from fastorch.tensors import as_tensor, widen


class Problem(Link):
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
        super().__init__(paths, users, base_station)
        snr = as_tensor("snr_db", snr_db).to(paths.device)
        full = tuple(paths.shape[:-1])
        if snr.ndim > len(full) or any(
            n not in (1, m) for n, m in zip(snr.shape[::-1], full[::-1], strict=False)
        ):
            batch = f" or {list(full)}" if paths.batched else ""
            raise ValueError(
                f"snr_db must be one number or have shape [{full[-1]}]{batch}, "
                f"not {list(snr.shape)}"
            )
        self.snr_db: Tensor = snr
        self._check_power()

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
