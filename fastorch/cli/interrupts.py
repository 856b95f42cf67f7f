"""Ctrl-C that ends a command, wherever it lands."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.05


class _Interrupt(KeyboardInterrupt):
    """Once the plain class has passed through `exec`, Python ends by the signal, caught or not."""


@contextmanager
def insisting_on_interrupts() -> Iterator[None]:
    """After Ctrl-C this ends in KeyboardInterrupt, even if a library made another error of it,
    as imports do, or it was raised in a destructor, where Python only prints it."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    pressed, report = False, sys.unraisablehook
    retries: list[threading.Timer] = []

    def interrupt(*_: Any) -> None:
        nonlocal pressed
        pressed = True
        raise _Interrupt

    def retry(lost: Any) -> None:
        if isinstance(lost.exc_value, KeyboardInterrupt):
            retries.append(threading.Timer(_RETRY_SECONDS, _thread.interrupt_main))
            retries[-1].start()
        elif not pressed:  # half-built objects fail in their destructors
            report(lost)

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = retry
    try:
        yield
    finally:
        for timer in retries:
            timer.cancel()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = report
        if pressed:
            raise _Interrupt
