"""Report the progress of a running search to whatever displays it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

Listener = Callable[[float], object]
"""A callback that receives each increment of progress, in channels."""


class _ThreadListener(threading.local):
    listener: Listener | None = None


_THREAD = _ThreadListener()


def advance(channels: float) -> None:
    """Report that this thread's search has done the work of `channels` more channels."""
    if _THREAD.listener:
        _THREAD.listener(channels)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send this thread's progress to `listener` within the context; None silences it."""
    previous, _THREAD.listener = _THREAD.listener, listener
    try:
        yield
    finally:
        _THREAD.listener = previous


def counting_as(share: float) -> AbstractContextManager[None]:
    """Return a context in which searching one channel counts as only `share` of a channel."""
    outer = _THREAD.listener
    return listening(outer and (lambda channels: outer(share * channels)))
