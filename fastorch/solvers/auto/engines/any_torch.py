"""The exchange search for any objective, which needs only the scores of batched candidates.

Each antenna in turn tries a shifted grid and a few places nearby, with the powers held. The worse
layouts drop out as the sweeps go on.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.draws import derive_seed
from fastorch.geometry import regions
from fastorch.geometry.arrays import Region
from fastorch.kernels.progress import advance
from fastorch.model.memory import scene_bytes
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.objectives.registry import is_built_in_objective
from fastorch.solvers.auto.effort import Effort, candidates
from fastorch.solvers.auto.engines.base import Engine, Request
from fastorch.solvers.auto.engines.derived_starts import capacity_starts, wants_capacity_starts
from fastorch.solvers.auto.engines.general.flatness import warn_of_flatness
from fastorch.solvers.auto.engines.general.search import refine_nonsmooth
from fastorch.solvers.placement import Placement
from fastorch.tensors import generator_for, uniform

_COARSER = 1.75
"""How many times coarser this grid is than the capacity search's. It shifts at every move, so the
sweeps also see between its places."""
_FAR = 80
"""The most places of the grid that one move tries. More sweeps gain more than more places."""
_USUAL_WORK = 4000
"""The work, as moving antennas × M × (U·N)², above which there are fewer starts to save time."""
_NEAR = 8
"""The number of places tried around an antenna, at distances of up to half a grid step."""
_VAST = 100.0
"""The aperture length, in wavelengths, above which a near field varies on every scale."""
_RANKING_TOLERANCE = 1e-5
"""The inner solver's tolerance while layouts are only ranked."""
_IDLE_STEPS = 3
"""The most steps that a refinement takes if it has no gradient to follow."""


class TorchExchange(Engine):
    """Any problem in the positions alone."""

    def covers(self, scorer: Scorer) -> bool:
        return True

    def refine(
        self, scorer: Scorer, found: Any, starts: list[Tensor], given: list[Tensor], effort: Effort
    ) -> Placement:
        offers = scorer.problem.offers
        if is_built_in_objective(scorer.goal) and (offers.plane_waves or offers.table):
            return super().refine(scorer, found, starts, given, effort)
        if scorer.profile.has_extrema or scorer.profile.has_kinks:
            answer = refine_nonsmooth(scorer, found, torch.stack(starts, 1), effort)
        else:
            answer = super().refine(scorer, found, starts, given, effort)
        # Without a gradient the refinement stops at once, so only then is the cause looked for.
        assert answer.iterations is not None and answer.converged is not None
        stuck = answer.iterations.max() <= _IDLE_STEPS
        if stuck and warn_of_flatness(Scorer(scorer.problem, general=True)):
            return replace(answer, converged=torch.zeros_like(answer.converged))
        return answer

    def search(self, scorer: Scorer, starts: Tensor, effort: Effort, seed: int) -> Tensor:
        """A large problem with starts from the capacity gets no random ones, and one sweep."""
        problem, layout, count = scorer.problem, scorer.layout, len(starts)
        streams = len(problem.users) * problem.antennas
        work = (
            int(layout.extent.any(-1).sum())
            * min(problem.base_station.antennas, 2 * streams)
            * streams**2
        )
        work *= problem.members.count
        random_starts, sweeps = effort.starts, 4 + 2 * min(effort.rounds, 6)
        random_starts = max(
            int(random_starts * min(1, _USUAL_WORK / work)),
            0 if wants_capacity_starts(problem) else random_starts // 4,
        )
        if not (problem.offers.plane_waves or problem.offers.table) and any(
            _is_vast(region) for region, _ in layout.fluid()
        ):
            sweeps *= 3
        if not random_starts:
            samples = torch.arange(count, device=starts.device).repeat_interleave(starts.shape[1])
            scores = scorer.scores(starts.flatten(0, 1), samples, _RANKING_TOLERANCE).view(
                count, -1
            )
            best = scores.topk(effort.finalists).indices
            starts, sweeps = starts.take_along_dim(best[..., None, None], 1), 1
        drawn = layout.draw((random_starts,), generator_for(seed))
        points = torch.cat([starts, drawn.expand(count, -1, -1, -1)], 1)
        first, last, grid = (
            points.shape[1],
            min(effort.finalists, points.shape[1]),
            _COARSER * effort.step,
        )
        everyone = torch.arange(count, device=points.device)
        factor = None
        for sweep in range(sweeps):
            samples, flat = everyone.repeat_interleave(points.shape[1]), points.flatten(0, 1)
            factor = scorer.measured(flat, samples, factor, _RANKING_TOLERANCE).factor
            step = limits.chunk_size((_FAR + _NEAR + 1) * scene_bytes(scorer.problem))
            for rows in torch.arange(len(flat)).split(step):
                # Every chunk draws the same places, so that no answer depends on its batch.
                generator = generator_for(derive_seed(seed, sweep))
                flat[rows] = _sweep(
                    scorer, flat[rows], samples[rows], factor[rows], grid, generator
                )
                advance(len(rows) / points.shape[1] / sweeps)
            score, _, factor = scorer.measured(flat, samples, factor, _RANKING_TOLERANCE)
            kept = max(last, round(first * (last / first) ** ((sweep + 1) / max(sweeps - 2, 1))))
            keep = everyone[:, None], score.view(count, -1).topk(kept).indices
            points = flat.unflatten(0, (count, -1))[keep]
            factor = factor.unflatten(0, (count, -1))[keep].flatten(0, 1)
        return points

    def starts(self, problem: Work, request: Request, given: list[Tensor]) -> list[Tensor]:
        return super().starts(problem, request, given) + capacity_starts(problem, request)


