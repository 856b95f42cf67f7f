"""Running a search again without the trial points at which the user's function fails."""

from collections.abc import Callable
from typing import TypeVar

import torch

from fastorch.errors import warn
from fastorch.failures import FunctionFailure, active_failures, tolerating
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.tensors import generator_for

Result = TypeVar("Result")

_TRIAL_LAYOUTS = 32
"""A function that fails at so many random layouts is taken to fail everywhere."""


def despite_failures(problem: Work, search: Callable[[], Result]) -> Result:
    """The result of `search`. If a function fails in it, it runs again and discards such points.

    A first, strict run costs nothing extra where nothing fails.
    """
    if active_failures() is not None:
        return search()
    try:
        return search()
    except FunctionFailure as error:
        first_error = error
    with tolerating() as failures:
        scorer = Scorer(problem)
        points = scorer.space.draw((_TRIAL_LAYOUTS,), generator_for(0))
        samples = torch.arange(_TRIAL_LAYOUTS, device=points.device) % len(problem)
        try:
            scorer.measured(points, samples, None, 1e-3)
        except FunctionFailure:
            raise first_error from first_error.__cause__
        result = search()
    for subject, cause in failures.causes.items():
        warn(
            f"{subject}{cause.rstrip()} at some trial points, which the search discarded; the "
            "answer is the best of the others"
        )
    return result
