"""Warns when pilots cannot support an answer."""

import numpy as np

from fastorch.errors import warn
from fastorch.estimation.frame import NormalisedPilots, Numbers
from fastorch.estimation.probes import warn_if_ambiguous
from fastorch.estimation.pursuit import Fit, noise_floor

_FALSE_ALARM = 0.005
"""The probability that pure noise passes each of the two tests for a signal."""
_RESIDUAL_FALSE_ALARM = 1e-9
"""The probability that pure noise leaves a residual large enough for a warning."""


def _noise_energy(frame: NormalisedPilots, probability: float) -> float:
    """The energy that pilots of pure noise exceed with this probability."""
    from scipy.special import gammainccinv  # here, so that commands start without SciPy

    return float(gammainccinv(frame.size, probability))


def warn_if_unreliable(frame: NormalisedPilots, outcome: str) -> None:
    """Warn of ambiguous probes, and of users whose pilots cannot be told from noise.

    Such pilots fail both an energy test and a matched-filter test. `outcome` ends that message.
    """
    warn_if_ambiguous(frame.pilots._points)
    energy = (frame.snr + 1) * frame.size
    weak = np.flatnonzero(energy < _noise_energy(frame, _FALSE_ALARM))
    floor = noise_floor(frame, _FALSE_ALARM) * frame.size
    undetected = [
        row
        for rows in np.split(weak, range(frame.chunk, len(weak), frame.chunk))
        for row in rows[frame.matches(frame.rows[rows]).max(-1) < floor]
    ]
    if undetected:
        warn(f"the pilots of {_users(frame, undetected)} cannot be told from noise; {outcome}")


def warn_if_unexplained(frame: NormalisedPilots, fit: Fit) -> None:
    """Warn if a fit that chose its own number of paths leaves more than noise would."""
    residual_energy = np.sum(abs(fit.residual) ** 2, (1, 2))
    if len(rows := np.flatnonzero(residual_energy > _noise_energy(frame, _RESIDUAL_FALSE_ALARM))):
        warn(
            f"{fit.counts[rows].max()} paths do not explain the pilots of {_users(frame, rows)}; "
            "check that snr_db is not too high, and that probes and base_station are right"
        )


def _users(frame: NormalisedPilots, rows: Numbers | list[int]) -> str:
    sample, user = divmod(int(rows[0]), frame.pilots.measured.shape[-3])
    first = f"user {user}" + f" in sample {sample}" * frame.pilots.batched
    return first if len(rows) == 1 else f"{len(rows)} of {len(frame.rows)} users (first: {first})"
