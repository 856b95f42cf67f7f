"""What a method achieved on a run of draws."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.studies.analysis.means import pieces

STATUSES = ("ok", "unconverged", "infeasible", "error", "not run")
OK, UNCONVERGED, INFEASIBLE, ERROR, NOT_RUN = range(5)
DETAILS = ("rates", "positions", "bs_positions")
NAMED = ("variables", "slack")
"""Details with an array for each name, such as "variables.phases"."""
_MOST_MESSAGES = 3
"""A method that fails on every draw would otherwise bury the others' messages."""


def first_messages(messages: Iterable[str]) -> list[str]:
    """The first few that differ."""
    return list(dict.fromkeys(messages))[:_MOST_MESSAGES]


def tally(status: NDArray[np.int8]) -> list[int]:
    """How many of the draws `[..., D]` have each status."""
    return [
        sum(int(np.count_nonzero(part == own)) for part in pieces(status.T))
        for own in range(len(STATUSES))
    ]


@dataclass(frozen=True)
class Outcome:
    capacity: NDArray[np.float64]
    """The objective's value; NaN where the method failed."""
    status: NDArray[np.int8]
    seconds: float
    messages: list[str]
    details: dict[str, NDArray[Any]]
    """Those of `DETAILS` and `NAMED` that were asked for and exist, by draw."""

    def head(self, count: int) -> "Outcome":
        """The first draws, with their share of the time."""
        return Outcome(
            self.capacity[:count],
            self.status[:count],
            self.seconds * (count / len(self.status)),
            self.messages,
            {name: values[:count] for name, values in self.details.items()},
        )

    def then(self, other: "Outcome") -> "Outcome":
        """Followed by the next draws. A part that only raised errors has NaN for details."""
        details = {
            name: np.concatenate(
                [
                    part.details.get(name, np.full((len(part.status), *like.shape[1:]), np.nan))
                    for part in (self, other)
                ]
            )
            for name, like in (self.details | other.details).items()
        }
        return Outcome(
            np.concatenate([self.capacity, other.capacity]),
            np.concatenate([self.status, other.status]),
            self.seconds + other.seconds,
            first_messages(self.messages + other.messages),
            details,
        )
