"""Running a method on a batch, piece by piece."""

from typing import Any

from tqdm import tqdm

from fastorch import limits
from fastorch.model.work import Work
from fastorch.solvers import placement as placements
from fastorch.solvers import registry
from fastorch.solvers.placement import Placement


def run_in_pieces(problem: Work, method: str, options: dict[str, Any], progress: bool) -> Placement:
    entry = registry.METHODS[method]
    solver = entry.load()
    if entry.chunk is None:
        return solver(problem, **options)
    most = -(-entry.chunk // (problem.members if entry.by_member else 1))
    step = min(most, limits.chunk_size(problem.scene_bytes))
    if len(problem) <= step:
        return solver(problem, **options)
    start, parts = options.get("start"), []
    with tqdm(
        total=len(problem), desc=method, unit="channel", delay=1, leave=False, disable=not progress
    ) as bar:
        for rows, part in problem.chunks(step):
            own = options if start is None else options | {"start": start[rows]}
            parts.append(solver(part, **own))
            bar.update(len(part))
    return placements.join(parts)
