"""The weights with which a solution's arrays send or receive, and their gain in each direction."""

from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.channels.paths import steering
from fastorch.geometry.arrays import Array, coupling_of, has_feeds, parts_of, spread_points
from fastorch.geometry.beams import Beams
from fastorch.geometry.coupling import decoupling
from fastorch.model.scenes import scene_at
from fastorch.model.work import Work
from fastorch.objectives import delivery, streams
from fastorch.plots.sample import Sample, lacks_code

_UNUSED = 1e-5
"""A beam with less than this share of its array's strongest beam's energy is not drawn."""


class ArrayWeights(NamedTuple):
    """The beams of one array, which one panel shows."""

    name: str
    source: str
    """What the weights are, such as "precoder"."""
    points: Tensor
    """`[n, 2]` in wavelengths. A base station's are negated, as its sign in the channel is."""
    beams: dict[str, Tensor]
    """Each beam's weights `[n, streams]` by its label, after any coupling."""
    paths: dict[str, tuple[Tensor, Tensor]]
    """Each user's path directions `[L, 2]` and amplitudes `[L]` by their label, where known."""

    def gains(self, cosines: Tensor) -> dict[str, Tensor]:
        """Each beam's gain `[G]` over one antenna of the same power, in directions `[G, 2]`."""
        response = steering(cosines.to(self.points), self.points)
        return {name: (response @ w).abs().square().sum(-1) for name, w in self.beams.items()}


class _Site(NamedTuple):
    """Antennas whose positions share a frame, so that they have one pattern."""

    name: str
    arrays: tuple[Array, ...]
    points: Tensor


def shown_member(problem: Work) -> int:
    """The member of an ensemble that is drawn. In a band, the middle one is at the carrier."""
    return problem.members.count // 2


def array_weights(
    sample: Sample, names: list[str] | None, conjugate: bool = False
) -> list[ArrayWeights]:
    """Return the beams of each array that has several antennas, with the base station first.

    They are the `Beams` variables of its antennas if there are any, and else what a built-in
    objective transmits or receives with. The user's function says nothing of what is sent, so
    without such a variable the arrays that move get equal weights.
    """
    problem, member = sample.problem, shown_member(sample.problem)
    row = problem.bound(sample.variables).flat[member : member + 1]
    users = [f"user {name}" for name in names or range(len(problem.users))]
    user_points, bs_points = problem.layout.ends(sample.points)
    stretch = 1.0 if row.stretch is None else row.stretch[0]
    station = problem.base_station
    if bs_points is None:
        bs_points = spread_points(station).to(sample.points)[None]

    def site_of(user: int | None) -> _Site:
        if user is None:
            assert bs_points is not None
            return _Site("base station", parts_of(station), -stretch * bs_points[0])
        array = problem.users[user]
        return _Site(users[user], (array,), stretch * user_points[0, user, : array.antennas])

    found = []
    sources = [*_variables(sample, member, conjugate)] or [*_built_in(sample, row, member, users)]
    for user, source, beams, apart in sources or _equal_weights(problem):
        whole = site_of(user)
        if user is None and has_feeds(station):
            continue  # these are the weights of feeds, whose wiring only the channel knows
        # Only plane waves say that a station's arrays stand in one frame.
        for site, rows in _parts(whole, apart or not problem.offers.plane_waves):
            weights = _radiated(site, {name: w[rows] for name, w in beams.items()})
            if len(site.points) > 1:
                paths = _paths(row, users, user)
                found.append(ArrayWeights(site.name, source, site.points, weights, paths))
    return sorted(found, key=lambda array: not array.name.startswith("base station"))


_Source = tuple[int | None, str, dict[str, Tensor], bool]
"""A user or None, what the weights are, each beam's, and whether each array has its own budget."""


def _variables(sample: Sample, member: int, conjugate: bool) -> Iterator[_Source]:
    problem = sample.problem
    for name, variable in problem.variables.items():
        if not isinstance(variable, Beams) or variable.of is None:
            continue
        value = sample.variables[name][0]
        value = value[member] if value.ndim > len(variable.shape) else value
        value = value.conj() if conjugate else value
        by_user = variable.of == "users"
        blocks = value.reshape(len(value), problem.antennas, -1) if by_user else [value]
        for user, block in enumerate(blocks):
            columns = block.reshape(len(block), -1, 1).unbind(1)
            beams = {f"beam {k}" if columns[1:] else name: w for k, w in enumerate(columns)}
            yield user if by_user else None, name, beams, variable.budget == "array"


