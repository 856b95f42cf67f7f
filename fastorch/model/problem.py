"""A problem: what can move, what is known of the channel, and what is wanted."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.ensemble import Ensemble
from fastorch.channels.link import Link
from fastorch.channels.paths import Paths
from fastorch.errors import NotApplicableError, check_choice, check_integer
from fastorch.geometry.arrays import Array, FluidArray, Region
from fastorch.objectives.capacity import Capacity
from fastorch.objectives.registry import resolve
from fastorch.tensors import as_tensor, widen

_CAPACITY = Capacity()


class Problem(Link):
    """U users and one base station.

    Args:
        paths: the channel, or a batch of B channels; or an `Ensemble`.
        users: one array for all users, or a list with one for each.
        base_station: its array.
        snr_db: transmit power over noise power; one number, `[U]` or `[B, U]`. On a downlink
            it is the base station's total; one number, or `[B, 1]`.
        objective: "capacity", "zf", "mmse", "min-rate", a `SumRate` or a `LeastPower`. Or a torch
            function to maximise, from channels `[..., U, M, N]` to `[...]`; it also gets
            `positions`, `bs_positions` and `power` (`[..., U]`, a ratio) if it names them.
        downlink: the base station transmits, and user u hears G_u^T x.
    """

    def __init__(
        self,
        paths: Paths | Ensemble,
        users: Array | Sequence[Array],
        base_station: Array,
        snr_db: Any = 10.0,
        *,
        objective: Any = "capacity",
        downlink: bool = False,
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
        if not isinstance(downlink, bool | np.bool_):
            raise ValueError(f"downlink must be True or False, not {downlink!r}")
        self.objective: Any = objective
        self.downlink: bool = bool(downlink)
        self._goal = resolve(objective)
        self._goal.check(self, self.downlink)
        if self._goal.budgeted:
            self._check_power()

    @property
    def _plain(self) -> bool:
        """Whether this is the paper's problem: uplink capacity, one channel and no coupling."""
        return self._uplink_capacity and self._ensemble is None and not self._coupled

    @property
    def _uplink_capacity(self) -> bool:
        return not self.downlink and self._goal == _CAPACITY

    def _check_power(self) -> None:
        snr_db = widen(self.snr_db).numpy(force=True)
        if (abs(snr_db) > 600).any():
            raise ValueError("snr_db must lie between -600 and 600; it is in dB, not a ratio")
        if self.downlink and snr_db.ndim and np.diff(snr_db).any():
            raise ValueError(
                "on a downlink snr_db is the base station's total power, so it cannot differ by "
                "user; give one number, or [B, 1] for one a sample"
            )
        if not len(self):
            return
        flat = self.paths if self._ensemble is None else self._ensemble._flat
        energy = np.square(abs(widen(flat.gain).numpy(force=True)).clip(1e-150, 1e150)).sum(-1)
        energy = energy.reshape(len(self), -1, len(self.users)).max(1)
        peak = (snr_db + 10 * np.log10(energy)).max()
        peak += 10 * math.log10(self.antennas * self.base_station.antennas)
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
        stretch = None if self._stretch is None else self._stretch[index]
        return self._with(paths=self.paths[index], snr_db=snr_db, _stretch=stretch)

    def replace(self, **changes: Any) -> Problem:
        """A problem with some of its arguments changed."""
        names = ("paths", "users", "base_station", "snr_db", "objective", "downlink")
        arguments = {name: getattr(self, name) for name in names}
        for name in changes:
            check_choice("argument", name, arguments)
        return Problem(**(arguments | changes))

    def _with(self, **changes: Any) -> Problem:
        problem = object.__new__(type(self))
        vars(problem).update(vars(self), **changes)
        return problem

    def __repr__(self) -> str:
        users = self.users[0] if len(set(self.users)) == 1 else list(self.users)
        snr = f"{self.snr_db.item():g}" if self.snr_db.numel() == 1 else list(self.snr_db.shape)
        wanted = (
            ""
            if self._uplink_capacity
            else f", objective={self.objective!r}, downlink={self.downlink}"
        )
        arrays = f"users={users}, base_station={self.base_station}"
        return f"Problem({self.paths}, {arrays}, snr_db={snr}{wanted})"


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(
            f"problem must be a Problem, not {type(problem).__name__}; "
            "build one with Problem(paths, users, base_station, snr_db)"
        )


def require_plain(problem: Problem, subject: str, mend: str) -> None:
    """Refuse any problem but the paper's, so that nothing answers another question in silence."""
    if problem._ensemble is not None or problem._coupled:
        effect = "mutual coupling" if problem._coupled else "an ensemble"
        raise NotApplicableError(f"{subject} does not cover {effect}; {mend}")
    if not problem._plain:
        link = "a downlink" if problem.downlink else "an uplink"
        raise NotApplicableError(
            f"{subject} covers only the unweighted sum capacity of an uplink, and this is "
            f"objective {problem.objective!r} on {link}; {mend}"
        )


def title_of(problem: Problem) -> str:
    """What the value is, as a heading: "Sum capacity", or "Sum rate (zf, downlink)"."""
    goal = problem._goal
    quantity = goal.describe()[0]
    notes = [goal.name] * (quantity.endswith("sum rate")) + ["downlink"] * problem.downlink
    if (ensemble := problem._ensemble) is not None:
        outage = "mean" if ensemble.quantile is None else f"{100 * ensemble.quantile:g}% outage"
        notes.append(f"{outage} of {ensemble._count} members")
    quantity = quantity if goal.raw else quantity.capitalize()
    return quantity + (f" ({', '.join(notes)})" if notes else "")


def as_uplink_capacity(problem: Problem, snr_db: Tensor) -> Problem:
    """The sum capacity of an uplink, on the same paths and arrays."""
    return problem._with(objective="capacity", _goal=_CAPACITY, downlink=False, snr_db=snr_db)


def working_copy(problem: Problem) -> Problem:
    """The problem as solvers and bounds take it: batched, in float64 and without a graph."""
    check_problem(problem)
    paths = problem.paths.as_batch().detach().to(torch.float64)
    return problem._with(paths=paths, snr_db=widen(problem.snr_db.detach().clone()))


def chunks(problem: Problem, step: int) -> Iterator[tuple[slice, Problem]]:
    """A batched problem in parts of at most `step` samples; in one part, even if it is empty."""
    if len(problem) <= step:
        yield slice(None), problem
        return
    for first in range(0, len(problem), step):
        yield slice(first, first + step), problem[first : first + step]


def resolvable(problem: Problem, dtype: torch.dtype) -> Problem:
    """Widen a least gap that `dtype` could not resolve at the far end of the aperture."""

    if dtype == torch.float64:
        return problem

    def widened(array: Array) -> Array:
        if not isinstance(array, FluidArray) or array.ports:
            return array
        least = 1e-6 + 4 * torch.finfo(dtype).eps * max(Region.of(array).extent)
        return dataclasses.replace(array, min_spacing=max(array.min_spacing, least))

    users = tuple(widened(array) for array in problem.users)
    return problem._with(users=users, base_station=widened(problem.base_station))


def strongest_paths(problem: Problem, count: int) -> Problem:
    """The problem with only each user's `count` strongest paths."""
    return problem._with(paths=problem.paths.strongest(check_integer("search_paths", count)))
