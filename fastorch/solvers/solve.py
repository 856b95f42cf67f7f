"""`solve`, the one entry point to every method."""

import dataclasses
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.errors import (
    ConvergenceWarning,
    CrowdingWarning,
    NotApplicableError,
    check_choice,
    warn,
)
from fastorch.geometry.arrays import channel_rows, parts_of
from fastorch.geometry.compact import check_searchable
from fastorch.geometry.variables import is_discrete
from fastorch.kernels.runtime import clock
from fastorch.model.baselines import BASELINE_METHODS, baseline_values
from fastorch.model.descriptions import unused_variables, warn_of_shared_beams
from fastorch.model.memory import scene_bytes
from fastorch.model.precision import resolvable
from fastorch.model.problem import Problem
from fastorch.model.scoring.answers import score_answer, violations
from fastorch.model.soundness import warn_of_unsound_code
from fastorch.model.work import Work
from fastorch.solvers import placement as placements
from fastorch.solvers import registry
from fastorch.solvers.auto.effort import EFFORTS
from fastorch.solvers.auto.engines.general.search import completed
from fastorch.solvers.checks import crowding, feasible
from fastorch.solvers.chunks import run_in_chunks
from fastorch.solvers.display.jupyter import watched
from fastorch.solvers.display.progress_bars import showing
from fastorch.solvers.fresh import fresh_value
from fastorch.solvers.implicit import with_derivatives
from fastorch.solvers.placement import Placement
from fastorch.solvers.solution import Solution
from fastorch.tensors import narrow, one_thread, read_seed
from fastorch.transforms import transformed

_FEW_CHANNELS = 16
"""Up to this many channels are scored on one thread, because more threads would gain nothing."""
_CROWDED = 0.3
"""The distance in wavelengths below which two antennas are coupled by more than a half."""


@watched
def solve(
    problem: Problem,
    method: str | Callable[..., Any] = "auto",
    seed: Any = 0,
    effort: str = "balanced",
    *,
    search_paths: int | None = None,
    progress: bool = False,
    differentiable: bool = False,
    history: bool | None = None,
    **options: Any,
) -> Solution:
    """Find the positions, and what to transmit, that are best for the problem's objective.

    Args:
        problem: one sample, or a batch.
        method: a method's name, or a function of your own. That function gets the problem,
            batched and in float64, with `options`, and with `seed` if it has such an argument. It
            returns positions, (positions, covariance), (positions, covariance, bs_positions), a
            `Solution`, a `Placement` or `feasible`'s result. A covariance that is None or left out
            is the objective's best.
        seed: the same seed gives the same answer. It takes what `random_paths` does.
        effort: "fast", "balanced" or "thorough", for `auto`.
        search_paths: search with only this many of each user's strongest paths. What is
            returned is computed with all of them.
        progress: show a bar on standard error, if the work takes over a second. In Jupyter that
            is the default, and compiling is announced too.
        differentiable: give `value`, `positions` and `bs_positions` the first derivatives of the
            optimum, in the channel, `snr_db`, and a tensor `size` or `min_spacing`. Where they do
            not exist, `info["degenerate"]` is True.
        history: ask for `Solution.history`, the value step by step. A method gets this argument
            if it names it, and any other method ignores it.
        options: the method's options. Where a method has `start`, it takes whatever a function of
            your own may return, or the name of a method to run first.

    Returns:
        A checked `Solution`.

    Raises:
        NotApplicableError: if the method does not cover the problem; it names one that does.
        ValueError: for an unknown method or option, or an infeasible answer from your function.

    Warns:
        ConvergenceWarning: if some samples stopped at an iteration limit.
        FastorchWarning: if some cannot meet the objective or the constraints, or if antennas
            without coupling end up within 0.3 wavelengths.

    Examples:
        >>> fluid = ft.FluidArray(2, size=3, min_spacing=0.5)
        >>> problem = ft.Problem(ft.random_paths(3), fluid, ft.FixedArray(4))
        >>> best, fixed = ft.solve(problem), ft.solve(problem, "fixed")
        >>> best.positions.shape, bool((best.capacity > fixed.capacity).all())
        (torch.Size([3, 2, 2]), True)
    """
    if transformed():
        raise ValueError(
            "solve does not run under torch.func or in forward mode; it takes a batch, and with "
            "differentiable=True torch.autograd gives its derivatives"
        )
    began = clock()
    seed = read_seed(seed)
    check_choice("effort", effort, EFFORTS)
    # Anything but a flag can only be an option of the user's own solver.
    if history is not None and (
        "history" in registry.options_of(method) or not isinstance(history, bool | np.bool_)
    ):
        options["history"] = history
    registry.check_options(method, options)
    name = registry.name_of(method)
    unlocked = torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()
    with unlocked, torch.set_grad_enabled(False):
        work = resolvable(Work.of(problem), problem.paths.dtype)
        _check_size(work)
        for array in (
            () if method in registry.FIXED_ARRAYS else {*work.users, *parts_of(work.base_station)}
        ):
            check_searchable(array)
        if differentiable and work.joint:
            raise NotApplicableError(
                "differentiable=True does not cover variables or constraints; evaluate is "
                "differentiable at the solution's positions and variables"
            )
        warn_of_unsound_code(work)
        warn_of_shared_beams(work)
        options |= {"seed": seed, "effort": effort, "search_paths": search_paths}
        if callable(method):
            bar = showing(progress, len(work), desc=name, unit="channel", delay=1, leave=False)
            with bar, torch.enable_grad():  # the user's function may use autograd; ours enable it
                given = call_user_solver(work, method, options)
            answer = placements.read_placement(work, given)
        else:
            searched, method_options = _prepare(work, method, options)
            if method_options.get("start") is not None:
                method_options["start"] = _read_start(searched, method_options["start"], seed)
            if method == "auto" and work.offers.plane_waves:
                # The paths are sorted, so that a file's row order cannot change the rounding.
                searched = work = work.strongest(work.offers.paths)
            answer = run_in_chunks(searched, method, method_options, progress)
            if searched is not work:
                answer = dataclasses.replace(answer, optimal=None)
        if method not in registry.FIXED_ARRAYS:
            _require_feasible(work, answer, f"method {name!r} returned")
        held = baseline_values(work) if work.variables and method in BASELINE_METHODS else {}
        free = work.bound(held)
        answer = completed(free, answer, effort, seed)
        points, found = placements.split(free, answer.points)
        variables = {key: (held | found)[key] for key in work.variables}
        with one_thread(len(work) * work.members.count <= _FEW_CHANNELS):
            fresh = fresh_value(
                work, points, variables, at_baseline=bool(held), effort=effort, seed=seed
            )
            answer = dataclasses.replace(answer, points=points) if variables else answer
            solution = _finish(problem, work, answer, variables, fresh, name, began)
    if not solution.converged.numpy(force=True).all():
        _warn_of_failures(solution, work)
    for idle in unused_variables(work):
        warn(
            f"no channel, objective or constraint function names the variable {idle!r}, so its "
            "values are arbitrary; give one an argument of that name, or leave it out"
        )
    return with_derivatives(solution) if differentiable else solution