def _built_in(sample: Sample, row: Work, member: int, users: list[str]) -> Iterator[_Source]:
    problem = sample.problem
    if sample.sent is None or problem.goal.callees:
        return
    covariance, precoder, receiver = (
        t[:, member] if t is not None and problem.members.is_ensemble else t for t in sample.sent
    )
    if problem.downlink:
        if precoder is not None:
            yield None, "precoder", dict(zip(users, precoder[0], strict=True)), False
        return
    assert covariance is not None
    powers, modes = torch.linalg.eigh(covariance)
    factor = modes * powers.clamp_min(0).sqrt()[..., None, :]
    if receiver is None:
        receiver = _receivers(row, sample.points, covariance, factor)
    if receiver is not None:
        yield None, "receivers", dict(zip(users, receiver[0].conj(), strict=True)), False
    for user, name in enumerate(users):
        yield user, "covariance", {name: factor[0, user]}, False


def _receivers(row: Work, points: Tensor, covariance: Tensor, factor: Tensor) -> Tensor | None:
    """W `[1, U, M, N]` on an uplink, or None if the objective or a missing channel does not say.

    With successive decoding it is each user's MMSE filter against those who are not yet decoded.
    """
    goal, users = row.goal, len(row.users)
    successive = goal.receiver_kind == "successive"
    if lacks_code(row) or not (successive or delivery.needs_receivers(goal, False)):
        return None
    scene = scene_at(row, *row.layout.ends(points))
    if not successive:
        return delivery.receivers(goal, scene, covariance, 1e-6)
    received = scene.channel @ factor
    heard = streams.interference_mask(goal.decoding_order(users), users, received)
    filters = []
    for user in range(users):
        # By the matrix inversion lemma, which needs no matrix of the station's size.
        others = streams.columns(received * heard[user, :, None, None])
        gram = others.mH @ others + torch.eye(others.shape[-1]).to(others)
        wanted = received[:, user]
        filters.append(wanted - others @ torch.linalg.solve(gram, others.mH @ wanted))
    return torch.stack(filters, 1)


def _equal_weights(problem: Work) -> Iterator[_Source]:
    layout, users = problem.layout, len(problem.users)
    if not problem.goal.callees:
        return
    if any(layout.regions[users:]):
        ones = layout.spread.new_ones(problem.base_station.antennas, 1, dtype=torch.complex128)
        yield None, "equal weights", {"equal weights": ones}, False
    for user in (user for user in range(users) if layout.regions[user]):
        ones = layout.spread.new_ones(problem.antennas, 1, dtype=torch.complex128)
        yield user, "equal weights", {"equal weights": ones}, False


def _slices(arrays: tuple[Array, ...]) -> list[slice]:
    return [slice(*pair) for pair in pairwise(accumulate((a.antennas for a in arrays), initial=0))]


def _parts(site: _Site, apart: bool) -> Iterator[tuple[_Site, slice]]:
    """Yield the site, or each of its arrays if they are `apart`, with its rows of the weights."""
    if not apart or len(site.arrays) == 1:
        yield site, slice(len(site.points))
        return
    for k, (array, rows) in enumerate(zip(site.arrays, _slices(site.arrays), strict=True)):
        yield _Site(f"{site.name}, array {k}", (array,), site.points[rows]), rows


def _radiated(site: _Site, beams: dict[str, Tensor]) -> dict[str, Tensor]:
    """Scale each beam that is in use to an energy of 1, and apply the arrays' coupling."""
    energies = {name: w.abs().square().sum() for name, w in beams.items()}
    least = _UNUSED * max(energies.values())
    used = {name: w / energies[name].sqrt() for name, w in beams.items() if energies[name] > least}
    for array, rows in zip(site.arrays, _slices(site.arrays), strict=True):
        if coupling := coupling_of(array):
            root = decoupling(coupling, site.points[rows])
            for weights in used.values():
                weights[rows] = root @ weights[rows]
    return used


def _paths(row: Work, users: list[str], user: int | None) -> dict[str, tuple[Tensor, Tensor]]:
    if not row.offers.plane_waves:
        return {}
    waves = row.waves
    cosines, amplitudes = (
        (waves.arrival if user is None else waves.departure)[0],
        waves.gain[0].abs(),
    )
    shown = range(len(users)) if user is None else [user]
    return {
        users[u]: (cosines[u][amplitudes[u] > 0], amplitudes[u][amplitudes[u] > 0]) for u in shown
    }
