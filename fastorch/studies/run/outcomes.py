"""What a method achieved on a range of draws."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.studies.analysis.means import pieces

STATUSES = ("ok", "unconverged", "infeasible", "error", "not run")
OK, UNCONVERGED, INFEASIBLE, ERROR, NOT_RUN = range(5)
DETAILS = ("rates", "positions", "bs_positions")
HISTORY = "history"
"""The detail `[D, T]` that methods record only if asked. Its length differs between outcomes."""
NAMED = ("variables", "slack")
"""The details that have an array for each name, such as "variables.phases"."""
_MOST_MESSAGES = 3
"""The most messages kept for a method, so that one that always fails does not bury the others'."""


def first_messages(messages: Iterable[str]) -> list[str]:
    """Return the first few distinct messages."""
    return list(dict.fromkeys(messages))[:_MOST_MESSAGES]


def tally(status: NDArray[np.int8]) -> list[int]:
    """Count the draws `[..., D]` that have each of the `STATUSES`."""
    return [
        sum(int(np.count_nonzero(part == code)) for part in pieces(status.T))
        for code in range(len(STATUSES))
    ]


def lengthened(history: NDArray[Any], steps: int) -> NDArray[Any]:
    """Return histories `[D, T]` with `steps` entries each, by repeating their last values."""
    return np.pad(history, [(0, 0), (0, steps - history.shape[1])], "edge")


@dataclass(frozen=True)
class Outcome:
    """One method's values and statuses, each `[D]`, with its time and its messages."""

    capacity: NDArray[np.float64]
    """The objective's value; NaN where the method failed."""
    status: NDArray[np.int8]
    seconds: float
    messages: list[str]
    details: dict[str, NDArray[Any]]
    """Those of `DETAILS`, `HISTORY` and `NAMED` that were asked for and exist, each `[D, ...]`."""

    def head(self, count: int) -> "Outcome":
        """Return the first `count` draws, with their share of the time."""
        return Outcome(
            self.capacity[:count],
            self.status[:count],
            self.seconds * (count / len(self.status)),
            self.messages,
            {name: values[:count] for name, values in self.details.items()},
        )

    def then(self, other: "Outcome") -> "Outcome":
        """Join these draws and the next. A part that only raised errors gets NaN for details."""
        details = {}
        for name, like in (self.details | other.details).items():
            parts = [
                part.details.get(name, np.full((len(part.status), *like.shape[1:]), np.nan))
                for part in (self, other)
            ]
            if name == HISTORY:
                parts = [lengthened(part, max(p.shape[1] for p in parts)) for part in parts]
            details[name] = np.concatenate(parts)
        return Outcome(
            np.concatenate([self.capacity, other.capacity]),
            np.concatenate([self.status, other.status]),
            self.seconds + other.seconds,
            first_messages(self.messages + other.messages),
            details,
        )