def _warn_of_failures(solution: Solution, problem: Work) -> None:
    count, failure = solution.converged.numel(), problem.goal.failure
    unmet = violations(problem, solution.slack, solution.feasible)
    broken = torch.stack([torch.zeros_like(solution.feasible).view(-1), *unmet.values()]).any(0)
    if broken.any():
        names = ", ".join(repr(name) for name, violated in unmet.items() if violated.any())
        warn(
            f"on {int(broken.sum())} of {count} samples the answer does not meet the constraint "
            f"{names}; solution.feasible marks them, and solution.slack says by how much"
        )
    if failed := int((~solution.feasible.view(-1) & ~broken).sum()):
        warn(f"on {failed} of {count} samples {failure}; solution.feasible marks them")
    if unsettled := int((solution.feasible & ~solution.converged).sum()):
        warn(
            f"method {solution.method!r} did not converge on {unsettled} of "
            f"{count} samples; their answers are feasible, and solution.converged marks them",
            ConvergenceWarning,
        )


def _prepare(
    problem: Work, method: str | Callable[..., Any], options: dict[str, Any]
) -> tuple[Work, dict[str, Any]]:
    """Return the problem that the method is to see, and the options that it takes."""
    accepted = registry.options_of(method)
    if options.get("search_paths") is not None and "search_paths" not in accepted:
        problem = problem.strongest(options["search_paths"])
    return problem, {k: v for k, v in options.items() if k in accepted or k not in registry.SHARED}


