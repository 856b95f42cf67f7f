"""The one scorer of layouts, for every search, with or without variables and constraints."""

import copy
import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from fastorch import limits
from fastorch.calls import needing_gradients
from fastorch.channels.matrices import Matrices
from fastorch.channels.plane_waves import Factors
from fastorch.failures import active_failures, tolerating
from fastorch.geometry.arrays import coupling_of
from fastorch.model.members import SOFTNESS
from fastorch.model.memory import scene_bytes
from fastorch.model.scenes import needs_places, scene_at, slack_by_name
from fastorch.model.scoring.compiled import (
    Compiled,
    CovariancesAndRates,
    can_compile,
    compiled_waves,
    fill_matrices,
)
from fastorch.model.scoring.gradients import with_gradient
from fastorch.model.scoring.profile import Counting, Profile
from fastorch.model.scoring.reduced_rows import seems_gram_only
from fastorch.model.scoring.smoothing import Smoothing
from fastorch.model.work import Work
from fastorch.objectives.allocation import waterfill
from fastorch.objectives.allocation.waterfill import Filling
from fastorch.objectives.base import TOLERANCE, Scene
from fastorch.objectives.constraints import MET, joined
from fastorch.objectives.registry import is_built_in_objective
from fastorch.objectives.streams import as_factor
from fastorch.tensors import generator_for

INFEASIBLE = -1e200
"""The merit of a layout that violates a constraint is this times 1 + log(1 + violation)."""

_STAGE_SOFTNESS = (0.1, 0.01)
"""Below each of these, `softened` takes the next of an objective's own approximations."""
_TRIAL_ROWS, _UNIT_DRAWS = 8, 8
"""How many random layouts show whether the user's code is smooth, and how large a constraint is."""
_ROUGH = 1e-3
"""The inner solver's tolerance for layouts whose scores are not used."""

_KERNELS: WeakKeyDictionary[Work, Compiled] = WeakKeyDictionary()
"""Each problem's channels as the kernels read them, shared by a search and its final scoring."""


class Measured(NamedTuple):
    """The objective and the constraints at R layouts."""

    score: Tensor
    """`[R]`: the objective, signed so that higher is better."""
    slack: Tensor
    """`[R, C]`: the values of all the constraints, for all the members."""
    factor: Tensor


def as_history(merits: Tensor) -> Tensor:
    """Return the merits with −infinity wherever no layout has met the constraints yet."""
    return merits.masked_fill(merits <= INFEASIBLE, -torch.inf)


