"""Chooses a solution's figure, and finds the fixed array that a beam pattern is compared with."""

import torch
from matplotlib.figure import Figure

from fastorch.errors import check_choice, warn
from fastorch.io.files import PathLike
from fastorch.model.scoring.answers import score_answer
from fastorch.model.solution import Answer
from fastorch.model.work import Work
from fastorch.objectives.delivery import Sent
from fastorch.plots.landscape import plot_solution
from fastorch.plots.layout import layout_figure
from fastorch.plots.pattern import pattern_figure
from fastorch.plots.sample import Sample, lacks_code, sample_of
from fastorch.plots.saving import save_figure
from fastorch.plots.style import Look
from fastorch.solvers.auto.engines.general.search import completed
from fastorch.solvers.baselines.holding import baselines_hold_anything
from fastorch.solvers.baselines.simple import half_wave_points
from fastorch.solvers.placement import Placement, split
from fastorch.solvers.registry import FIXED_ARRAYS

KINDS = ("landscape", "pattern", "layout")


@torch.no_grad()
def solution_figure(
    solution: Answer,
    path: PathLike | None,
    sample: int,
    kind: str | None,
    look: Look,
    names: list[str] | None = None,
    conjugate: bool = False,
) -> Figure:
    """Implement `Solution.plot`. `names` are the users' names in a file."""
    problem = Work.of(solution.problem)
    if kind is None:
        kind = "landscape" if any(problem.layout.regions) and not lacks_code(problem) else "layout"
    check_choice("kind", kind, KINDS)
    if conjugate and kind != "pattern":
        raise ValueError('conjugate has no effect without kind="pattern"')
    if kind == "landscape":
        return plot_solution(solution, path, sample, names, **vars(look))
    with look.applied():
        if kind == "layout":
            figure = layout_figure(solution, sample, names, look)
        else:
            samples = _with_fixed_array(solution, sample)
            figure = pattern_figure(solution, sample, samples, names, conjugate, look)
    if path is not None:
        save_figure(figure, path)
    return figure


def _with_fixed_array(solution: Answer, sample: int) -> dict[str, Sample]:
    """The sample, and unless it would be the same, what `fixed-planar` does; each by its label."""
    shown = sample_of(solution, sample)
    problem, samples = shown.problem, {solution.method: shown}
    if solution.method in FIXED_ARRAYS or not baselines_hold_anything(problem):
        return samples
    points = half_wave_points(problem, True)[None]
    if problem.goal.callees and not problem.variables:  # there are no weights to find
        return samples | {"fixed array": Sample(problem, points, {}, None)}
    if lacks_code(problem):
        warn(
            "the fixed array's pattern is left out, because files hold only the names of "
            "functions; give them again with problem.replace"
        )
        return samples
    points, variables = split(problem, completed(problem, Placement(points)).points)
    scored = score_answer(problem.bound(variables), points)
    sent = None if scored.covariance is None else Sent(scored.covariance, scored.precoder)
    return samples | {"fixed array": Sample(problem, scored.points, variables, sent)}