def call_user_solver(problem: Work, method: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return the unchecked answer of the user's function.

    With `search_paths`, its covariance is dropped, because it was made for fewer paths.
    """
    searched, method_options = _prepare(problem, method, options)
    answer = method(searched.for_user(), **method_options)
    if searched is problem:
        return answer
    placed = placements.read_placement(searched, answer)
    return dataclasses.replace(placed, covariance=None, optimal=None)


def _check_size(problem: Work) -> None:
    remedy = "use fewer users, paths or antennas"
    limits.check_bytes("one channel", scene_bytes(problem), remedy)
    limits.check_bytes(*sent_bytes(problem), "solve the batch in parts")


def sent_bytes(problem: Work) -> tuple[str, int]:
    """The name of a solution's largest array, and its size in bytes."""
    rows = max(problem.antennas, channel_rows(problem.base_station) * problem.downlink)
    size = 16 * len(problem) * problem.members.count * len(problem.users) * problem.antennas * rows
    return "the precoders" if problem.downlink else "the covariances", size


def _read_start(problem: Work, start: Any, seed: int) -> Tensor:
    """Turn the option `start` into feasible points, solving first if it is a method."""
    if isinstance(start, str) or callable(start):
        with warnings.catch_warnings():  # only the final answer's spacing matters
            warnings.simplefilter("ignore", CrowdingWarning)
            start = solve(problem, start, seed)
    try:
        points = placements.read_placement(problem, start).points
    except ValueError as error:
        raise ValueError(f"start: {error}") from error
    _require_feasible(problem, Placement(points), "start has")
    space = problem.space() if problem.variables else problem.layout
    return space.project(completed(problem, Placement(points), seed=seed).points)


def _require_feasible(problem: Work, answer: Placement, subject: str) -> None:
    if not (allowed := feasible(problem, answer).numpy(force=True)).all():
        bad = np.flatnonzero(~allowed)
        raise ValueError(
            f"{subject} an infeasible answer for {len(bad)} of {len(problem)} samples (the first "
            f"is sample {int(bad[0])}); keep positions within size, min_spacing apart and on any "
            "ports, and each covariance's trace within 10^(snr_db/10)"
        )


def _warn_of_crowding(problem: Work, points: Tensor) -> None:
    """The text never varies, so that Python shows it once for a whole loop of solves."""
    if crowding(problem.layout, points, _CROWDED):
        warn(
            f"antennas end up closer than {_CROWDED} wavelengths, where a model without mutual "
            "coupling promises too much; set min_spacing=0.5, or coupling=Coupling()",
            CrowdingWarning,
        )


def _finish(
    problem: Problem,
    work: Work,
    answer: Placement,
    variables: dict[str, Tensor],
    fresh: Tensor | None,
    name: str,
    began: float,
) -> Solution:
    """Score the answer, and return it as a `Solution` in the problem's shape and precision."""
    work = work.bound(variables)
    scored = score_answer(work, answer.points, answer.covariance)
    if name not in registry.FIXED_ARRAYS and work.offers.has_channel:
        _warn_of_crowding(work, scored.points)
    finite = scored.capacity is None or np.isfinite(scored.capacity.numpy(force=True)).all()
    if np.isnan(scored.value.numpy(force=True)).any() or not finite:
        raise ValueError(
            f"method {name!r} gave a capacity that is not finite; check the gains' scale"
        )
    points, converged = scored.points, scored.converged & scored.feasible
    layout = work.layout
    positions, bs_positions = layout.split(points)
    ports, bs_ports = placements.port_numbers(work, points)
    steps = torch.zeros_like(converged, dtype=torch.int64) if answer.iterations is None else None
    dtype, batched = problem.paths.dtype, problem.paths.batched

    def shaped(tensor: Tensor | None, exact: bool = False) -> Any:
        if tensor is None:
            return None
        tensor = tensor.detach() if tensor.requires_grad else tensor
        tensor = (tensor if exact else narrow(tensor, dtype)).contiguous()
        return tensor if batched else tensor[0]

    return Solution(
        capacity=shaped(scored.capacity),
        positions=shaped(positions if work.has_users else None),
        covariance=shaped(scored.covariance),
        converged=shaped(converged if answer.converged is None else converged & answer.converged),
        iterations=shaped(answer.iterations if steps is None else steps),
        method=name,
        mask=shaped(layout.mask.expand(len(work), -1, -1).clone() if work.has_users else None),
        problem=problem,
        bs_positions=shaped(bs_positions),
        ports=shaped(ports),
        bs_ports=shaped(bs_ports),
        history=shaped(answer.history),
        info={key: shaped(value) for key, value in answer.info.items()},
        value=shaped(scored.value),
        rates=shaped(scored.rates),
        precoder=shaped(scored.precoder),
        feasible=shaped(scored.feasible),
        member_values=shaped(scored.member_values),
        fresh_value=shaped(fresh),
        optimal=shaped(None if answer.optimal is None else answer.optimal & converged),
        variables={
            key: shaped(value, is_discrete(problem.variables[key]))
            for key, value in variables.items()
        },
        slack={key: shaped(value) for key, value in (scored.slack or {}).items()},
        seconds=clock() - began,
    )
