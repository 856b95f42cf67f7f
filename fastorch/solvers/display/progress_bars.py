"""A progress bar that costs next to nothing until the work has taken long enough to show it."""

import contextvars
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from tqdm import tqdm

from fastorch.kernels.progress import listening

_BEAT_SECONDS = 1.0
_SEARCH_SHARE = 0.9
"""Of a piece's work. The rest is the refinement's, which says nothing until it is done."""


class _Bar:
    def __init__(self, total: int, initial: int = 0, delay: float = 0, **look: Any) -> None:
        self.look = look | {"total": total, "initial": initial, "delay": delay}
        self.finished, self.searched = initial, 0.0
        self.began, self.due = time.time(), time.monotonic() + _BEAT_SECONDS
        self.drawn: Any = None
        self.closed, self.turn = False, threading.Lock()
        # Jupyter tells from the context which cell a thread's output belongs to.
        self.context = contextvars.copy_context()

    def move(self, count: int = 0, channels: float = 0.0) -> None:
        with self.turn:
            self.finished += count
            self.searched = 0.0 if count else self.searched + channels
            if self.closed or (self.drawn is None and not self._appears()):
                return
            ahead = min(self.finished + int(_SEARCH_SHARE * self.searched), self.drawn.total - 1)
            self.drawn.update(max(ahead, self.finished) - self.drawn.n)

    def _appears(self) -> bool:
        if self.look["delay"] and time.time() < self.began + self.look["delay"]:
            return False
        self.drawn = tqdm(miniters=0, smoothing=0, **self.look)
        self.drawn.start_t = self.drawn.last_print_t = self.began
        return True

    def close(self) -> None:
        with self.turn:
            self.closed = True
            if self.drawn is not None:
                self.drawn.close()


@cache
def _open_bars(process: int) -> set[_Bar]:
    """One thread keeps their clocks running, since starting one takes as long as a quick solve.

    A forked process inherits no threads, so each process has its own.
    """
    bars: set[_Bar] = set()

    def beat() -> None:
        while True:  # no bar that opens during a sleep is due before its end
            soonest = min(
                (bar.due - time.monotonic() for bar in bars.copy()), default=_BEAT_SECONDS
            )
            time.sleep(max(soonest, 0))
            for bar in bars.copy():
                if bar.due <= (now := time.monotonic()):
                    bar.due = now + _BEAT_SECONDS
                    bar.context.run(bar.move)

    threading.Thread(target=beat, name="fastorch-bars", daemon=True).start()
    return bars


@contextmanager
def showing(shown: bool, total: int, **look: Any) -> Iterator[Callable[[int], None]]:
    """A bar with tqdm's `look`, and the function to call with the size of each piece that is done.

    In between, searches move the bar. Its clock runs even beside a method that never speaks.
    """
    if not shown:
        yield lambda count: None
        return
    bar, bars = _Bar(total, **look), _open_bars(os.getpid())
    try:
        bars.add(bar)
        bar.move()
        with listening(lambda channels: bar.move(0, channels)):
            yield bar.move
    finally:
        bars.discard(bar)
        bar.close()
