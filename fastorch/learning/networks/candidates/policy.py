"""Places antennas one at a time by any score, and trains that score by policy gradient."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.capabilities import require_channel
from fastorch.errors import NotApplicableError, check_integer, check_positive
from fastorch.geometry import packing
from fastorch.geometry.arrays import Region, has_feeds
from fastorch.learning.networks.candidates.features import Candidates
from fastorch.learning.networks.candidates.vectors import CandidateVectors, places_of
from fastorch.learning.rewards import PENALTY, Rewards, compute_rewards
from fastorch.model.evaluation.channel import read_positions
from fastorch.model.evaluation.parametrisations import Placed
from fastorch.model.precision import resolvable
from fastorch.model.problem import Problem
from fastorch.model.work import Work
from fastorch.solvers.placement import split

Score = Callable[[Candidates], Tensor]
_TOLERANCE = 1e-6
"""The tolerance of the power allocation in a reward, far below the differences between layouts."""


@dataclass(frozen=True)
class Drawn(Placed):
    """Layouts that `place_antennas` sampled, with their log-probabilities."""

    log_probability: Tensor = field(kw_only=True)
    """`[rollouts, B]`, differentiable in the score's parameters."""


def place_antennas(
    problem: Problem,
    score: Score,
    passes: int = 2,
    *,
    rollouts: int | None = None,
    generator: torch.Generator | None = None,
) -> Placed:
    """Feasible `positions` and `bs_positions`, by giving each antenna in turn its best place.

    Args:
        problem: any problem. Its variables are held at neutral values.
        score: from `Candidates` to a score `[R, C]` for each place. More is better.
        passes: the first adds each array's antennas one by one; each later one moves each once.
        rollouts: for `policy_loss`, draw this many layouts for each channel, with the scores as
            logits. They are on a new first axis, and come with their `log_probability`.
        generator: for those draws; by default torch's own, which `train` seeds.

    Raises:
        ValueError: if the scores have a wrong shape, or hold NaN.

    Examples:
        >>> link = ft.random_paths(3), ft.FixedArray(1), ft.FluidArray(3, size=4, min_spacing=0.5)
        >>> problem = ft.Problem(*link, objective="zf")
        >>> greedy = ft.place_antennas(problem, lambda candidates: candidates.gain)
        >>> greedy.bs_positions.shape
        torch.Size([3, 3])
    """
    check_integer("passes", passes)
    work = with_neutral_variables(resolvable(Work.of(problem), problem.paths.dtype))
    require_candidates(work)
    layout, sampling = work.layout, rollouts is not None
    count = check_integer("rollouts", rollouts, 2) if sampling else 1
    grids = {region: places_of(region, sampling).to(layout.spread) for region, _ in layout.fluid()}
    places, users = max(map(len, grids.values()), default=1), len(work.users)
    paths = work.offers.paths
    widest = users * max(work.antennas, work.base_station.antennas, paths)
    sample_bytes = count * places * max(16 * work.members.count * widest, 256 * users)
    limits.check_bytes(
        "one channel's candidates", sample_bytes, "use fewer ports, members or rollouts"
    )
    with torch.set_grad_enabled(sampling and torch.is_grad_enabled()):
        if torch.is_grad_enabled():
            graph_bytes = 256 * users * places * count * len(work) * layout.count * passes
            limits.check_bytes("the scores' graph", graph_bytes, "lower batch, rollouts or passes")
        parts = [
            _passes(part, score, passes, grids, count, sampling, generator)
            for _, part in work.chunks(limits.chunk_size(sample_bytes))
        ]
    points, log_probability = (torch.cat(chunks, 1) for chunks in zip(*parts, strict=True))
    if not problem.paths.batched:
        points, log_probability = points[:, 0], log_probability[:, 0]
    ends = layout.split(layout.project(points if sampling else points[0]))
    positions = ends[0].to(problem.paths.dtype)
    station = ends[1] if ends[1] is None else ends[1].to(problem.paths.dtype)
    return (
        Drawn(positions, station, log_probability=log_probability)
        if sampling
        else Placed(positions, station)
    )


def require_candidates(problem: Work) -> None:
    """Refuse a problem in which an antenna has no channel vector by which to score its places."""
    subject = "scoring candidate places"
    remedy = "use method='auto', or a network of your own that returns feasible(problem, ...)"
    require_channel(problem.paths, subject, remedy)
    if has_feeds(problem.base_station):
        raise NotApplicableError(
            f"{subject} needs a row of the channel for each antenna, and this base station has "
            f"feeds; {remedy}"
        )


def with_neutral_variables(problem: Work) -> Work:
    """Return the problem with any variables fixed at their neutral starting values."""
    if not problem.variables:
        return problem
    return problem.bound(split(problem, problem.space().start.expand(len(problem), -1, -1))[1])


