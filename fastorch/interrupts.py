"""Makes sure that Ctrl-C ends a command or a study, whatever code is running at that moment.

A solver may catch the interrupt, an import or a compiler may turn it into an error of its own, and
in a destructor Python only prints it. A study would then carry on, and store that draw as failed.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.05
"""The delay before a lost interrupt is raised again, so that the destructor has time to return."""
_SEEN = threading.Event()


class _Interrupt(KeyboardInterrupt):
    """The interrupt that this module raises.

    Once a plain `KeyboardInterrupt` has passed through `exec`, Python exits by the signal even if
    the exception is caught. A subclass avoids that.
    """


@contextmanager
def insisting_on_interrupts() -> Iterator[None]:
    """End this block with `KeyboardInterrupt` after a Ctrl-C, even if code inside it caught one."""
    previous, report = signal.getsignal(signal.SIGINT), sys.unraisablehook
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    retries: list[threading.Timer] = []

    def interrupt(*arguments: Any) -> None:
        try:
            previous(*arguments)
        except KeyboardInterrupt:
            _SEEN.set()
        raise_if_interrupted()

    def retry(lost: Any) -> None:
        if isinstance(lost.exc_value, KeyboardInterrupt):
            retries.append(threading.Timer(_RETRY_SECONDS, _thread.interrupt_main))
            retries[-1].start()
        elif not _SEEN.is_set():  # half-built objects fail in their destructors
            report(lost)

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = retry
    try:
        yield
    finally:
        for timer in retries:
            timer.cancel()
        signal.signal(signal.SIGINT, previous)
        sys.unraisablehook = report
        try:
            raise_if_interrupted()
        finally:
            _SEEN.clear()


def raise_if_interrupted() -> None:
    """Within `insisting_on_interrupts`, stop now if a Ctrl-C was swallowed."""
    if _SEEN.is_set():
        raise _Interrupt
