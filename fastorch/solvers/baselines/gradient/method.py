"""The `gradient` method: multi-start gradient ascent on the positions."""

import itertools
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from fastorch import limits
from fastorch.errors import check_integer, check_positive
from fastorch.io.files import PathLike
from fastorch.model.memory import capacity_bytes
from fastorch.model.scoring.scorer import Scorer, as_history
from fastorch.model.work import Work
from fastorch.solvers.baselines.gradient.constrained import ascend
from fastorch.solvers.baselines.gradient.gradients import in_kernel
from fastorch.solvers.baselines.gradient.restarts import search
from fastorch.solvers.placement import Placement
from fastorch.solvers.scope import refuse
from fastorch.tensors import generator_for, one_thread

_TRIAL_STEPS = (0.1, 0.03, 0.01)
"""The step lengths of the convergence test, in wavelengths. They go from a fifth of the shortest
fading period down to where the objective is nearly linear."""
_FEW_LAYOUTS = 64
"""Up to this many layouts ascend on one thread, because a step ends before a second one wakes."""


def gradient(
    problem: Work,
    *,
    starts: int = 32,
    steps: int = 240,
    learning_rate: float = 0.08,
    tolerance: float = 1e-2,
    start: Tensor | None = None,
    callback: Callable[[int, Tensor], Any] | None = None,
    log_dir: PathLike | None = None,
    seed: int = 0,
) -> Placement:
    """Adam from many starts, then from the best of them with one antenna restarted elsewhere.

    With variables or constraints all the starts ascend to the end, and none is restarted.

    Of the default 240 steps, 12 explore from 32 starts. Then come rounds in which the best layouts
    each have one antenna put elsewhere, and only gains are kept. The winner has the last 48, at
    half of `learning_rate`. Up to 40 `steps`, nothing is restarted. The gradients come from the
    water-filling kernel for an uplink's capacity on paths, and otherwise from autograd.

    Args:
        starts: the layouts that ascend side by side at first. A single start is never restarted,
            so it reaches only its local maximum.
        steps: the length of the whole ascent, restarts included.
        learning_rate: in wavelengths; it decays to zero.
        tolerance: a sample has converged if a further gradient step gains less than this, in the
            objective's unit.
        start: the first start, in place of the half-wave array.
        callback: called after each step with its number and the best value so far, `[B]`.
            Returning True stops the ascent. A large batch is solved in parts, one after another.
        log_dir: a folder for TensorBoard. Each further part or call gets a numbered subfolder.
    """
    if problem.offers.ports_only:
        raise refuse("gradient", "paths, or another channel with gradients between its ports")
    starts, steps = check_integer("starts", starts), check_integer("steps", steps)
    learning_rate = check_positive("learning_rate", learning_rate)
    tolerance = check_positive("tolerance", tolerance)
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of (step, capacity), not {callback!r}")
    limits.check_bytes(
        "the ascent", 8 * starts * len(problem) * capacity_bytes(problem), "lower starts"
    )
    scorer, sign = Scorer(problem), problem.goal.sign
    generator = generator_for(seed)
    points = scorer.space.draw((starts, len(problem)), generator)
    if not len(problem):
        return Placement(points[0])
    points[0] = scorer.space.start if start is None else start
    # The given start, with its best covariance, is the answer to beat.
    best_points, samples = points[0].clone(), torch.arange(len(problem))
    best, history = scorer.scores(best_points, samples), []
    tag = "capacity" if problem.uplink_capacity else "value"
    with ExitStack() as stack:
        writer = None if log_dir is None else stack.enter_context(_writer(Path(log_dir)))
        if problem.joint:
            ascent = ascend(scorer, points, steps, learning_rate)
        else:
            stack.enter_context(
                one_thread(in_kernel(scorer) and starts * len(problem) <= _FEW_LAYOUTS)
            )
            ascent = search(scorer, points, steps, learning_rate, generator)
        for step, (values, trial) in enumerate(ascent):
            value, index = values.max(0)
            if (wins := value > best).any() or not step:
                best_points = torch.where(wins[:, None, None], trial[index, samples], best_points)
                best = torch.maximum(best, value)
                shown = sign * as_history(best)
            history.append(shown)
            if writer:
                writer.scalar(f"{tag}/best", history[-1].mean(), step)
                writer.scalar(f"{tag}/mean_of_starts", sign * as_history(values).mean(), step)
            if callback and callback(step, history[-1].clone()) is True:
                break
    if problem.joint:  # a trial step would leave the constraints, so judge by the recent gain
        remaining_gain = (history[-1] - history[-1 - len(history) // 10]).abs()
    else:
        remaining_gain = _gain_left(scorer, best_points)
    return Placement(
        best_points,
        converged=remaining_gain < tolerance,
        iterations=torch.full_like(best, len(history), dtype=torch.int64),
        history=torch.stack(history, 1),
    )


def _gain_left(scorer: Scorer, points: Tensor) -> Tensor:
    """The most that a projected gradient step of any of several lengths gains, `[B]`."""
    samples = torch.arange(len(points), device=points.device)
    value, derivative = scorer.gradient(points, samples)[:2]
    direction = derivative / derivative.abs().amax((1, 2), keepdim=True).clamp_min(1e-300)
    trials = (scorer.layout.project(points + n * direction, points) for n in _TRIAL_STEPS)
    return torch.stack([scorer.scores(trial, samples) for trial in trials]).amax(0) - value


def _writer(root: Path) -> Any:
    from fastorch.io.event_files import Log  # TensorBoard loads slowly

    folders = itertools.chain([root], (root / str(n) for n in itertools.count(2)))
    return Log(next(f for f in folders if not any(f.glob("events.out.*"))))
