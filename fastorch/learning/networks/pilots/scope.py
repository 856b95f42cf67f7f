"""Checks which problems the pilot predictor covers, and measures what it depends on."""

import numpy as np

from fastorch.errors import NotApplicableError
from fastorch.estimation.frame import NormalisedPilots
from fastorch.estimation.pilots import Pilots
from fastorch.geometry.arrays import FluidArray, Region, coupling_of
from fastorch.learning.ranges import ARRAY_QUANTITIES, Ranges, ranges_of
from fastorch.model.work import Work

INSTEAD = "solve on estimate_paths(pilots, draws=32)"
"""The alternative that errors and warnings suggest."""
QUANTITIES = (
    *ARRAY_QUANTITIES,
    "probes",
    "probes' span over size",
    "pilot SNR in dB, as measured",
    "snr_db with path gains",
)
"""The quantities whose trained ranges a `PilotPredictor` records."""


def pilot_lines(problem: Work, pilots: Pilots) -> list[Region]:
    """Return each user's line. Raise `NotApplicableError` if the predictor does not apply."""
    lines = [Region.of(a) for a in problem.users if isinstance(a, FluidArray) and not a.planar]
    needs = {
        "a FluidArray on a line for every user": len(lines) < len(problem.users),
        "a size, and not places": any(line.places for line in lines),
        "probes along the users' line": pilots._points[:, 1].any(),
        "antennas without coupling": any(map(coupling_of, problem.users)),
        "the sum capacity of an uplink as its objective": not problem.uplink_capacity,
    }
    for need, unmet in needs.items():
        if unmet:
            raise NotApplicableError(f"the pilot predictor needs {need}; {INSTEAD} instead")
    return lines


def users_by_line(lines: list[Region]) -> dict[Region, list[int]]:
    """Return each distinct line with the indices of its users, whom the network takes together."""
    return {line: [user for user, other in enumerate(lines) if other == line] for line in lines}


def measure_pilots(problem: Work, frame: NormalisedPilots) -> Ranges:
    """Return the ranges of `QUANTITIES`. SNRs include the gains, and are medians against noise."""
    lines, along = pilot_lines(problem, frame.pilots), frame.pilots._points[:, 0]
    received = problem.power.flatten().numpy(force=True) * frame.noise**2 * frame.power
    others = {
        "probes": [len(along)],
        "probes' span over size": [np.ptp(along) / max(line.extent[0], 1e-6) for line in lines],
        "pilot SNR in dB, as measured": [10 * np.log10(max(np.median(frame.snr), 1e-3))],
        "snr_db with path gains": [10 * np.log10(np.median(received))],
    }
    rounded = {name: [round(float(v), 2) for v in values] for name, values in others.items()}
    return ranges_of(lines, problem.base_station.antennas, rounded)
