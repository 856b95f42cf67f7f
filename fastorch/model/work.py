"""The working form of a problem, which all internal code takes: batched and in float64."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from fastorch.calls import Callee
from fastorch.channels.base import Channel, map_tensors
from fastorch.channels.capabilities import Capabilities, capabilities, member_shape, strongest_waves
from fastorch.channels.ensemble import fresh_members
from fastorch.channels.link import member_rows
from fastorch.channels.paths import Paths
from fastorch.channels.plane_waves import waves_of
from fastorch.errors import check_integer
from fastorch.geometry.arrays import Array, Station, coupling_of
from fastorch.geometry.search_layout import SearchLayout, layout_of
from fastorch.geometry.space import Space
from fastorch.model.members import Members, members_of
from fastorch.model.problem import CAPACITY, Problem, check_problem
from fastorch.objectives.base import Objective
from fastorch.tensors import plain, widen


class Work(Problem):
    """A checked problem in its working form, from which related problems derive without checks.

    An ensemble is a batch of ordinary problems that share their points. `flat` is that batch, and
    `members` maps between the two.
    """

    paths: Channel
    offers: Capabilities
    """The capabilities that the channel declares."""
    members: Members
    _layout: SearchLayout | None

    def __init__(self, problem: Problem, graph: bool = False) -> None:
        """Share the problem's memory. With `graph`, keep its autograd graph too."""
        take = widen if graph else lambda tensor: widen(plain(tensor))
        vars(self).update(vars(problem), snr_db=take(problem.snr_db), _layout=None)
        self._given = self._each_given(take if self.paths.batched else lambda t: take(t)[None])
        self._use_channel(map_tensors(self.paths.as_batch(), take, torch.float64))

    def _use_channel(self, paths: Channel) -> None:
        self.paths, self.offers, self.members = paths, capabilities(paths, self), members_of(paths)

    @staticmethod
    def of(problem: Problem, graph: bool = False) -> Work:
        """The working form of any problem. One that is in that form already is returned itself."""
        check_problem(problem)
        ready = isinstance(problem, Work) and problem.paths.batched
        return problem if ready else Work(problem, graph)  # type: ignore[return-value]

    @property
    def goal(self) -> Objective:
        """The objective, however the user gave it."""
        return self._goal

    @property
    def constraints(self) -> Mapping[str, Callee]:
        """The constraints by name."""
        return self._constraints

    @property
    def has_users(self) -> bool:
        """False if the problem was given no users, and holds one fixed antenna in their place."""
        return self._has_users

    @property
    def has_base_station(self) -> bool:
        """False if the problem was given none, and holds one fixed antenna in its place."""
        return self._has_station

    @property
    def layout(self) -> SearchLayout:
        """Its antennas as one list of points, shared with every problem that has these arrays."""
        if self._layout is None:
            self._layout = layout_of(self)
        return self._layout

    def space(self, held: bool = False) -> Space:
        """Return the search space of antennas and variables. If `held`, the antennas are fixed."""
        return Space(
            self, self.layout, self.variables, member_shape(self.paths), self.downlink, held
        )

    @property
    def waves(self) -> Paths:
        """The plane waves of a problem without an ensemble, whose channel declares them."""
        return waves_of(self)

    @property
    def stretch(self) -> Tensor | None:
        """`[B]`: each row's frequency over the carrier's, if it is `flat` and has beam squint."""
        return self._stretch

    @property
    def uplink_capacity(self) -> bool:
        """Whether the objective is the unweighted sum capacity of an uplink."""
        return self._goal.is_sum_capacity and not self.downlink

    @property
    def joint(self) -> bool:
        """Whether it has variables or constraints beside the antennas."""
        return bool(self.variables or self._constraints)

    @property
    def coupled(self) -> bool:
        """Whether any array has mutual coupling."""
        return self.layout.coupled or bool(coupling_of(self.base_station))

    @property
    def plain(self) -> bool:
        """Whether it is the paper's problem: uplink capacity, one channel and no coupling."""
        return self.uplink_capacity and not (self.members.is_ensemble or self.coupled or self.joint)

    @property
    def flat(self) -> Work:
        """The members as one batch, in which member s of sample b is row b·S + s."""
        if not self.members.is_ensemble:
            return self
        flat = member_rows(self)
        flat.snr_db = self.members.repeat(self.snr_db.expand(len(self), len(self.users)))
        flat.members = Members()
        return flat

    @property
    def fresh(self) -> Work | None:
        """The same problem on members that no method has seen, if the ensemble has any."""
        fresh = fresh_members(self.paths)
        return None if fresh is None else self.changed(paths=fresh)

    def chunks(self, step: int) -> Iterator[tuple[slice, Work]]:
        """Yield parts of at most `step` samples, each with its rows. An empty batch is one part."""
        if len(self) <= step:
            yield slice(None), self
            return
        for first in range(0, len(self), step):
            yield slice(first, first + step), self[first : first + step]

    def changed(
        self,
        paths: Channel | None = None,
        snr_db: Tensor | None = None,
        stretch: Tensor | None = None,
    ) -> Work:
        """The same problem with another channel, power or beam squint."""
        other = self._with(_stretch=self._stretch if stretch is None else stretch)
        other.snr_db = self.snr_db if snr_db is None else snr_db
        if paths is not None:
            other._use_channel(paths)
        return other

    def with_arrays(self, users: Sequence[Array], base_station: Station) -> Work:
        """The same problem with other arrays."""
        most = max(array.antennas for array in users)
        return self._with(users=tuple(users), base_station=base_station, _most=most, _layout=None)

    def as_capacity(self, **changes: Any) -> Work:
        """The same problem with the sum capacity as its objective."""
        return self._with(objective="capacity", _goal=CAPACITY, **changes)

    def without_constraints(self) -> Work:
        """The same problem without its constraints."""
        return self._with(_constraints={})

    def strongest(self, count: int) -> Work:
        """The same problem with only each user's `count` strongest paths."""
        return self.changed(strongest_waves(self.paths, check_integer("search_paths", count)))

    def bound(self, values: Mapping[str, Tensor]) -> Work:
        """The problem without these variables, which it holds at `values` `[B, ...]` instead."""
        return self._bound(values)

    def unbound(self) -> Work:
        """The reverse of `bound`: the variables that it holds are free again."""
        given = {name: t for name, t in self._given.items() if name not in self._held_variables}
        variables = self._held_variables | self.variables
        return self._with(variables=variables, _given=given, _held_variables={}, _by_member=())

    def detached(self) -> Work:
        """The same problem without an autograd graph."""
        paths, given = map_tensors(self.paths, plain), self._each_given(plain)
        return self._with(paths=paths, snr_db=plain(self.snr_db), _given=given)

    def for_user(self) -> Problem:
        """Return a copy as an ordinary `Problem`, which the user's function may change freely."""
        problem = self._with(paths=self.paths.detach(), snr_db=self.snr_db.clone())
        problem._given, problem.variables = self._each_given(Tensor.clone), dict(self.variables)
        del problem.offers, problem.members
        problem.__class__ = Problem  # type: ignore[assignment]
        return problem