def _sweep(
    scorer: Scorer,
    points: Tensor,
    samples: Tensor,
    factor: Tensor,
    step: float,
    generator: torch.Generator,
) -> Tensor:
    """Move each antenna of `points` `[R, A, 2]` in turn to its best candidate, in place."""
    for region, part in scorer.layout.fluid():
        for antenna in range(part.start, part.stop) if any(region.extent) else ():
            places = _places(region, points[:, antenna], step, generator)
            others = torch.cat(
                [points[:, part.start : antenna], points[:, antenna + 1 : part.stop]], 1
            )
            distances = torch.cdist(places, others, compute_mode="donot_use_mm_for_euclid_dist")
            free = (distances >= region.gap - 1e-11).all(-1)
            free[:, 0] = True
            chosen = free.nonzero(as_tuple=True)
            scores = torch.full_like(places[..., 0], -math.inf)
            scores[chosen] = scorer.moved(points, samples, factor, antenna, places, chosen)
            best = scores.nan_to_num(-math.inf).argmax(1)
            points[:, antenna] = places[torch.arange(len(places)), best]
    return points


def _places(region: Region, current: Tensor, step: float, generator: torch.Generator) -> Tensor:
    """The candidates `[R, C, 2]`: the `current` place, then some nearby, then some anywhere."""
    far = candidates(region, step)
    far = far[torch.randperm(len(far), generator=generator, device="cpu")[:_FAR]]
    reach = step / 2 * 0.7 ** torch.arange(_NEAR // 2, device="cpu")[:, None]
    near = (2 * uniform((_NEAR // 2, 2), generator) - 1) * reach
    if region.ports:
        near = near.sign() * near.new_tensor(region.pitch) * (near.abs() > reach / 3)
    else:
        far = far + (uniform((2,), generator) - 0.5) * step
    nearby = current[:, None] + torch.cat([near[:1] * 0, near, -near]).to(current)
    far = far.to(current).expand(len(current), -1, -1)
    if _is_vast(region):  # its good part is small, so most places lie around the current one
        scales = max(region.extent) ** uniform((_FAR * 3 // 4, 1), generator)
        around = (2 * uniform((len(scales), 2), generator) - 1) * scales / 2
        nearby = torch.cat([nearby, current[:, None] + around.to(current)], 1)
        far = far[:, len(scales) :]
    if region.places or (region.ports and _is_vast(region)):
        nearby = regions.snap(region, regions.clip(region, nearby))
    return regions.clip(region, torch.cat([nearby, far], 1))


def _is_vast(region: Region) -> bool:
    return max(region.extent) > _VAST
