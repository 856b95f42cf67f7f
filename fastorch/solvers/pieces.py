"""Running a method on a batch, piece by piece, and showing how far it has come.

Torch's rounding depends on the batch, so the pieces never follow the clock: the same seed must give
the same numbers on a busy machine. Only the kernels' spans within a piece do.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from fastorch import limits
from fastorch.kernels.progress import listening
from fastorch.model.work import Work
from fastorch.solvers import placement as placements
from fastorch.solvers import registry
from fastorch.solvers.placement import Placement

_BEAT_SECONDS = 1.0
_SEARCH_SHARE = 0.9
"""Of a piece's work. The rest is the refinement's, which says nothing until it is done."""


def run_in_pieces(problem: Work, method: str, options: dict[str, Any], progress: bool) -> Placement:
    entry = registry.METHODS[method]
    solver, step = entry.load(), len(problem)
    if entry.chunk is not None:
        most = -(-entry.chunk // (problem.members if entry.by_member else 1))
        step = min(most, limits.chunk_size(problem.scene_bytes))
    if len(problem) <= step and not progress:
        return solver(problem, **options)
    start, parts = options.get("start"), []
    with showing(progress, len(problem), desc=method, unit="channel", delay=1, leave=False) as done:
        for rows, part in problem.chunks(step):
            own = options if start is None else options | {"start": start[rows]}
            parts.append(solver(part, **own))
            done(len(part))
    return placements.join(parts)


@contextmanager
def showing(shown: bool, total: int, **look: Any) -> Iterator[Callable[[int], None]]:
    """A bar, and the function to call with the size of each piece that is done.

    In between, searches move the bar. Its clock runs even beside a method that never speaks.
    """
    if not shown:
        yield lambda count: None
        return
    with tqdm(total=total, miniters=0, smoothing=0, **look) as bar:
        finished, searched, over, turn = bar.n, 0.0, threading.Event(), threading.Lock()

        def move(count: int, channels: float) -> None:
            nonlocal finished, searched
            with turn:
                finished, searched = finished + count, 0.0 if count else searched + channels
                ahead = min(finished + int(_SEARCH_SHARE * searched), total - 1)
                bar.update(max(ahead, finished) - bar.n)

        def beat() -> None:
            while not over.wait(_BEAT_SECONDS):
                move(0, 0.0)

        beating = threading.Thread(target=beat, daemon=True)
        beating.start()
        try:
            with listening(lambda channels: move(0, channels)):
                yield lambda count: move(count, 0.0)
        finally:
            over.set()
            beating.join()
