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

_TICK_SECONDS = 1.0
_SEARCH_SHARE = 0.9
"""The search's share of a chunk's work. The rest is refinement, which reports no progress."""


class _Bar:
    """A tqdm bar that is created only once its `delay` has passed. Any thread may move it."""

    def __init__(self, total: int, initial: int = 0, delay: float = 0, **style: Any) -> None:
        self.style = style | {"total": total, "initial": initial, "delay": delay}
        self.finished, self.searched = initial, 0.0
        self.began, self.due = time.time(), time.monotonic() + _TICK_SECONDS
        self.drawn: Any = None
        self.closed, self.lock = False, threading.Lock()
        # Jupyter tells from the context which cell a thread's output belongs to.
        self.context = contextvars.copy_context()

    def move(self, count: int = 0, channels: float = 0.0) -> None:
        """Record `count` finished samples, or `channels` searched within the current chunk."""
        with self.lock:
            self.finished += count
            self.searched = 0.0 if count else self.searched + channels
            if self.closed or (self.drawn is None and not self._appears()):
                return
            ahead = min(self.finished + int(_SEARCH_SHARE * self.searched), self.drawn.total - 1)
            self.drawn.update(max(ahead, self.finished) - self.drawn.n)

    def _appears(self) -> bool:
        if self.style["delay"] and time.time() < self.began + self.style["delay"]:
            return False
        self.drawn = tqdm(miniters=0, smoothing=0, **self.style)
        self.drawn.start_t = self.drawn.last_print_t = self.began
        return True

    def close(self) -> None:
        with self.lock:
            self.closed = True
            if self.drawn is not None:
                self.drawn.close()


@cache
def _open_bars(process: int) -> set[_Bar]:
    """The set of a process's open bars, whose clocks one background thread keeps running.

    The thread is shared because starting one takes as long as a quick solve. A forked process
    inherits no threads, so the cache is keyed by process.
    """
    bars: set[_Bar] = set()

    def tick() -> None:
        while True:  # no bar that opens during a sleep is due before its end
            soonest = min(
                (bar.due - time.monotonic() for bar in bars.copy()), default=_TICK_SECONDS
            )
            time.sleep(max(soonest, 0))
            for bar in bars.copy():
                if bar.due <= (now := time.monotonic()):
                    bar.due = now + _TICK_SECONDS
                    bar.context.run(bar.move)

    threading.Thread(target=tick, name="fastorch-bars", daemon=True).start()
    return bars


@contextmanager
def showing(shown: bool, total: int, **style: Any) -> Iterator[Callable[[int], None]]:
    """Show a bar with tqdm's options `style`. Yield the function to call with each chunk's size.

    Between those calls, searches move the bar. Its clock runs even if a method reports nothing.
    """
    if not shown:
        yield lambda count: None
        return
    bar, bars = _Bar(total, **style), _open_bars(os.getpid())
    try:
        bars.add(bar)
        bar.move()
        with listening(lambda channels: bar.move(0, channels)):
            yield bar.move
    finally:
        bars.discard(bar)
        bar.close()
