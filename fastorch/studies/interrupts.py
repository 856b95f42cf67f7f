"""Keeping Ctrl-C from being taken for a method's failure.

A solver may catch the interrupt, or a compiler turn it into an error of its own. The study would
then carry on, and store that draw as failed.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SEEN = threading.Event()


@contextmanager
def remembering_interrupts() -> Iterator[None]:
    """Within this, `raise_if_interrupted` knows of any Ctrl-C, whoever caught it."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return

    def remember(*arguments: Any) -> None:
        try:
            previous(*arguments)
        except KeyboardInterrupt:
            _SEEN.set()
            raise

    signal.signal(signal.SIGINT, remember)
    try:
        yield
    except Exception:
        raise_if_interrupted()
        raise
    else:
        raise_if_interrupted()
    finally:
        signal.signal(signal.SIGINT, previous)
        _SEEN.clear()


def raise_if_interrupted() -> None:
    if _SEEN.is_set():
        raise KeyboardInterrupt
