"""Word from a search that is under way, for whoever shows its progress."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

Listener = Callable[[float], object]


class _Own(threading.local):
    listener: Listener | None = None


_OWN = _Own()


def advance(channels: float) -> None:
    """Say that this thread's search has done the work of so many more channels."""
    if _OWN.listener:
        _OWN.listener(channels)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    before, _OWN.listener = _OWN.listener, listener
    try:
        yield
    finally:
        _OWN.listener = before


def counting_as(share: float) -> AbstractContextManager[None]:
    """Within this, a channel's search is only that share of its work."""
    outer = _OWN.listener
    return listening(outer and (lambda channels: outer(share * channels)))
