"""The one form in which everything behind the interface takes a problem."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from fastorch.channels.base import Channel
from fastorch.channels.ensemble import Ensemble
from fastorch.channels.function import ChannelModel
from fastorch.channels.link import channel_matrix
from fastorch.channels.paths import Paths
from fastorch.channels.plane_waves import waves_of
from fastorch.channels.ports import PortChannels
from fastorch.errors import NotApplicableError, check_integer
from fastorch.geometry.arrays import (
    Array,
    Assembly,
    FluidArray,
    Region,
    Station,
    coupling_of,
    parts_of,
    spread_points,
)
from fastorch.geometry.layout import Layout, layout_of
from fastorch.geometry.space import Space
from fastorch.model.members import combine
from fastorch.model.problem import CAPACITY, Problem, check_problem
from fastorch.objectives.base import Objective, Scene
from fastorch.objectives.constraints import slack_of
from fastorch.objectives.function import Function
from fastorch.tensors import plain, widen


class Work(Problem):
    """A problem that is batched and in float64, with all that follows from its arguments.

    An ensemble is a batch of ordinary problems that share their points: `flat` is that batch, and
    `combine` makes its scores one again. Without an ensemble each sample is its own only member.
    """

    paths: Channel
    _layout: Layout | None

    @staticmethod
    def of(problem: Problem, graph: bool = False) -> Work:
        """It shares the problem's memory, and with `graph` its gradients."""
        check_problem(problem)
        if isinstance(problem, Work) and problem.paths.batched:
            return problem
        take = widen if graph else lambda tensor: widen(plain(tensor))
        work, paths = object.__new__(Work), problem.paths.as_batch()._map(take, torch.float64)
        vars(work).update(vars(problem), paths=paths, snr_db=take(problem.snr_db), _layout=None)
        if problem._given:
            work._given = problem._each_given(
                take if problem.paths.batched else lambda t: take(t)[None]
            )
        return work

    def detached(self) -> Work:
        return self._with(
            paths=self.paths._map(plain), snr_db=plain(self.snr_db), _given=self._each_given(plain)
        )

    def for_caller(self) -> Problem:
        """A copy that a caller's function may do anything to."""
        problem = object.__new__(Problem)
        vars(problem).update(vars(self), paths=self.paths.detach(), snr_db=self.snr_db.clone())
        problem._given, problem.variables = self._each_given(Tensor.clone), dict(self.variables)
        return problem

    def changed(self, **changes: Any) -> Work:
        """As `replace`, but unchecked, and for anything but the arrays."""
        return self._with(**changes)

    def with_arrays(self, users: Sequence[Array], base_station: Station) -> Work:
        most = max(array.antennas for array in users)
        return self._with(users=tuple(users), base_station=base_station, _most=most, _layout=None)

    def as_capacity(self, **changes: Any) -> Work:
        return self._with(objective="capacity", _goal=CAPACITY, _for_capacity=True, **changes)

    def strongest(self, count: int) -> Work:
        """With only each user's `count` strongest paths."""
        paths: Any = self.paths
        if not self.has_paths:
            waves_of(self.flat, "search_paths", "leave it out")
        return self._with(paths=paths.strongest(check_integer("search_paths", count)))

    def resolvable(self, dtype: torch.dtype) -> Work:
        """Widen a least gap that `dtype` could not resolve at the far end of the aperture."""
        if dtype == torch.float64:
            return self

        def widened(array: Array) -> Array:
            if not isinstance(array, FluidArray) or Region.of(array).ports:
                return array
            least = 1e-6 + 4 * torch.finfo(dtype).eps * _reach(Region.of(array))
            return dataclasses.replace(array, min_spacing=max(array.min_spacing, least))

        parts = [*map(widened, parts_of(self.base_station))]
        return self.with_arrays(
            [*map(widened, self.users)], Assembly(parts) if parts[1:] else parts[0]
        )

    def chunks(self, step: int) -> Iterator[tuple[slice, Work]]:
        """In parts of at most `step` samples; in one part, even if it is empty."""
        if len(self) <= step:
            yield slice(None), self
            return
        for first in range(0, len(self), step):
            yield slice(first, first + step), self[first : first + step]

    @property
    def goal(self) -> Objective:
        return self._goal

    @property
    def layout(self) -> Layout:
        if self._layout is None:
            self._layout = layout_of(self)
        return self._layout

    @property
    def waves(self) -> Paths:
        """For code that knows the channel to be one sum of plane waves."""
        return waves_of(self)

    @property
    def has_paths(self) -> bool:
        return isinstance(getattr(self.paths, "_flat", self.paths), Paths)

    @property
    def has_table(self) -> bool:
        """Whether the channel is known only at ports."""
        return isinstance(getattr(self.paths, "_flat", self.paths), PortChannels)

    @property
    def uplink_capacity(self) -> bool:
        return self._for_capacity and not self.downlink

    @property
    def joint(self) -> bool:
        """Whether it has variables or constraints, which only the joint search knows of."""
        return bool(self.variables or self._constraints)

    @property
    def has_model(self) -> bool:
        return isinstance(getattr(self.paths, "_flat", self.paths), ChannelModel)

    @property
    def ordered(self) -> bool:
        """Whether a caller's function sees the antennas, and so may tell one from another."""
        return bool(self._callees) or not (self.has_paths or self.has_table)

    @property
    def raw(self) -> bool:
        """Whether anything needs the channel itself and the positions, and not only G^H G."""
        return self._goal.raw or bool(self._constraints)

    def bound(self, values: Mapping[str, Tensor]) -> Work:
        """With its variables held at `values` `[B, ...]`: a problem in the positions alone."""
        return self._bound(values)

    def space(self, held: bool = False) -> Space:
        return Space(self, self.layout, self.variables, held)

    def slack(self, scene: Scene) -> dict[str, Tensor]:
        """Each constraint's, for all the members."""
        return {name: slack_of(own, scene) for name, own in self._constraints.items()}

    @property
    def coupled_search(self) -> bool:
        """Whether there is coupling that a search must know of: any but a fixed base station's."""
        return self.layout._coupled

    @property
    def coupled(self) -> bool:
        return self.coupled_search or bool(coupling_of(self.base_station))

    @property
    def plain(self) -> bool:
        """Whether it asks the paper's question: uplink capacity, one channel and no coupling."""
        return self.uplink_capacity and self.ensemble is None and not (self.coupled or self.joint)

    def require_plain(self, subject: str, mend: str) -> None:
        """Refuse any other, so that nothing answers another question in silence."""
        if self.joint:
            raise NotApplicableError(f"{subject} does not cover variables or constraints; {mend}")
        if self.ensemble is not None or self.coupled:
            effect = "mutual coupling" if self.coupled else "an ensemble"
            raise NotApplicableError(f"{subject} does not cover {effect}; {mend}")
        if not self.plain:
            link = "a downlink" if self.downlink else "an uplink"
            raise NotApplicableError(
                f"{subject} covers only the unweighted sum capacity of an uplink, and this is "
                f"{self.objective_name} on {link}; {mend}"
            )

    @property
    def objective_name(self) -> str:
        """The objective as a message names it."""
        goal = self._goal
        return str(goal.callee) if isinstance(goal, Function) else f"objective {self.objective!r}"

    def idle_variables(self) -> list[str]:
        """Those that no function names. A caller's `Objective` may read any."""
        if not self.variables or not type(self._goal).__module__.startswith("fastorch."):
            return []
        channel = getattr(self.paths, "_flat", self.paths)
        callees = self._callees + ([channel._callee] if isinstance(channel, ChannelModel) else [])
        return [name for name in self.variables if not any(own.names(name) for own in callees)]

    @property
    def title(self) -> str:
        """What the value is, as a heading: "Sum capacity", or "Sum rate (zf, downlink)"."""
        goal = self._goal
        quantity = goal.describe()[0]
        named = quantity.endswith("sum rate") and not isinstance(goal, Function)
        notes = [goal.name] * named + ["downlink"] * self.downlink
        if (ensemble := self.ensemble) is not None:
            outage = "mean" if ensemble.quantile is None else f"{100 * ensemble.quantile:g}% outage"
            notes.append(f"{outage} of {self.members} members")
        quantity = quantity if isinstance(goal, Function) else quantity.capitalize()
        return quantity + (f" ({', '.join(notes)})" if notes else "")

    @property
    def capacity_bytes(self) -> int:
        """About the size of the largest array that one sample's members' capacities need."""
        return self.paths._bytes(self, False)

    @property
    def scene_bytes(self) -> int:
        """The same for its objective's score and transmission."""
        return self.paths._bytes(self, not self.uplink_capacity or self.joint) + self._given_bytes

    @property
    def _given_bytes(self) -> int:
        sizes = [math.prod(t.shape[1:]) for t in self._given.values()]
        sizes += [own.size for own in self.variables.values()]
        return 16 * self.members * sum(sizes) * max(len(self.users), self.base_station.antennas)

    def scene(self, users: Tensor, station: Tensor | None, channel: Tensor | None = None) -> Scene:
        """What the objective sees at the points `[B, U, N, 2]` and `[B, M, 2]`, if it is `flat`."""
        channel = channel_matrix(self, users, station) if channel is None else channel
        if not self.raw:
            return Scene(channel, self.power, self.mask, self.downlink)
        if station is None:
            station = spread_points(self.base_station).to(users).expand(len(users), -1, -1)
        places, given = self._as_positions(users, station), self.paths._named | self._given
        return Scene(channel, self.power, self.mask, self.downlink, places, given)

    @property
    def ensemble(self) -> Ensemble | None:
        return self.paths if isinstance(self.paths, Ensemble) else None

    @property
    def members(self) -> int:
        return self.paths._count

    @property
    def flat(self) -> Work:
        """Sample b's member s is row b·S + s."""
        if (ensemble := self.ensemble) is None:
            return self
        snr_db = self.for_members(self.snr_db.expand(len(self), len(self.users)))
        return self._with(
            paths=ensemble._rows(),
            snr_db=snr_db,
            _stretch=ensemble._stretch,
            _given=self._each_given(self.for_members),
        )

    @property
    def fresh(self) -> Work | None:
        """On members that no method has seen, if the ensemble has any."""
        if (ensemble := self.ensemble) is None or ensemble._fresh is None:
            return None
        fresh = copy.copy(ensemble._fresh)
        fresh.quantile = ensemble.quantile
        return self._with(paths=fresh)

    @property
    def outage_rank(self) -> float:
        """The quantile's place among the sorted members, from 0; −1 for their mean."""
        if (ensemble := self.ensemble) is None or ensemble.quantile is None or self.members == 1:
            return -1.0
        return ensemble.quantile * (self.members - 1)

    def for_members(self, rows: Any) -> Any:
        """`[R, ...]` as `[R·S, ...]`; None stays None."""
        if rows is None or self.members == 1:
            return rows
        return rows.repeat_interleave(self.members, 0)

    def member_rows(self, samples: Tensor) -> Tensor:
        """The `[R·S]` rows of `flat` that belong to `samples` `[R]`."""
        count = self.members
        return (samples[:, None] * count + torch.arange(count, device=samples.device)).flatten()

    def by_sample(self, rows: Tensor) -> Tensor:
        """`[R·S, ...]` as `[R, S, ...]`."""
        return rows.unflatten(0, (len(rows) // self.members, self.members))

    def combine(self, scores: Tensor, softness: float = 0.0) -> Tensor:
        """The mean or the quantile `[R]` of the members' `scores` `[R·S]`, where more is better."""
        return combine(self.by_sample(scores), self.outage_rank, softness)

    def serves(self, feasible: Tensor) -> Tensor:
        """`[R]`: whether all the members `[R·S]` are feasible, but for any outage allowed."""
        return self.combine(feasible.double()) > 1 - 1e-12


def _reach(region: Region) -> float:
    return max(region.extent) + max(map(abs, region.origin))
