"""Warning of a variable, or of positions, in which the user's functions have no gradient."""

from typing import Any

import torch
from torch import Tensor

from fastorch.errors import warn
from fastorch.model.scoring.gradients import with_gradient
from fastorch.model.scoring.scorer import Scorer
from fastorch.tensors import generator_for

_TRIAL_ROWS = 8


def warn_of_flatness(scorer: Scorer) -> bool:
    """Warn where a gradient is zero at several random points although the values differ.

    That is what a function gives that rounds its argument. The result says whether it warned.
    """
    space, generator = scorer.space, generator_for(0)
    if not space.free.any():
        return False
    points, others = (space.draw((_TRIAL_ROWS,), generator) for _ in range(2))
    samples = torch.arange(_TRIAL_ROWS, device=points.device) % len(scorer.problem)
    before = scorer.measured(points, samples, None, 1e-3)

    def total(here: Tensor, rows: Any = slice(None)) -> Tensor:
        measured = scorer.measure(here, samples[rows], before.factor[rows], None)
        weights = torch.arange(2, 2 + measured.slack.shape[1]).to(here).sqrt()  # none cancel
        return measured.score + measured.slack @ weights

    values, gradient = with_gradient(total, total, points, space.free, scorer.chunk)
    spans = {f"the variable {part.name!r}": part.span for part in space.parts}
    flat = []
    for subject, span in ({"the positions": slice(2 * space.layout.count)} | spans).items():
        chosen = torch.zeros_like(space.free).flatten()
        chosen[span] = space.free.flatten()[span]
        if chosen.any() and not gradient.flatten(1)[:, chosen].any():
            changed = total(others.where(chosen.view(-1, 2), points))
            flat += [subject] * bool(((changed != values) & changed.isfinite()).any())
    for subject in flat:
        warn(
            f"the gradient in {subject} is zero everywhere that it was tried, as when a function "
            "rounds its argument, so the answer may be poor. State discrete values with "
            "Phases(levels=), Choice or Subset, and discrete positions with ports= or places="
        )
    return bool(flat)
