"""A problem: what can move, what is known of the channel, and what is wanted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.base import Channel, Index
from fastorch.channels.link import Link
from fastorch.errors import check_choice
from fastorch.geometry.arrays import Array
from fastorch.objectives.capacity import Capacity
from fastorch.objectives.registry import resolve
from fastorch.tensors import as_array, as_tensor, moved, read_target, widen

CAPACITY = Capacity()


class Problem(Link):
    """U users and one base station.

    Args:
        paths: the channel, or a batch of B: `Paths`, `PortChannels`, or an `Ensemble` of either.
        users: one array for all users, or a list with one for each.
        base_station: its array.
        snr_db: transmit power over noise power; one number, `[U]` or `[B, U]`. On a downlink
            it is the base station's total; one number, or `[B, 1]`.
        objective: "capacity", "zf", "mmse", "min-rate", "fama", a `SumRate` or a `LeastPower`.
            Or a torch function to maximise, from channels `[..., U, M, N]` to `[...]`; it also gets
            `positions`, `bs_positions` and `power` (`[..., U]`, a ratio) if it names them.
        downlink: the base station transmits, and user u hears G_u^T x.
    """

    def __init__(
        self,
        paths: Channel,
        users: Array | Sequence[Array],
        base_station: Array,
        snr_db: Any = 10.0,
        *,
        objective: Any = "capacity",
        downlink: bool = False,
    ) -> None:
        super().__init__(paths, users, base_station)
        snr = as_tensor("snr_db", snr_db).to(paths.device)
        full = tuple(paths._lead)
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
        self._for_capacity = self._goal == CAPACITY
        self._goal.check(self, self.downlink)
        if self._goal.budgeted:
            self._check_power()

    def _check_power(self) -> None:
        snr_db = as_array(widen(self.snr_db))
        if (abs(snr_db) > 600).any():
            raise ValueError("snr_db must lie between -600 and 600; it is in dB, not a ratio")
        if self.downlink and self.snr_db.ndim and np.diff(snr_db).any():
            raise ValueError(
                "on a downlink snr_db is the base station's total power, so it cannot differ by "
                "user; give one number, or [B, 1] for one a sample"
            )
        if not len(self):
            return
        energy_db = 10 * np.log10(self.paths._energy(self).clip(1e-300))
        if snr_db.ndim > self.snr_db.ndim:  # under vmap, whose axes no longer line up
            snr_db = snr_db.min()
        peak = (snr_db + energy_db).max()
        peak += 10 * math.log10(self.antennas * self.base_station.antennas)
        if peak > limits.RECEIVED_SNR_DB:
            raise ValueError(
                f"snr_db and gain give a received SNR of {peak:.0f} dB, past the limit of "
                f"{limits.RECEIVED_SNR_DB:g} dB; lower snr_db, or include path loss in gain"
            )

    @property
    def power(self) -> Tensor:
        """Each user's budget P = 10^(snr_db/10) in float64, `[B, U]` or `[U]`."""
        return (10 ** (widen(self.snr_db) / 10)).expand(self.paths._lead)

    def __getitem__(self, index: Index) -> Self:
        """Some of the samples. One integer gives an unbatched problem."""
        part = super().__getitem__(index)
        part.snr_db = self.snr_db.expand(len(self), len(self.users))[index]
        return part

    def replace(self, **changes: Any) -> Problem:
        """A problem with some of its arguments changed."""
        names = ("paths", "users", "base_station", "snr_db", "objective", "downlink")
        arguments = {name: getattr(self, name) for name in names}
        for name in changes:
            check_choice("argument", name, arguments)
        if self._one_array and len(set(self.users)) == 1:
            arguments["users"] = self.users[0]
        if isinstance(paths := changes.get("paths"), Channel) and paths._lead != self.paths._lead:
            arguments["snr_db"] = _unrepeated(self.snr_db)
        return Problem(**(arguments | changes))

    def to(self, target: Any = None, dtype: torch.dtype | None = None, **named: Any) -> Self:
        """On another device, in `torch.float32` or `torch.float64`, or both; as a tensor's `to`."""
        device, dtype = read_target(target, dtype, **named)
        return self._with(
            paths=self.paths.to(device, dtype),
            snr_db=moved(self.snr_db, device, None),
            _layout=None,
        )

    def __repr__(self) -> str:
        users = self.users[0] if len(set(self.users)) == 1 else list(self.users)
        snr = f"{self.snr_db.item():g}" if self.snr_db.numel() == 1 else list(self.snr_db.shape)
        wanted = (
            ""
            if self._for_capacity and not self.downlink
            else f", objective={self.objective!r}, downlink={self.downlink}"
        )
        arrays = f"users={users}, base_station={self.base_station}"
        return f"Problem({self.paths}, {arrays}, snr_db={snr}{wanted})"


def _unrepeated(snr_db: Tensor) -> Tensor:
    """Without the leading axes along which it only repeats itself, as it does after indexing."""
    while snr_db.ndim and len(snr_db) and as_array(snr_db == snr_db[0]).all():
        snr_db = snr_db[0]
    return snr_db


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(
            f"problem must be a Problem, not {type(problem).__name__}; "
            "build one with Problem(paths, users, base_station, snr_db)"
        )