class Scorer:
    """Scores layouts so that higher is better, whatever the objective's sign.

    Layouts are points of `space`, `[R, A + K, 2]`, and row r belongs to sample `samples[r]`.
    Factors are `[R, S, ...]` for S members, in a form that only the same scorer need understand.
    The sum capacity of an uplink on plane waves is scored in a kernel, and all else in torch.

    If `held`, only the variables may change. If `trust_samples` is false, the scorer takes no
    shortcut that rests on a sampled check, so that its scores can support a proof.
    """

    def __init__(
        self,
        problem: Work,
        compiled: bool = True,
        held: bool = False,
        trust_samples: bool = True,
        general: bool = False,
    ) -> None:
        self.problem, self.goal, self.softness = problem, problem.goal, 0.0
        self.layout, self.flat, self.members = problem.layout, problem.flat, problem.members
        self._held, self._trust_samples, self._smoothing = held, trust_samples, 0.0
        self._general = general
        self._parts: list[tuple[Tensor, Work, Tensor]] = []
        self.may_compile = compiled and can_compile(self.flat)
        self.compiled = self.may_compile and not self.layout.coupled
        """Whether every kernel applies. Only some of them support coupling."""
        waves = problem.offers.plane_waves and problem.uplink_capacity and not problem.joint
        self.in_kernel = self.compiled and waves
        """Whether the water-filling kernel gives the scores and their gradients."""

    @cached_property
    def space(self) -> Any:
        """The `Space` of antennas and variables. Unless `general`, the layout if it can be."""
        return (
            self.problem.space(self._held) if self.problem.joint or self._general else self.layout
        )

    @cached_property
    def chunk(self) -> int:
        """How many layouts to score at once."""
        return limits.chunk_size(scene_bytes(self.problem))

    @cached_property
    def matrices(self) -> Matrices:
        """The source of channel matrices. Those of plane waves have fewer rows, if that is safe."""
        flat = self.flat
        if not flat.offers.plane_waves:
            return Matrices(flat)
        reduced = not needs_places(flat) and (
            self.goal.gram_only or (self._trust_samples and seems_gram_only(flat))
        )
        return Factors(flat, whole=not reduced)

    @cached_property
    def kernel(self) -> Compiled:
        """The channels as the kernels read them, if it `may_compile` and has plane waves."""
        if (kernel := _KERNELS.get(self.flat)) is None:
            kernel = _KERNELS[self.flat] = compiled_waves(self.flat)
        return kernel

    def channels(self, points: Tensor, rows: Tensor | None = None) -> Tensor:
        """G for those `rows` of `flat`, or matrices with the same G^H G where that suffices."""
        part = self.flat if rows is None else self.flat[rows]
        return self.matrices.at(part, *self.layout.ends(points), rows)

    def fill(
        self, points: Tensor, rows: Tensor | None = None, tolerance: float = waterfill.TOLERANCE
    ) -> Filling:
        """Water-fill the uplink for those `rows` of `flat`, whatever the objective."""
        return self.fill_with_rates(points, rows, tolerance, False)[0]

    def fill_with_rates(
        self, points: Tensor, rows: Tensor | None, tolerance: float, rated: bool
    ) -> tuple[Filling, CovariancesAndRates | None]:
        """As `fill`. If `rated` and a kernel runs, the covariances and rates come with it."""
        if self.compiled and self.flat.offers.plane_waves:
            return self.kernel.fill(points, rows, tolerance, rated)
        power = self.flat.power if rows is None else self.flat.power[rows]
        return self.fill_matrices(self.channels(points, rows), power, tolerance, rated)

    def fill_matrices(
        self, channels: Tensor, power: Tensor, tolerance: float, rated: bool = False
    ) -> tuple[Filling, CovariancesAndRates | None]:
        """As `fill_with_rates`, for given matrices `[R, U, M, N]`."""
        if not self.compiled:
            return waterfill.fill(channels, power, tolerance), None
        tolerance = max(tolerance, waterfill.TOLERANCE)
        return fill_matrices(channels, power, self.flat.mask, tolerance, rated)

    def smoothed(self) -> list["Scorer"]:
        """Return scorers of ever closer smooth approximations, or one if the score is smooth."""
        goals = self.goal.smoothed(self.problem.downlink)
        softness = SOFTNESS if self.members.outage_rank >= 0 else (0.0,)
        stages = [copy.copy(self) for _ in range(max(len(goals), len(softness)))]
        for k, stage in enumerate(stages):
            stage.goal = goals[min(k, len(goals) - 1)]
            stage.softness = softness[min(k, len(softness) - 1)]
        return stages

    def for_samples(self, problem: Work) -> "Scorer":
        """A scorer like this one for some of its samples, which shares its space and profile."""
        if problem is self.problem:
            return self
        part = Scorer(problem, self.may_compile, self._held, self._trust_samples, self._general)
        vars(part).update(space=self.space, profile=self.profile)
        return part

    def softened(self, softness: float) -> "Scorer":
        """A scorer of a smooth approximation, which approaches the score as `softness` falls to 0.

        `Smoothing` defines the softness. A scorer with nothing to smooth returns itself.
        """
        if not softness or not self.is_nonsmooth:
            return self
        stages = self.smoothed()
        stage = stages[min(sum(softness < s for s in _STAGE_SOFTNESS), len(stages) - 1)]
        stage._smoothing = softness if self.profile.has_extrema else 0.0
        return stage

    @cached_property
    def is_nonsmooth(self) -> bool:
        """Whether the objective or a constraint is seen to take a maximum, minimum or quantile."""
        return self.profile.has_extrema or len(self.smoothed()) > 1

    @cached_property
    def profile(self) -> Profile:
        """What an evaluation of the first sample at a few random points shows."""
        points = self.space.draw((_TRIAL_ROWS,), generator_for(0))
        samples, spy = torch.zeros_like(points[:, 0, 0], dtype=torch.int64), Smoothing(0.0)
        try:
            with torch.enable_grad(), needing_gradients(), Counting() as counted:
                self._measure(points.clone().requires_grad_(), samples, None, _ROUGH, spy)
            has_gradient = True
        except (RuntimeError, TypeError):  # the user's code takes no graph, or drops it
            with torch.no_grad(), Counting() as counted:
                self._measure(points, samples, None, _ROUGH, spy)
            has_gradient = False
        work = counted.numbers // _TRIAL_ROWS
        return Profile(work, spy.used and has_gradient, spy.saw_kink, has_gradient)

    @cached_property
    def _is_users_goal(self) -> bool:
        return not is_built_in_objective(self.problem.goal)

    def _part(self, samples: Tensor) -> tuple[Work, Tensor]:
        """The problem of these rows, and their rows of `flat`. The latest few are remembered,
        because an ascent asks for the same `samples` at every step."""
        for known, part, rows in self._parts:
            if known is samples:
                return part, rows
        rows = self.members.rows_of(samples)
        part = self.problem[samples] if self.problem.variables else self.flat[rows]
        if self.problem.joint or self._general:
            self._parts[:] = [(samples, part, rows), *self._parts[:1]]
        return part, rows

    def _scene(self, points: Tensor, samples: Tensor) -> Scene:
        """The scene of all the members, with R·S rows."""
        antennas = points[:, : self.layout.count]
        if self.problem.joint and antennas.requires_grad and not self._antennas_free:
            antennas = antennas.detach()  # the user's function may have no gradient between ports
        ends, (part, rows) = self.layout.ends(self.members.repeat(antennas)), self._part(samples)
        if self.problem.variables:
            return scene_at(part.bound(self.space.values(points, part.power)).flat, *ends)
        return scene_at(part, *ends, self.matrices.at(part, *ends, rows))

    @cached_property
    def _antennas_free(self) -> bool:
        return bool(self.space.free[: self.layout.count].any())

    def _score(self, scene: Scene, factor: Tensor) -> Tensor:
        """The scores `[R]`. Within `tolerating`, a row on which a function failed has −infinity."""
        if active_failures() is None:
            return self.members.combine(self.goal.score(scene, factor.flatten(0, 1)), self.softness)
        scene, failed = _without_failures(scene)
        scores = self.goal.score(scene, factor.flatten(0, 1))
        failed = self.members.by_sample(failed | scores.isnan())
        combined = self.members.combine(scores.where(~failed.flatten(), 0.0), self.softness)
        return combined.masked_fill(failed.any(1), -math.inf)

    def _allocate(self, scene: Scene, start: Tensor | None, tolerance: float) -> Tensor:
        scene = scene if active_failures() is None else _without_failures(scene)[0]
        with torch.no_grad():
            if self.problem.uplink_capacity and self.problem.joint and self.problem.antennas == 1:
                factor = as_factor(scene.power)
            elif self.compiled and self.problem.uplink_capacity:
                factor = self.fill_matrices(scene.channel, scene.power, tolerance)[0].factor
            else:
                near = start if start is None else start.flatten(0, 1)
                factor = self.goal.allocate(scene.detach(), near, tolerance).factor
        return self.members.by_sample(factor)

    def _run_kernel(
        self,
        points: Tensor,
        samples: Tensor,
        start: Tensor | None,
        tolerance: float,
        differentiate: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The members' capacities `[R·S]`, any gradients, and their factors `[R, S, ...]`."""
        rows = self.kernel.run_kernel(
            self.members.repeat(points),
            self.members.rows_of(samples),
            max(tolerance, waterfill.TOLERANCE),
            start=start if start is None else start.flatten(0, 1),
            gradients=differentiate,
        )
        weights = rows.weights.reshape(len(points), self.members.count, *rows.weights.shape[1:])
        gradients = rows.gradients.reshape(-1, *points.shape[1:]) / math.log(2)
        values = torch.from_numpy(rows.nats / math.log(2))
        return values, torch.from_numpy(gradients), torch.from_numpy(weights)

    def measure(
        self, points: Tensor, samples: Tensor, start: Tensor | None, tolerance: float | None
    ) -> Measured:
        """Compute the objective and the constraints in torch, keeping the points' autograd graph.

        The factors are optimised to `tolerance`, from `start`. If `tolerance` is None, `start` is
        used as it is.
        """
        smoothing = Smoothing(self._smoothing) if self._smoothing else nullcontext()
        return self._measure(points, samples, start, tolerance, smoothing)

    def _measure(
        self,
        points: Tensor,
        samples: Tensor,
        start: Tensor | None,
        tolerance: float | None,
        smoothing: AbstractContextManager[Any],
    ) -> Measured:
        scene = self._scene(points, samples)
        held = start if tolerance is None else None
        factor = self._allocate(scene, start, tolerance or TOLERANCE) if held is None else held
        with smoothing if self._is_users_goal else nullcontext():
            score = self._score(scene, factor)
        if not self.problem.subject_to:
            return Measured(score, score.new_zeros(len(score), 0), factor)
        with smoothing:
            slack = self._slack(scene)
        if active_failures() is not None:
            score = score.masked_fill(slack.isnan().any(1), -math.inf)
            slack = slack.masked_fill(slack.isnan(), 0)
        return Measured(score, slack, factor)

    def _slack(self, scene: Scene) -> Tensor:
        """`[R, S·C]`: all the constraints of each member in turn."""
        scene = scene if active_failures() is None else _without_failures(scene)[0]
        slack = joined(slack_by_name(self.flat, scene), scene.power)
        return self.members.by_sample(slack).flatten(1)

    def measured(
        self,
        points: Tensor,
        samples: Tensor,
        start: Tensor | None = None,
        tolerance: float | None = 1e-12,
    ) -> Measured:
        """As `measure`, but without a graph, by the quickest route, and for any number of rows."""
        if len(points) > self.chunk:
            chunks = (slice(at, at + self.chunk) for at in range(0, len(points), self.chunk))
            parts = [
                self.measured(
                    points[r], samples[r], start if start is None else start[r], tolerance
                )
                for r in chunks
            ]
            return Measured._make(map(torch.cat, zip(*parts, strict=True)))
        if not self.in_kernel:
            score, slack, factor = self.measure(points, samples, start, tolerance)
            return Measured(score.detach(), slack.detach(), factor)
        values, _, factor = self._run_kernel(points, samples, start, tolerance or TOLERANCE, False)
        return Measured(self.members.combine(values), values.new_zeros(len(points), 0), factor)

    def scores(self, points: Tensor, samples: Tensor, tolerance: float = 1e-12) -> Tensor:
        """Return each layout's `merit`, `[R]`. Factors are dropped, to bound memory."""
        parts = zip(points.split(self.chunk), samples.split(self.chunk), strict=True)
        return torch.cat([self.merit(self.measured(p, s, None, tolerance), s) for p, s in parts])

    def best_merit(self, layouts: Tensor) -> Tensor:
        """`[B]`: the highest merit among each sample's `layouts` `[B, W, A, 2]`."""
        count, width = layouts.shape[:2]
        samples = torch.arange(count, device=layouts.device).repeat_interleave(width)
        measured = self.measured(layouts.flatten(0, 1), samples)
        return self.merit(measured, samples, MET).view(count, width).amax(1)

    def meets_constraints(self, points: Tensor) -> Tensor:
        """`[B]`: whether each sample's layout has no negative slack. No objective is computed."""
        samples = torch.arange(len(points), device=points.device)
        chunks = zip(points.split(self.chunk), samples.split(self.chunk), strict=True)
        return torch.cat([(self._slack(self._scene(*chunk)) >= 0).all(1) for chunk in chunks])

    def merit(self, measured: Measured, samples: Tensor, tolerance: float = MET / 4) -> Tensor:
        """`[R]`: the score of a feasible layout. An infeasible one ranks below all of those.

        A constraint may fall short by `tolerance` of its unit. The default leaves room for rounding
        in the final answer.
        """
        if not measured.slack.shape[1]:
            return measured.score
        shortfall = self.shortfall(measured.slack, samples)
        infeasible = INFEASIBLE * (1 + shortfall.sum(1).log1p())
        return measured.score.where(
            (shortfall <= tolerance).all(1), infeasible.minimum(measured.score)
        )

    def shortfall(self, slack: Tensor, samples: Tensor) -> Tensor:
        """`[R, C]`: by what share of its unit each constraint falls short, or 0 where it holds."""
        shortfall = (-slack).clamp_min(0)
        return shortfall / self.units[samples] if shortfall.any() else shortfall

    @cached_property
    def units(self) -> Tensor:
        """`[B, C]`: each constraint's typical size, which `objectives.constraints.MET` refers to.

        It is the lower quartile of the constraint's magnitude at random layouts and variables. The
        beams of those have all levels of power, so that an idle budget does not inflate the unit.
        """
        scorer, count = Scorer(self.problem.unbound(), self.may_compile), len(self.problem)
        points = scorer.space.draw((_UNIT_DRAWS,), generator_for(0))
        depths = 4 * torch.linspace(0, 1, _UNIT_DRAWS).to(points).square()
        points = scorer.space.attenuated(points, depths).repeat(count, 1, 1)
        samples = torch.arange(count, device=points.device).repeat_interleave(_UNIT_DRAWS)
        with tolerating(), torch.no_grad():
            chunks = zip(points.split(self.chunk), samples.split(self.chunk), strict=True)
            sizes = torch.cat([scorer._slack(scorer._scene(*chunk)) for chunk in chunks]).abs()
        sizes = sizes.where((sizes > 0) & sizes.isfinite(), math.nan).unflatten(0, (count, -1))
        return sizes.nanquantile(0.25, 1, interpolation="lower").nan_to_num(1e-280)

    def gradient(
        self,
        points: Tensor,
        samples: Tensor,
        start: Tensor | None = None,
        tolerance: float = TOLERANCE,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The scores `[R]`, their gradients `[R, A, 2]` and the factors, ignoring constraints."""
        points = points.detach() if points.requires_grad else points
        if self.in_kernel:
            values, gradients, factor = self._run_kernel(points, samples, start, tolerance, True)
            if self.members.count == 1:
                return values, gradients, factor
            with torch.enable_grad():
                score = self.members.combine(values.requires_grad_(), self.softness)
                (member_weights,) = torch.autograd.grad(score.sum(), values)
            gradients = self.members.by_sample(member_weights[:, None, None] * gradients).sum(1)
            return score.detach(), gradients, factor
        found: list[Measured] = []

        def traced(trial: Tensor) -> Tensor:
            found.append(self.measure(trial, samples, start, tolerance))
            return found[-1].score

        def nearby(trial: Tensor, rows: Tensor) -> Tensor:
            return self.measure(trial, samples[rows], found[-1].factor[rows], None).score

        score, gradients = with_gradient(traced, nearby, points, self._differentiable, self.chunk)
        return score, gradients, found[-1].factor

    @cached_property
    def _differentiable(self) -> Tensor:
        """`[A, 2]`: the coordinates with a gradient. Most channels have one between ports too."""
        return self.layout.free if self.problem.offers.ports_only else self.layout.extent > 0

    def moved(
        self,
        points: Tensor,
        samples: Tensor,
        factor: Tensor,
        antenna: int,
        places: Tensor,
        chosen: tuple[Tensor, ...],
    ) -> Tensor:
        """Return scores with `factor` held and one antenna at the `chosen` of `places` `[R, C, 2]`.

        On a local channel without coupling, only that antenna's row or column is computed anew.
        """
        array, users, members = self.layout.array_of(antenna), len(self.problem.users), self.members
        end, vectors = min(array, users), None
        ends, member_places = self.layout.ends(members.repeat(points)), members.repeat(places)
        if not coupling_of(self.layout.arrays[array]):
            vectors = self.matrices.vectors(*ends, members.rows_of(samples), end, member_places)
        if vectors is None:
            trials = points[chosen[0]]
            trials[:, antenna] = places[chosen]
            return self._score(self._scene(trials, samples[chosen[0]]), factor[chosen[0]]).detach()
        index = members.rows_of(chosen[0]), members.repeat(chosen[1])
        trial = self._scene(points, samples)[index[0]]
        within = antenna - (self.layout.slices[array] if end < users else self.layout.station).start
        if end == users:
            trial.channel[:, :, within] = vectors[index]
            position = trial.places[1][:, within] if trial.places else None
        else:
            trial.channel[:, array, :, within] = vectors[index]
            position = trial.places[0][:, array, within] if trial.places else None
        if position is not None:
            position.copy_(
                member_places[index] if position.ndim == 2 else member_places[index][:, 0]
            )
        return self._score(trial, factor[chosen[0]]).detach()


def _without_failures(scene: Scene) -> tuple[Scene, Tensor]:
    """The scene with harmless numbers in each row whose channel is NaN, and those rows."""
    failed = scene.channel.detach().isnan().flatten(1).any(1)
    if not failed.any():
        return scene, failed
    return replace(scene, channel=scene.channel.masked_fill(failed[:, None, None, None], 0)), failed
