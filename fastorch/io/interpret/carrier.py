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
"""How far a score must stand above that of evenly spread phases, which is 0 ± 1/√(2·paths)."""
FEW_PATHS = 20
"""With fewer, phases that lack the carrier's may fail to show it."""
_PLENTY = 2000
"""More paths would show nothing new, and a scenario may have millions."""
_BENEFIT = 0.05
"""Added to the usual state's score, so that it wins where several fit."""


def exact_phase(frequency: float, delay: NDArray[Any]) -> NDArray[Any]:
    return np.exp(-2j * np.pi * frequency * delay)


@dataclass(frozen=True)
class Carrier:
    """What a source says of its phases."""

    state: str
    """One of the `carrier` option's choices."""
    reason: str
    sure: bool = True
    """False if `state` is only what is usual. The phases may then show otherwise."""
    doubted_below: float = 0
    """If they show nothing, and there are fewer paths than this, a warning says what was taken."""
    frequency: float | None = None
    phase: Phase = exact_phase


def apply_carrier(
    source: Source,
    carrier: Carrier,
    gain: NDArray[Any],
    delay: NDArray[Any],
    whole: Sequence[NDArray[Any]],
) -> tuple[NDArray[Any], float | None]:
    """The gains at the carrier, and its frequency if that is known.

    `whole` has the gains and delays of all the source's users, in case these are too few to judge.
    """
    state, reason = carrier.state, carrier.reason
    frequency, live = _frequency(source, carrier), gain != 0
    if source.drew_phases:  # evenly spread phases stay so, with the carrier's or without
        return gain, frequency
    if source.options.carrier:
        state, reason = source.options.carrier, "as given"
    elif not carrier.sure:
        seen = gain[live], delay[live]
        if (count := len(np.unique(seen[1][:_PLENTY]))) < FEW_PATHS:
            rest = (whole[0] != 0) & np.isfinite(whole[0]) & np.isfinite(whole[1])
            seen = whole[0][rest], whole[1][rest]
            if len(seen[0]) > max(_PLENTY, live.sum()):
                seen = seen[0][:_PLENTY], seen[1][:_PLENTY]
            count = len(np.unique(seen[1]))
        # One path's phase is common to its whole link, and changes no rate.
        matters = state == "conjugate" or (live.sum(-1) > 1).any()
        if shown := _shown(*seen, frequency, carrier):
            state, reason = shown, "as the phases themselves show"
        elif matters and count < carrier.doubted_below and (frequency or state != "missing"):
            other = "missing" if state == "included" else "included"
            few = ", and its paths are too few to show it" * (1 < count < FEW_PATHS)
            source.doubt(
                f"it does not say whether its phases hold the carrier phase{few}; it is taken that "
                f"{_WORDS[state]} ({reason}); give {option('carrier', other)}, or {state}"
            )
    if state == "missing" and frequency is None:
        source.doubt(
            f"the phases are used as they are, but lack the carrier phase ({reason}); give "
            f"{option('frequency')} to add it, or {option('carrier', 'included')}"
        )
        return gain, None
    source.assume(f"{_WORDS[state]} ({reason})")
    if state == "missing" and frequency:
        gain = gain * carrier.phase(frequency, delay)
    return gain.conj() if state == "conjugate" else gain, frequency


def _frequency(source: Source, carrier: Carrier) -> float | None:
    given, own = source.options.frequency, carrier.frequency
    if given is None:
        unused = source.options.carrier in ("included", "conjugate") and (own or 0) < LEAST_HZ
        return None if own is None or unused else check_frequency(own)
    given = check_frequency(given)
    if own and own > LEAST_HZ and not math.isclose(given, own, rel_tol=1e-6):
        source.doubt(f"it was traced at {own:g} Hz, but {option('frequency')} is {given:g}")
    return given


def _shown(
    gain: NDArray[Any], delay: NDArray[Any], frequency: float | None, carrier: Carrier
) -> str | None:
    """The state that the phases prove, if any.

    Reflections turn a phase by about 0 or π, while the carrier spreads it evenly. So a reading that
    leaves the phases near the real axis, once the carrier is taken off, is the right one. Evenly
    spread phases pass the test below a few times in a million.
    """
    delay, first = np.unique(delay, return_index=True)  # a path that recurs is no more evidence
    gain, delay = gain[first][delay > 0], delay[delay > 0]
    if len(gain) < 4:
        return None
    bare = {"missing": gain}
    if frequency:
        undo = carrier.phase(frequency, delay).conj()
        bare |= {"included": gain * undo, "conjugate": gain.conj() * undo}
    scores = {state: np.cos(2 * np.angle(own)).mean() for state, own in bare.items()}
    best = max(scores, key=lambda state: scores[state] + _BENEFIT * (state == carrier.state))
    return best if scores[best] > min(_DEVIATIONS / math.sqrt(2 * len(gain)), 0.999) else None
