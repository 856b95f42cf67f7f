"""Running a method on a batch chunk by chunk, with a progress bar.

Torch's rounding depends on the batch, so chunk sizes never depend on timing: the same seed must
give the same numbers on a busy machine. Only the kernels' spans within a chunk depend on timing.
"""

from typing import Any

from fastorch import limits
from fastorch.model.memory import scene_bytes
from fastorch.model.work import Work
from fastorch.solvers import placement as placements
from fastorch.solvers import registry
from fastorch.solvers.display.progress_bars import showing
from fastorch.solvers.placement import Placement
from fastorch.solvers.tolerant import despite_failures


def run_in_chunks(problem: Work, method: str, options: dict[str, Any], progress: bool) -> Placement:
    """Run the registered `method` on each chunk of the problem, and join the answers."""
    entry = registry.METHODS[method]
    function, step = entry.load(), len(problem)

    def solver(part: Work, **arguments: Any) -> Placement:
        return despite_failures(part, lambda: function(part, **arguments))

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
            part_options = options if start is None else options | {"start": start[rows]}
            parts.append(solver(part, **part_options))
            done(len(part))
    return placements.join(parts)
