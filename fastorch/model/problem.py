"""A problem: what can move, what is known of the channel, and what is wanted."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch import limits
from fastorch.calls import RESERVED, Absent, Callee
from fastorch.channels.base import Channel, Index, batch_shape, users_shape
from fastorch.channels.capabilities import (
    capabilities,
    channel_functions,
    has_channel,
    member_shape,
    named_data,
    require_channel,
)
from fastorch.channels.function import takes_batch_from_data
from fastorch.channels.given import check_names, read_data
from fastorch.channels.link import Link, typical_energy
from fastorch.channels.no_channel import NoChannel
from fastorch.errors import check_choice, check_integer
from fastorch.geometry.arrays import Array, FixedArray, has_feeds
from fastorch.geometry.ends import spread_ends
from fastorch.geometry.layout import Layout
from fastorch.geometry.variables import Variable, baseline_keeps_limits, for_arrays, value_shape
from fastorch.objectives.capacity import Capacity
from fastorch.objectives.constraints import read_constraints
from fastorch.objectives.registry import resolve
from fastorch.tensors import as_array, as_tensor, generator_for, moved, read_target, uniform, widen

CAPACITY = Capacity()
_TRIALS = 16
"""How many random layouts are tried, if a channel fails at the evenly spread one."""
_STAND_IN = FixedArray(1)
"""What a problem holds in place of users or a base station that it does not have."""


class Problem(Link):
    """U users and one base station: what is known of the channel, what can move, what is wanted.

    By default that is the uplink's sum capacity, over the positions and the covariances Q:

    $$max log_2 det(I + Σ_u G_u Q_u G_u^H), tr Q_u ≤ P_u$$

    Noise has power 1, and P = 10^(snr_db/10). Index a problem by sample; `len` gives B.

    Args:
        paths: the channel, or a batch of B: `Paths`, `PortChannels`, a `ChannelModel`, or an
            `Ensemble` of any. With None there is no channel: the objective is then a function, and
            `data` give B, which is 1 if there are none.
        users: one array for all users, or a list with one for each. Without a channel, one array
            is one user, and None means that there are no users.
        base_station: its array, or a list of arrays whose antennas it has in turn. Without a
            channel it may be None.
        snr_db: transmit power over noise power; one number, `[U]` or `[B, U]`. On a downlink it is
            the base station's total; one number, or `[B, 1]`.
        objective: "capacity", "zf", "mmse", "mrt", "min-rate", "fama", a `SumRate`, a `LeastPower`
            or any
            other `Objective`. Or a torch function to maximise, to `[R]`; `Minimise` and `Maximise`
            wrap one. fastorch passes it arguments by name: `channel` `[R, U, M, N]`, `positions`,
            `bs_positions`, `power` (a ratio, `[R, U]`), the variables and the data. Unless it
            names `channel`, a first argument with any other name gets the channel.
        downlink: the base station transmits, and user u hears $G_u^T x$.
        variables: what is optimised with the positions: `Phases`, `Box`, `Beams`, `Choice` or
            `Subset`, by name.
        subject_to: torch functions to `[R]` or `[R, K]`, that must be 0 or more. They get their
            arguments by name, as an objective does.
        data: tensors `[B, ...]` by name, for those functions and the channel's.

    Raises:
        ValueError: if the arrays or `snr_db` do not match the channel, the received SNR passes
            140 dB, or a variable's `baseline` is outside its limits.
        NotApplicableError: if the objective does not cover these arrays.

    Examples:
        >>> paths = ft.random_paths(batch=8, users=2)
        >>> users = [ft.FluidArray(2, size=5, min_spacing=0.5), ft.FixedArray(1)]
        >>> problem = ft.Problem(paths, users, ft.FixedArray(16), snr_db=[10, 0])
        >>> len(problem[:3]), problem.power[0].tolist(), problem.mask.tolist()
        (3, [10.0, 1.0], [[True, True], [True, False]])
    """

    _held_variables: dict[str, Variable] = {}
    """The variables that `_bound` has fixed. Their values are among the data."""
    _has_users = _has_station = True
    """False for an end that was given as None, where the problem holds `_STAND_IN`."""

    def __init__(
        self,
        paths: Channel | None,
        users: Array | Sequence[Array] | None,
        base_station: Array | Sequence[Array] | None,
        snr_db: Any = 10.0,
        *,
        objective: Any = "capacity",
        downlink: bool = False,
        variables: Mapping[str, Variable] | None = None,
        subject_to: Sequence[Callable[..., Any]] = (),
        data: Mapping[str, Any] | None = None,
    ) -> None:
        if paths is None:
            count = len(users) if isinstance(users, Sequence) else 1
            paths = NoChannel(check_integer("the number of users", count, 1, limits.USERS))
        if isinstance(paths, Channel) and not has_channel(paths):
            self._has_users, self._has_station = users is not None, base_station is not None
        elif isinstance(paths, Channel) and (users is None or base_station is None):
            raise ValueError(
                f"{'users' if users is None else 'base_station'} may be None only in a problem "
                "without a channel; give a FluidArray or a FixedArray, such as FixedArray(1)"
            )
        super().__init__(
            paths,
            _STAND_IN if users is None else users,
            _STAND_IN if base_station is None else base_station,
        )
        if has_feeds(self.base_station):
            self._check_feeds()
        self.variables: dict[str, Variable] = _read_variables(variables, self)
        self._constraints = read_constraints(() if subject_to is None else subject_to)
        if data is not None and (data or not isinstance(data, Mapping)):
            self._take_data(data)
        paths = self.paths
        snr = as_tensor("snr_db", snr_db).to(paths.device)
        full = tuple(users_shape(paths))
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
        if not self._goal.raw:
            remedy = "give objective= a function of the positions, the variables and the data"
            require_channel(paths, f"objective {self._goal.name!r}", remedy)
        self._goal.check(self, self.downlink)
        ready = self._ready()
        if self._goal.budgeted:
            self._check_power(ready)
        self._check_baselines()

    def _check_feeds(self) -> None:
        require_channel(self.paths, "feeds", "leave it out")
        offers = capabilities(self.paths)
        if offers.plane_waves or offers.table:
            kind = "a table of ports has" if offers.table else "paths have"
            raise ValueError(
                f"the base station has feeds, but {kind} a row for each antenna; give a "
                "ChannelModel that returns [R, U, feeds, N], or leave feeds out"
            )

    def _take_data(self, data: Any) -> None:
        if takes_batch_from_data(self.paths) and self.paths.batched:
            first = next(iter(read_data(data, None, "data").values()))  # its length is B
            self.paths = self.paths[[0] * len(first)]
            if not has_channel(self.paths):
                self.paths = self.paths.to(first.device)
        tensors = read_data(data, tuple(batch_shape(self.paths)), "data")
        self._given = {name: t.to(self.paths.device) for name, t in tensors.items()}

    def _ready(self) -> Self:
        """Check the names in its functions, and return it with typical values for its variables."""
        named, ready = named_data(self.paths), self
        if self.variables or self._given:
            owner = f"the data of {next(iter(channel_functions(self.paths)), 'the channel')}"
            check_names({owner: named, "data": self._given, "variables": self.variables})
            ready = self._bound_at(lambda variable: variable.usual())
        self.paths.check(ready)
        for callee in (*self._goal.callees, *self._constraints.values()):
            chosen = callee.arguments([*RESERVED, *named, *ready._given])
            if not has_channel(self.paths):
                ready._refuse_absent(callee, {p.name: name for p, name in chosen.items()})
        return ready

    def _bound_at(self, coordinates_of: Callable[[Variable], Tensor]) -> Self:
        """Hold each variable at the same coordinates `[size]` in all samples and members."""
        power, lead = self.power.detach().reshape(-1, len(self.users)), batch_shape(self.paths)
        values, members = {}, member_shape(self.paths)
        for name, variable in self.variables.items():
            coordinates = coordinates_of(variable).to(power).expand(len(power), -1)
            value = variable.decode(coordinates, power, self.downlink)
            shape = value_shape(variable, members)
            value = value[:, None] if len(shape) > len(variable.shape) else value
            values[name] = value.expand(len(power), *shape).reshape((*lead, *shape))
        return self._bound(values)

    def _check_baselines(self) -> None:
        for name, variable in self.variables.items():
            if variable.baseline is not None and not baseline_keeps_limits(
                variable, self.power.detach(), self.downlink
            ):
                raise ValueError(
                    f"the baseline of variable {name!r} does not keep the limits of {variable}; "
                    "give an allowed value, which for Beams depends on snr_db"
                )

    def _refuse_absent(self, callee: Callee, chosen: Mapping[str, str]) -> None:
        """Refuse a function that asks for what a problem without a channel does not have.

        `chosen` maps the function's parameters to the names of the values that they would get.
        """
        absent = {"channel": "channel"}
        absent |= {} if self._has_users else {"positions": "users"}
        absent |= {} if self._has_station else {"bs_positions": "base station"}
        for parameter, name in chosen.items():
            if name in absent and not isinstance(callee.function, Absent):
                offered = ", ".join(n for n in (*RESERVED, *self._given) if n not in absent)
                raise ValueError(
                    f"{callee} has the argument {parameter!r}, which nothing supplies, since this "
                    f"problem has no {absent[name]}. It may name {offered}"
                )

    def _bound(self, values: Mapping[str, Tensor]) -> Self:
        """Return the problem without these variables, which it holds at `values` instead."""
        if not values:
            return self
        held = self._held_variables | {name: self.variables[name] for name in values}
        return self._with(
            variables={name: v for name, v in self.variables.items() if name not in values},
            _given=self._given | dict(values),
            _held_variables=held,
            _by_member=tuple(name for name, variable in held.items() if variable.per == "member"),
        )

    @property
    def subject_to(self) -> tuple[Callable[..., Any], ...]:
        """The constraints, as they were given."""
        return tuple(callee.function for callee in self._constraints.values())

    @property
    def data(self) -> dict[str, Tensor]:
        """The data by name, as tensors `[B, ...]`."""
        return dict(self._given)

    def _typical_energy(self, ready: Self) -> NDArray[np.float64]:
        """The size of |G|² at the evenly spread layout, or at the first random one that has any.

        `ready` is the problem with typical values for its variables. A user's model may be singular
        at such symmetric choices, which is no reason to refuse it.
        """
        failure: Exception | None = None
        try:
            if np.isfinite(energy := typical_energy(ready)).all():
                return energy
        except Exception as error:  # a user's subclass may raise anything
            failure = error
        layout, generator = Layout(self), generator_for(0)
        for _ in range(_TRIALS if self.variables or any(layout.regions) else 0):
            with suppress(Exception):
                users, station = layout.ends(layout.draw((), generator))
                points = users, spread_ends(self)[1] if station is None else station
                drawn = self._bound_at(lambda v: v.drawn(uniform((v.size,), generator)))
                if np.isfinite(found := typical_energy(drawn, points)).all():
                    return found
        if failure is not None:
            raise failure
        return energy

    def _check_power(self, ready: Self) -> None:
        snr_db = as_array(widen(self.snr_db))
        if (abs(snr_db) > 600).any():
            raise ValueError("snr_db must lie between -600 and 600; it is in dB, not a ratio")
        if self.downlink and self.snr_db.ndim and np.diff(snr_db).any():
            raise ValueError(
                "on a downlink snr_db is the base station's total power, so it cannot differ by "
                "user; give one number, or [B, 1] for one a sample"
            )
        if not len(self) or not has_channel(self.paths):
            return
        energy_db = 10 * np.log10(self._typical_energy(ready).clip(1e-300))
        if snr_db.ndim > self.snr_db.ndim:  # under vmap, whose axes no longer line up
            snr_db = snr_db.min()
        highest_db = (snr_db + energy_db).max()
        highest_db += 10 * math.log10(self.antennas * self.base_station.antennas)
        if highest_db > limits.RECEIVED_SNR_DB:
            raise ValueError(
                f"snr_db and gain give a received SNR of {highest_db:.0f} dB, past the limit of "
                f"{limits.RECEIVED_SNR_DB:g} dB; lower snr_db, or include path loss in gain"
            )

    @property
    def power(self) -> Tensor:
        """Each user's budget P = 10^(snr_db/10) in float64, `[B, U]` or `[U]`."""
        return (10 ** (widen(self.snr_db) / 10)).expand(users_shape(self.paths))

    def __getitem__(self, index: Index) -> Self:
        """Some of the samples. One integer gives an unbatched problem."""
        part = super().__getitem__(index)
        part.snr_db = self.snr_db.expand(len(self), len(self.users))[index]
        return part

    def replace(self, **changes: Any) -> Problem:
        """A problem with some of its arguments changed, and checked anew.

        Examples:
            >>> problem = ft.Problem(ft.random_paths(), ft.FluidArray(2, size=5), ft.FixedArray(4))
            >>> problem.replace(snr_db=20).power.tolist()
            [100.0, 100.0]
        """
        names = ("paths", "users", "base_station", "snr_db", "objective", "downlink")
        arguments = {n: getattr(self, n) for n in (*names, "variables", "subject_to", "data")}
        for name in changes:
            check_choice("argument", name, arguments)
        if self._one_array and len(set(self.users)) == 1:
            arguments["users"] = self.users[0]
        if not has_channel(self.paths):
            arguments |= self._arguments_without_channel(changes)
        if isinstance(paths := changes.get("paths"), Channel) and users_shape(paths) != users_shape(
            self.paths
        ):
            arguments["snr_db"] = _unrepeated(self.snr_db)
        return Problem(**(arguments | changes))

    def _arguments_without_channel(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """What `replace` passes in place of the placeholders. New data may have another batch."""
        arguments: dict[str, Any] = {} if self._has_users else {"users": None}
        arguments |= {} if self._has_station else {"base_station": None}
        if "users" in changes or "data" in changes:
            users = changes.get("users", self.users)
            paths = NoChannel(len(users) if isinstance(users, Sequence) else 1)
            paths = paths.to(self.paths.device, self.paths.dtype)
            rows = [0] * (1 if changes.get("data") else len(self))
            arguments["paths"] = paths[rows] if self.paths.batched else paths[0]
            arguments["snr_db"] = _unrepeated(self.snr_db)
        return arguments

    def to(self, target: Any = None, dtype: torch.dtype | None = None, **named: Any) -> Self:
        """On another device, in `torch.float32` or `torch.float64`, or both; as a tensor's `to`.

        Examples:
            >>> problem = ft.Problem(ft.random_paths(), ft.FixedArray(2), ft.FixedArray(4))
            >>> ft.capacity(problem.to(torch.float32)).dtype
            torch.float32
        """
        device, dtype = read_target(target, dtype, **named)
        return self._with(
            paths=self.paths.to(device, dtype),
            snr_db=moved(self.snr_db, device, None),
            _layout=None,
            _given=self._each_given(lambda t: moved(t, device, dtype)),
        )

    def __repr__(self) -> str:
        users = self.users[0] if len(set(self.users)) == 1 else list(self.users)
        snr = f"{self.snr_db.item():g}" if self.snr_db.numel() == 1 else list(self.snr_db.shape)
        details = (
            ""
            if self._goal.is_sum_capacity and not self.downlink
            else f", objective={self.objective!r}, downlink={self.downlink}"
        )
        names: dict[str, Any] = {
            "variables": self.variables,
            "subject_to": self._constraints,
            "data": self._given,
        }
        details += "".join(
            f", {key}=[{', '.join(entries)}]" for key, entries in names.items() if entries
        )
        station = self.base_station if self._has_station else None
        arrays = f"users={users if self._has_users else None}, base_station={station}"
        if not has_channel(self.paths) and self.paths.batched:
            details += f", batch={len(self)}"
        return f"Problem({self.paths}, {arrays}, snr_db={snr}{details})"


def _read_variables(variables: Any, ends: Problem) -> dict[str, Variable]:
    if variables is None:
        return {}
    if not isinstance(variables, Mapping) or not all(
        isinstance(v, Variable) for v in variables.values()
    ):
        raise ValueError(
            f"variables must be a dict of names and Phases, Box or Beams, or Choice or Subset, "
            f"not {variables!r}"
        )
    for name, variable in variables.items():
        if variable.of and not (ends._has_users if variable.of == "users" else ends._has_station):
            raise ValueError(
                f"variable {name!r} is of={variable.of!r}, but the problem's {variable.of} is "
                "None; leave of out"
            )
    return for_arrays(variables, ends)


def has_users(problem: Problem) -> bool:
    """False if `users` was None. The problem then holds one fixed antenna as a placeholder."""
    return problem._has_users


def has_base_station(problem: Problem) -> bool:
    """False if `base_station` was None. The problem then holds one fixed antenna in its place."""
    return problem._has_station


def _unrepeated(snr_db: Tensor) -> Tensor:
    """Drop the leading axes along which `snr_db` only repeats, as it does after indexing."""
    while snr_db.ndim and len(snr_db) and as_array(snr_db == snr_db[0]).all():
        snr_db = snr_db[0]
    return snr_db


def check_problem(problem: Any) -> None:
    """Raise a ValueError unless `problem` is a `Problem`."""
    if not isinstance(problem, Problem):
        raise ValueError(
            f"problem must be a Problem, not {type(problem).__name__}; "
            "build one with Problem(paths, users, base_station, snr_db)"
        )
