"""Letting a search go on where the user's function fails at some of its trial points.

Outside `tolerating`, any failure is an error. Within it, the rows that fail become NaN, and the
scorer discards those points. A function that has not yet worked on any row still raises its error.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import torch
from torch import Tensor

_FIRST_TRIES = 16
"""How many single rows of a function that has never worked are tried before it is given up."""


class FunctionFailure(ValueError):
    """The user's function raised an error, or returned NaN or infinity."""


@dataclass
class Failures:
    """What has failed and what has worked within one `tolerating` block."""

    causes: dict[str, str] = field(default_factory=dict)
    """The first cause of a failure, for each function as messages name it."""
    examples: dict[str, Tensor] = field(default_factory=dict)
    """An empty batch of each function's results, which tells their shape and dtype."""
    worked: set[str] = field(default_factory=set)
    """The functions that have given a finite result on some row."""

    def by_rows(self, subject: str, call: Callable[[slice], Tensor], count: int) -> Tensor:
        """The results of `call` on `count` rows, with NaN in each row on which it raises."""
        try:
            value = call(slice(count))
        except FunctionFailure as error:
            self.causes.setdefault(
                subject, str(error).removeprefix(subject).partition(" (given")[0]
            )
            if subject not in self.examples:
                self._find_example(subject, call, count, error)
            return self._halved(subject, call, 0, count)
        self.examples.setdefault(subject, value.detach()[:0] if value.ndim else value)
        return value

    def _find_example(
        self, subject: str, call: Callable[[slice], Tensor], count: int, error: Exception
    ) -> None:
        for row in range(0, count, max(count // _FIRST_TRIES, 1)):
            try:
                self.examples[subject] = call(slice(row, row + 1)).detach()[:0]
                return
            except (FunctionFailure, IndexError):
                continue
        raise error

    def _halved(
        self, subject: str, call: Callable[[slice], Tensor], first: int, end: int
    ) -> Tensor:
        """The results for rows on which `call` is known to raise, found by bisection."""
        if end - first == 1:
            example = self.examples[subject]
            return example.new_full((1, *example.shape[1:]), math.nan)
        middle, parts = (first + end) // 2, []
        for low, high in ((first, middle), (middle, end)):
            try:
                parts.append(call(slice(low, high)))
            except FunctionFailure:
                parts.append(self._halved(subject, call, low, high))
        return torch.cat(parts)


_ACTIVE: ContextVar[Failures | None] = ContextVar("failures", default=None)


def active_failures() -> Failures | None:
    """The record of the enclosing `tolerating` block, or None outside any."""
    return _ACTIVE.get()


@contextmanager
def tolerating() -> Iterator[Failures]:
    """Within this block, failures of the user's functions are recorded, and are not errors."""
    token = _ACTIVE.set(failures := Failures())
    try:
        yield failures
    finally:
        _ACTIVE.reset(token)
