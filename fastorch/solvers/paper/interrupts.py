"""Making Ctrl-C work while SCS runs.

SCS installs its own signal handler while it works. A signal during its iterations ends only that
solve, with an error. A signal during its set-up or its last few iterations is silently dropped.
"""

import io
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import redirect_stdout
from typing import TypeVar

Result = TypeVar("Result")


def interruptibly(
    work: Callable[[], Result], was_interrupted: Callable[[Exception], bool]
) -> Result:
    """Run `work` with Ctrl-C going to Python's handler. If the handler returns, start again."""
    listen = (
        sys.platform == "linux"
        and threading.current_thread() is threading.main_thread()
        and callable(signal.getsignal(signal.SIGINT))
    )
    while True:
        try:
            if not listen:
                return work()
            if finished := _run_unless_interrupted(work):
                return finished.result()
        except Exception as error:
            if not was_interrupted(error):
                raise
        signal.raise_signal(signal.SIGINT)


def _run_unless_interrupted(work: Callable[[], Result]) -> Future[Result] | None:
    """Run `work` in a thread, and return its future, or None after Ctrl-C.

    Linux offers a signal to the main thread first, and runs no handler if that thread waits for it.
    """
    outcome: Future[Result] = Future()
    main, done = threading.get_ident(), signal.SIGURG  # ignored if it comes too late
    awaited = {signal.SIGINT, done}

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            # diffcp leaves its thread pool open, and the pool prints a traceback if it is collected
            # as part of a reference cycle.
            traceback.clear_frames(error.__traceback__)
            outcome.set_exception(error)
        signal.pthread_kill(main, done)

    received: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    worker = threading.Thread(target=run)
    try:
        worker.start()
        while not (received or outcome.done()):
            if signal.sigwaitinfo(awaited).si_signo == signal.SIGINT:
                received.append(signal.SIGINT)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        if worker.ident and not outcome.done():
            _stop(outcome)
        signal.signal(signal.SIGINT, handler)
    return None if received else outcome


def _stop(outcome: Future[Result]) -> None:
    """Interrupt each remaining solve of a batch, and hide the line that SCS prints for each."""
    with redirect_stdout(io.StringIO()):
        while wait([outcome], 0.001).not_done:
            signal.raise_signal(signal.SIGINT)
