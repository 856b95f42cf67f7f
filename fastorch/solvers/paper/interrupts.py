"""Getting Ctrl-C back from SCS.

SCS puts in its own handler while it works. A signal during its iterations ends only that solve,
with an error; one during its set-up, or its last few iterations, is dropped without a trace.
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
    """The result of `work`, with Ctrl-C going to Python's handler. If that returns, start again."""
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
    """Linux offers a signal to the main thread first, and no handler runs if that awaits it."""
    outcome: Future[Result] = Future()
    main, done = threading.get_ident(), signal.SIGURG  # ignored if it comes too late
    awaited = {signal.SIGINT, done}

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            # diffcp leaves its thread pool open, and collected in a cycle that prints a traceback.
            traceback.clear_frames(error.__traceback__)
            outcome.set_exception(error)
        signal.pthread_kill(main, done)

    heard: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    worker = threading.Thread(target=run)
    try:
        worker.start()
        while not (heard or outcome.done()):
            if signal.sigwaitinfo(awaited).si_signo == signal.SIGINT:
                heard.append(signal.SIGINT)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        if worker.ident and not outcome.done():
            _stop(outcome)
        signal.signal(signal.SIGINT, handler)
    return None if heard else outcome


def _stop(outcome: Future[Result]) -> None:
    """Interrupt each solve that is left of a batch. SCS prints a line about every one."""
    with redirect_stdout(io.StringIO()):
        while wait([outcome], 0.001).not_done:
            signal.raise_signal(signal.SIGINT)
