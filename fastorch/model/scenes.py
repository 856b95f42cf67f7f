"""What an objective and the constraints see of a problem at given layouts."""

from torch import Tensor

from fastorch.calls import RESERVED, Callee
from fastorch.channels.capabilities import named_data
from fastorch.channels.link import channel_matrix, names_by_member
from fastorch.geometry.arrays import spread_points
from fastorch.geometry.ends import as_positions
from fastorch.model.work import Work
from fastorch.objectives.base import Scene
from fastorch.objectives.constraints import slack_of


def needs_places(problem: Work) -> bool:
    """Whether the objective or a constraint may read the positions, the data or the variables."""
    return problem.goal.raw or bool(problem._constraints)


def declares_interchangeable(problem: Work) -> bool:
    """Whether the channel and the objective declare that the antennas' order does not matter."""
    declared = problem.offers.local or problem.offers.plane_waves
    return declared and problem.goal.interchangeable_antennas and not problem._constraints


def scene_at(
    flat: Work, users: Tensor, station: Tensor | None, channel: Tensor | None = None
) -> Scene:
    """Return a flat problem's scene at the points `users` `[B, U, N, 2]` and `station` `[B, M, 2]`.

    `station` is None for a fixed base station. `channel` is computed unless it is given.
    """
    channel = channel_matrix(flat, users, station) if channel is None else channel
    if not needs_places(flat):
        return Scene(channel, flat.power, flat.mask, flat.downlink)
    if station is None:
        station = spread_points(flat.base_station).to(users).expand(len(users), -1, -1)
    places, given = as_positions(flat, users, station), named_data(flat.paths) | flat._given
    return Scene(channel, flat.power, flat.mask, flat.downlink, places, given)


def slack_by_name(problem: Work, scene: Scene) -> dict[str, Tensor]:
    """Each constraint's value in the scene, `[R]` or `[R, K]`."""
    return {name: slack_of(function, scene) for name, function in problem._constraints.items()}


def names_read_by(problem: Work, constraint: Callee) -> set[str] | None:
    """The values that a constraint reads, or None if it needs the channel or one of its members."""
    channel_data = named_data(problem.flat.paths)
    names = set(constraint.arguments([*RESERVED, *channel_data, *problem._given]).values())
    by_member = {*channel_data, *names_by_member(problem)} if problem.members.is_ensemble else set()
    return None if names & {"channel", *by_member} else names


def slack_without_channel(
    problem: Work, constraint: Callee, points: Tensor, samples: Tensor
) -> Tensor:
    """A constraint's value at layouts `[R, A, 2]`, if it has `names_read_by`. No G is computed."""
    users, station = problem.layout.ends(points)
    if station is None:
        station = spread_points(problem.base_station).to(users).expand(len(users), -1, -1)
    data = problem._given | ({} if problem.members.is_ensemble else named_data(problem.paths))
    given = {name: t[samples] for name, t in data.items() if constraint.names(name)}
    power, places = problem.power[samples], as_positions(problem, users, station)
    return slack_of(constraint, Scene(power[:, :0], power, problem.mask, False, places, given))
