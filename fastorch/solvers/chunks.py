"""Running a method on a batch, piece by piece, and showing how far it has come.

Torch's rounding depends on the batch, so the pieces never follow the clock: the same seed must give
the same numbers on a busy machine. Only the kernels' spans within a piece do.
"""

from typing import Any

from fastorch import limits
from fastorch.model.memory import scene_bytes
from fastorch.model.work import Work
from fastorch.solvers import placement as placements
from fastorch.solvers import registry
from fastorch.solvers.display.progress_bars import showing
from fastorch.solvers.placement import Placement


def run_in_chunks(problem: Work, method: str, options: dict[str, Any], progress: bool) -> Placement:
    entry = registry.METHODS[method]
    solver, step = entry.load(), len(problem)
    if entry.chunk is not None:
        most = -(-entry.chunk // (problem.members.count if entry.by_member else 1))
        step = min(most, limits.chunk_size(scene_bytes(problem)))
    if len(problem) <= step and not progress:
        return solver(problem, **options)
    start, parts = options.get("start"), []
    with showing(progress, len(problem), desc=method, unit="channel", delay=1, leave=False) as done:
        if len(problem) <= step:
            return solver(problem, **options)
        for rows, part in problem.chunks(step):
            own = options if start is None else options | {"start": start[rows]}
            parts.append(solver(part, **own))
            done(len(part))
    return placements.join(parts)
