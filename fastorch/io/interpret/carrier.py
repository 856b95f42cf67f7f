"""The carrier's phase exp(−j2πfτ), which must be in each gain exactly once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.io.reading.options import LEAST_HZ, check_frequency, option
from fastorch.io.reading.source import Source

Phase = Callable[[float, NDArray[Any]], NDArray[Any]]
_WORDS = {
    "included": "the phases hold the carrier's, so none is added",
    "missing": "the phases lack the carrier's, so it is added",
    "conjugate": "the phases hold the carrier's with a plus sign, so they are negated",
}
_DEVIATIONS = 4.5
"""The standard deviations by which a score must exceed that of uniform phases, 0 ± 1/√(2·paths)."""
FEW_PATHS = 20
"""The number of paths below which the phases may fail to show that they lack the carrier phase."""
_MAX_PATHS = 2000
"""How many paths are enough for the test. A scenario may have millions."""
_PRIOR_BONUS = 0.05
"""What is added to the score of the format's usual state, so that it wins where several fit."""


def exact_phase(frequency: float, delay: NDArray[Any]) -> NDArray[Any]:
    """Return exp(−j2πfτ), for a frequency in Hz and delays in seconds."""
    return np.exp(-2j * np.pi * frequency * delay)


@dataclass(frozen=True)
class Carrier:
    """What a source says about whether its phases include the carrier phase."""

    state: str
    """One of the `carrier` option's choices."""
    reason: str
    """Why `state` is assumed, for messages."""
    certain: bool = True
    """False if `state` is only the usual case, which a test of the phases may overrule."""
    warn_below: float = 0
    """If the test is inconclusive on fewer paths than this, a warning says what was assumed."""
    frequency: float | None = None
    phase: Phase = exact_phase


def apply_carrier(
    source: Source,
    carrier: Carrier,
    gain: NDArray[Any],
    delay: NDArray[Any],
    all_users: Sequence[NDArray[Any]],
) -> tuple[NDArray[Any], float | None]:
    """Return the gains with the carrier phase included, and the frequency in Hz if it is known.

    `all_users` has the gains and delays of all the source's users. The phases are tested on those
    if the selected users have too few paths.
    """
    state, reason = carrier.state, carrier.reason
    frequency, live = _frequency(source, carrier), gain != 0
    if source.drew_phases:  # uniform phases stay uniform, with or without the carrier phase
        return gain, frequency
    if source.options.carrier:
        state, reason = source.options.carrier, "as given"
    elif not carrier.certain:
        evidence = gain[live], delay[live]
        if (count := len(np.unique(evidence[1][:_MAX_PATHS]))) < FEW_PATHS:
            valid = (all_users[0] != 0) & np.isfinite(all_users[0]) & np.isfinite(all_users[1])
            evidence = all_users[0][valid], all_users[1][valid]
            if len(evidence[0]) > max(_MAX_PATHS, live.sum()):
                evidence = evidence[0][:_MAX_PATHS], evidence[1][:_MAX_PATHS]
            count = len(np.unique(evidence[1]))
        # One path's phase is common to its whole link, and changes no rate.
        matters = state == "conjugate" or (live.sum(-1) > 1).any()
        if inferred := _infer_state(*evidence, frequency, carrier):
            state, reason = inferred, "as the phases themselves show"
        elif matters and count < carrier.warn_below and (frequency or state != "missing"):
            other = "missing" if state == "included" else "included"
            few = ", and its paths are too few to show it" * (1 < count < FEW_PATHS)
            source.warn(
                f"it does not say whether its phases hold the carrier phase{few}; it is taken that "
                f"{_WORDS[state]} ({reason}); give {option('carrier', other)}, or {state}"
            )
    if state == "missing" and frequency is None:
        source.warn(
            f"the phases are used as they are, but lack the carrier phase ({reason}); give "
            f"{option('frequency')} to add it, or {option('carrier', 'included')}"
        )
        return gain, None
    source.assume(f"{_WORDS[state]} ({reason})")
    if state == "missing" and frequency:
        gain = gain * carrier.phase(frequency, delay)
    return gain.conj() if state == "conjugate" else gain, frequency


def _frequency(source: Source, carrier: Carrier) -> float | None:
    """Return the carrier frequency in Hz: the user's option, or else what the source states."""
    given, stated = source.options.frequency, carrier.frequency
    if given is None:
        unused = source.options.carrier in ("included", "conjugate") and (stated or 0) < LEAST_HZ
        return None if stated is None or unused else check_frequency(stated)
    given = check_frequency(given)
    if stated and stated > LEAST_HZ and not math.isclose(given, stated, rel_tol=1e-6):
        source.warn(f"it was traced at {stated:g} Hz, but {option('frequency')} is {given:g}")
    return given


def _infer_state(
    gain: NDArray[Any], delay: NDArray[Any], frequency: float | None, carrier: Carrier
) -> str | None:
    """Return the state that the phases themselves show, or None if they are inconclusive.

    Reflections shift a phase by about 0 or π, while the carrier phase spreads it uniformly. So the
    right state is the one that leaves the gains near the real axis once the carrier phase is
    removed. Uniform phases pass this test a few times in a million.
    """
    delay, first = np.unique(delay, return_index=True)  # a repeated path adds no evidence
    gain, delay = gain[first][delay > 0], delay[delay > 0]
    if len(gain) < 4:
        return None
    without_carrier = {"missing": gain}
    if frequency:
        undo = carrier.phase(frequency, delay).conj()
        without_carrier |= {"included": gain * undo, "conjugate": gain.conj() * undo}
    scores = {
        state: np.cos(2 * np.angle(residual)).mean() for state, residual in without_carrier.items()
    }
    best = max(scores, key=lambda state: scores[state] + _PRIOR_BONUS * (state == carrier.state))
    return best if scores[best] > min(_DEVIATIONS / math.sqrt(2 * len(gain)), 0.999) else None
