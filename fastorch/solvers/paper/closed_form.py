"""The `closed-form` method, which gives the paper's exact solutions."""

from fastorch.model.work import Work
from fastorch.solvers.auto.proofs.closed_forms import exact_points, has_exact_answer
from fastorch.solvers.placement import Placement
from fastorch.solvers.scope import refuse, require_capacity


def closed_form(problem: Work) -> Placement:
    """The exact optimum, by Lemmas 1 and 2 (single paths) and Theorem 4 (two paths)."""
    require_capacity(problem, "closed-form")
    if not has_exact_answer(problem).all():
        raise refuse(
            "closed-form",
            "a fixed base station, and either one path for every user, or one user with one "
            "antenna on a line and two paths",
        )
    return Placement.proven(exact_points(problem))
