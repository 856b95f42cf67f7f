"""Saying when pilots cannot support an answer."""

import numpy as np
from scipy.special import gammainccinv

from fastorch.errors import warn
from fastorch.estimation.frame import Frame, Numbers
from fastorch.estimation.probes import warn_if_ambiguous
from fastorch.estimation.pursuit import Fit, noise_floor

_CHANCE = 0.005
"""How often pure noise passes each of the two tests of a signal."""
_UNEXPLAINED = 1e-9
"""The chance of a residual so large that it is not taken for noise."""


def warn_of_doubts(frame: Frame, outcome: str) -> None:
    """Of ambiguous probes, and of users who show neither more energy than noise nor a peak."""
    warn_if_ambiguous(frame.pilots._points)
    energy = (frame.snr + 1) * frame.size
    quiet = np.flatnonzero(energy < gammainccinv(frame.size, _CHANCE))
    floor = noise_floor(frame, _CHANCE) * frame.size
    silent = [
        row
        for rows in np.split(quiet, range(frame.chunk, len(quiet), frame.chunk))
        for row in rows[frame.matches(frame.rows[rows]).max(-1) < floor]
    ]
    if silent:
        warn(f"the pilots of {_name(frame, silent)} cannot be told from noise; {outcome}")


def warn_if_unexplained(frame: Frame, fit: Fit) -> None:
    """For a fit that was free to choose its number of paths."""
    left = np.sum(abs(fit.residual) ** 2, (1, 2))
    if len(rows := np.flatnonzero(left > gammainccinv(frame.size, _UNEXPLAINED))):
        warn(
            f"{fit.counts[rows].max()} paths do not explain the pilots of {_name(frame, rows)}; "
            "check that snr_db is not too high, and that probes and base_station are right"
        )


def _name(frame: Frame, rows: Numbers | list[int]) -> str:
    sample, user = divmod(int(rows[0]), frame.pilots.measured.shape[-3])
    first = f"user {user}" + f" in sample {sample}" * frame.pilots.batched
    return first if len(rows) == 1 else f"{len(rows)} of {len(frame.rows)} users (first: {first})"
