"""How often a draw, or a user, misses a threshold, with intervals that hold for rare events."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import betaincinv

from fastorch.errors import check_choice, check_number, warn
from fastorch.studies.analysis.findings import Findings
from fastorch.studies.analysis.means import pieces
from fastorch.studies.run.outcomes import ERROR, INFEASIBLE, OK, UNCONVERGED, tally

_USER_UNITS = {"rate": "bit/s/Hz", "sinr_db": "dB"}


class Threshold(NamedTuple):
    """The thresholds of an outage, and what they apply to: "value", "rate" or "sinr_db"."""

    levels: list[float]
    on: str

    @property
    def by_user(self) -> bool:
        """Whether the thresholds apply to each user, and not to the objective's value."""
        return self.on != "value"

    def unit_at(self, results: Findings, point: list[Any]) -> str:
        """Return the thresholds' unit at a point."""
        return _USER_UNITS.get(self.on) or results.unit_at(point)


class Outage(NamedTuple):
    """A probability, and the ends of its 95% interval."""

    probability: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]


def read_threshold(threshold: Any, on: Any) -> Threshold:
    """Check the keys `threshold`, a number or a list, and `threshold_on`."""
    check_choice("threshold_on", on, ["value", *_USER_UNITS])
    given = threshold.tolist() if hasattr(threshold, "tolist") else threshold
    listed = given if isinstance(given, list | tuple | range) else [given]
    levels = [check_number("threshold", level) for level in listed]
    if not levels or len(set(levels)) < len(levels):
        raise ValueError(f"threshold must list at least one value, and each once, not {given!r}")
    return Threshold(levels, on)


def rates_note(results: Findings) -> str:
    """Say so if any method's kept rates are not those of its own transmission; else empty."""
    if not (methods := results.provenance.get("capacity_rates")):
        return ""
    return (
        f"the objective of {', '.join(map(repr, methods))} gives no rates, so the kept rates and "
        "their outages are those of the sum capacity at the same positions, which is another "
        "transmission; give your own function as rates= of Maximise or Minimise, or as the key "
        "rates"
    )


def warn_of_capacity_rates(results: Findings) -> None:
    """Give `rates_note` as a warning, if there is one."""
    if note := rates_note(results):
        warn(note)


def clopper_pearson(events: ArrayLike, trials: ArrayLike) -> Outage:
    """Return events / trials with its Clopper-Pearson 95% interval. Events may be fractional."""
    hits, misses = np.asarray(events, float), np.subtract(trials, events, dtype=float)
    low = np.where(hits == 0, 0, betaincinv(hits, misses + 1, 0.025))
    high = np.where(misses == 0, 1, betaincinv(hits + 1, misses, 0.975))
    return Outage(hits / (hits + misses), low, high)


def count_below(values: NDArray[Any], levels: ArrayLike, sign: int, side: Any = "left") -> Any:
    """Count the values worse than each level, or with `side` "right" no better. NaN is left out."""
    targets = sign * np.asarray(levels)
    return sum(np.sort(sign * part, None).searchsorted(targets, side) for part in pieces(values))


def outage(results: Findings, threshold: Threshold) -> Outage:
    """Return the outage `[P, M, T]` at each point, method and threshold. Failed draws count.

    The trials are the draws, also for users' outages, since one draw's users may fail together. A
    draw then counts by the share of its users, which varies no more than a single event does.
    """
    events = np.empty((*results.seconds.shape, len(threshold.levels)))
    trials = np.empty((*results.seconds.shape, 1))
    for p, m in np.ndindex(results.seconds.shape):
        found = tally(results.status[p, m])
        solved, failed = found[OK] + found[UNCONVERGED], found[INFEASIBLE] + found[ERROR]
        events[p, m], trials[p, m] = failed, solved + failed
        if not threshold.by_user:
            events[p, m] += count_below(results.capacity[p, m], threshold.levels, results.signs[p])
        elif results.methods[m] in results.bounds:
            events[p, m] = math.nan
        elif solved:
            events[p, m] += _users_below(results, p, m, threshold, solved)
    return clopper_pearson(events, trials)


def _users_below(results: Findings, p: int, m: int, threshold: Threshold, solved: int) -> Any:
    """The sum over the solved draws of the share of their users below each level."""
    if results.rates is None:
        raise ValueError(
            f'threshold_on "{threshold.on}" needs each user\'s rates; run the study with '
            'keep = "rates"'
        )
    levels = np.array(threshold.levels)
    if threshold.on == "sinr_db":
        levels = np.logaddexp2(0, levels * math.log2(10) / 10)
    below = count_below(results.rates[p, m], [*levels, math.inf], 1)
    return below[:-1] / (below[-1] // solved)  # columns past the point's own users are NaN


def outage_rows(results: Findings, threshold: Threshold) -> Iterator[tuple[Any, ...]]:
    """Yield rows of point, method, level, unit, probability, and the interval's two ends.

    Bounds have no rows for a threshold on each user.
    """
    found = np.stack(outage(results, threshold), -1)
    for p, m, t in np.ndindex(found.shape[:3]):
        point, numbers = results.points[p], found[p, m, t].tolist()
        if not math.isnan(numbers[0]):
            unit = threshold.unit_at(results, point)
            yield point, results.methods[m], threshold.levels[t], unit, *numbers
