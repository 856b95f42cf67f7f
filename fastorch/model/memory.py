"""Estimates of the memory that one sample needs, from which work is split into chunks."""

import math

from fastorch.channels.given import problem_data
from fastorch.channels.link import channel_bytes
from fastorch.model.work import Work


def capacity_bytes(problem: Work) -> int:
    """Estimate the bytes of the largest array that the capacities of one sample's members need."""
    return channel_bytes(problem, whole=False)


def scene_bytes(problem: Work) -> int:
    """Estimate the bytes of the largest array that one sample's score and transmission need."""
    # A variable that is held for each member has the axis S, which is counted below.
    sizes = [
        math.prod(t.shape[1 + (problem.members.is_ensemble and name in problem._by_member) :])
        for name, t in problem_data(problem).items()
    ]
    sizes += [variable.size for variable in problem.variables.values()]
    widest = max(len(problem.users), problem.base_station.antennas)
    whole = not problem.uplink_capacity or problem.joint
    return channel_bytes(problem, whole) + 16 * problem.members.count * sum(sizes) * widest
