"""`auto`: the default method."""

from torch import Tensor

from fastorch.errors import check_choice
from fastorch.model.problem import Problem, strongest_paths
from fastorch.solvers.auto import capacity, general
from fastorch.solvers.exact import best_ports
from fastorch.solvers.placement import Placement


def auto(
    problem: Problem,
    *,
    effort: str = "balanced",
    start: Tensor | None = None,
    search_paths: int | None = None,
    backend: str = "compiled",
    seed: int = 0,
) -> Placement:
    """Global exchange search, then continuous refinement; or an exact answer, if there is one.

    Args:
        start: a layout to search from as well; the answer is never below it.
        search_paths: the search uses only the strongest paths; refinement uses all.
        backend: "torch" runs on the CPU what other devices always run. It is far slower.
    """
    check_choice("backend", backend, ("compiled", "torch"))
    if (points := best_ports(problem)) is not None:
        return Placement.proven(points)
    # Sorted, so that the order of rows in a file cannot tip the search through rounding.
    problem = strongest_paths(problem, problem.paths.shape[-1])
    place = capacity.place if problem._plain else general.place
    return place(problem, effort, start, search_paths, backend, seed)