def _passes(
    problem: Work,
    score: Score,
    passes: int,
    grids: dict[Region, Tensor],
    count: int,
    sampling: bool,
    generator: torch.Generator | None,
) -> tuple[Tensor, Tensor]:
    """Return unprojected points `[count, B, A, 2]`, and their log-probability `[count, B]`."""
    layout, users = problem.layout, len(problem.users)
    points = layout.spread.repeat(count, len(problem), 1, 1)
    log_probability = points.new_zeros(count * len(problem), dtype=torch.float32)
    if not len(problem):
        return points, log_probability.view(count, 0)
    vectors = CandidateVectors(problem)

    def by_layout(rows: Tensor) -> Tensor:
        """Reshape `[count or 1, B·S, ...]` to `[count·B, S, ...]`."""
        return rows.expand(count, *rows.shape[1:]).reshape(
            -1, problem.members.count, *rows.shape[2:]
        )

    for pass_index in range(passes):
        for array, (region, part) in enumerate(zip(layout.regions, layout.slices, strict=True)):
            if region is None:
                continue
            places, numbers = grids[region], torch.arange(region.antennas, device=points.device)
            at_station = array >= users
            first = part.start - layout.slices[min(array, users)].start  # within its end
            rows = slice(first, first + region.antennas)
            for antenna in range(region.antennas):
                # On a local channel the vectors depend only on the other end, so they are reused.
                if not antenna or not problem.offers.local:
                    options = by_layout(vectors.at(points, array, first + antenna, places))
                present = numbers != antenna if pass_index else numbers < antenna
                placed = by_layout(vectors.matrix(points))
                if at_station:
                    placed[:, :, :, rows] *= present[:, None]
                else:
                    placed[:, :, array, :, rows] *= present
                nearest = _nearest(places, points[:, :, part][:, :, present].flatten(0, 1))
                free = nearest >= region.gap - packing.ROUNDING
                candidates = Candidates(
                    places,
                    options,
                    placed.transpose(2, 3).flatten(3),
                    free | ~free.any(-1, True),
                    None if at_station else array,
                    antenna,
                    problem.mask,
                    nearest,
                    0 if pass_index else region.antennas - 1 - antenna,
                    1 - (pass_index + 1) / passes,
                )
                index, log_prob = _choose(score(candidates), candidates.free, sampling, generator)
                points[:, :, part.start + antenna] = places[index].view(count, -1, 2)
                log_probability = log_probability + log_prob
    return points, log_probability.view(count, -1)


def _nearest(places: Tensor, others: Tensor) -> Tensor:
    """Return the distance `[R, C]` from each of `places` to the closest of `others` `[R, n, 2]`."""
    if not others.shape[1]:
        return places.new_full((len(others), len(places)), torch.inf)
    return torch.cdist(others, places[None], compute_mode="donot_use_mm_for_euclid_dist").amin(1)


def _choose(
    scores: Tensor, free: Tensor, sampling: bool, generator: torch.Generator | None
) -> tuple[Tensor, Tensor | float]:
    """Return the index `[R]` of each layout's best or sampled place, and its log-probability."""
    if not isinstance(scores, Tensor) or scores.shape != free.shape or scores.is_complex():
        got = f"{scores.dtype} {list(scores.shape)}" if isinstance(scores, Tensor) else repr(scores)
        raise ValueError(f"score must return a real [R, C], here {list(free.shape)}, not {got}")
    logits = scores.to(free.device).masked_fill(~free, -torch.inf)
    if not logits.amax(-1).isfinite().all():
        raise ValueError(
            "score returned NaN or infinity; if it is in training, lower learning_rate"
        )
    if not sampling:
        return logits.argmax(-1), 0.0
    logits = logits.log_softmax(-1)
    chances = logits.detach().exp().to("cpu" if generator is None else generator.device)
    index = torch.multinomial(chances, 1, generator=generator).to(free.device)
    return index[:, 0], logits.gather(-1, index)[:, 0]


def policy_loss(problem: Problem, drawn: Placed, *, penalty: float = PENALTY) -> Tensor:
    """A scalar whose gradient trains a score for the problem's objective, by REINFORCE.

    Args:
        problem: what layouts are scored on. They may have been drawn for an estimate of it. Any
            variables are searched for at each layout, which takes most of the time.
        drawn: from `place_antennas` with `rollouts`. A channel's layouts are their own baseline.
        penalty: what a unit of a constraint's violation costs, in mean sizes of the objective.

    Examples:
        >>> link = ft.random_paths(3), ft.FixedArray(1), ft.FluidArray(3, size=4, min_spacing=0.5)
        >>> problem = ft.Problem(*link, objective="zf")
        >>> trust = torch.ones((), requires_grad=True)
        >>> drawn = ft.place_antennas(problem, lambda own: trust * own.gain, rollouts=8)
        >>> ft.policy_loss(problem, drawn).backward()
        >>> bool(trust.grad.isfinite())
        True
    """
    return policy_loss_and_rewards(problem, drawn, penalty)[0]


def policy_loss_and_rewards(
    problem: Problem, drawn: Placed, penalty: float
) -> tuple[Tensor, Rewards]:
    """Return `policy_loss`, and the rewards `[rollouts, B]` of the layouts."""
    if not isinstance(drawn, Drawn):
        raise ValueError("drawn must come from place_antennas(..., rollouts=8), or another count")
    work = Work.of(problem)
    points = work.layout.join(*read_positions(problem, drawn.positions, drawn.bs_positions))
    advantage, rewards = advantages(work, points.reshape(len(points), len(work), -1, 2), penalty)
    advantage = advantage.to(drawn.log_probability).view_as(drawn.log_probability)
    return -(advantage * drawn.log_probability).mean(), rewards


def advantages(problem: Work, points: Tensor, penalty: float) -> tuple[Tensor, Rewards]:
    """Return the advantages `[R, B]` of layouts `[R, B, A, 2]`, and their rewards.

    The baseline is each channel's mean, and the advantages are scaled to unit variance. A layout
    on which the objective fails counts as the objective's mean magnitude below the channel's worst.
    """
    rewards = compute_rewards(problem, points, _TOLERANCE)
    scale = rewards.scale
    scores = rewards.penalised(check_positive("penalty", penalty) * scale)
    served = scores.isfinite()
    worst = scores.masked_fill(~served, torch.inf).amin(0).nan_to_num(posinf=0)
    scores = torch.where(served, scores, worst - scale)
    advantage = scores - scores.mean(0)
    # At the sizes that rates have, either floor is negligible, and stored runs have the fixed one.
    floor = 1e-9 if 1e-2 < scale < 1e3 else 1e-9 * scale
    return advantage / (advantage.square().mean().sqrt() + floor), rewards
