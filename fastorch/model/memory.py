"""Estimates of the memory that one sample needs, from which work is split into chunks."""

from fastorch.channels.link import channel_bytes, data_entries
from fastorch.model.work import Work


def capacity_bytes(problem: Work) -> int:
    """Estimate the bytes of the largest array that the capacities of one sample's members need."""
    return channel_bytes(problem, whole=False)


def scene_bytes(problem: Work) -> int:
    """Estimate the bytes of the largest array that one sample's score and transmission need."""
    entries = data_entries(problem) + sum(variable.size for variable in problem.variables.values())
    widest = max(len(problem.users), problem.base_station.antennas)
    whole = not problem.uplink_capacity or problem.joint
    return channel_bytes(problem, whole) + 16 * problem.members.count * entries * widest
