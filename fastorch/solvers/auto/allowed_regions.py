"""Constraints that confine each antenna separately, such as an obstacle or a circular aperture.

Such a constraint defines an allowed region for each array. To map that region, the constraint is
called on *collapsed* layouts: all antennas of one array stand at the place in question, and every
other array stands at a place that is known to be allowed.

Whether a constraint is of this kind is only sampled. So the regions guide a search, and every
answer is still checked with the constraint itself.
"""

from contextlib import suppress
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.calls import PLACES, Callee
from fastorch.failures import FunctionFailure
from fastorch.geometry.arrays import Region
from fastorch.geometry.search_layout import SearchLayout
from fastorch.model.memory import scene_bytes
from fastorch.model.scenes import names_read_by, slack_without_channel
from fastorch.model.work import Work
from fastorch.solvers.auto.effort import candidates
from fastorch.tensors import generator_for, uniform

_STEP = 1 / 8
"""The step of the grid on which a region is mapped, in wavelengths."""
_BISECTIONS = 5
"""How often a step of the grid is halved to find a boundary within it."""
_TRIAL_LAYOUTS, _TRIAL_ANCHORS = 32, 128
"""How many random layouts test a constraint, and how many collapsed ones seek an allowed place."""
_SAME = 1e-6
"""The relative tolerance within which two violations count as equal."""
_DIFFERENCE = 1e-5
"""The step of the finite differences that give a boundary's normal, in wavelengths."""
_PARALLEL = 1 - 1e-6
"""Two normals whose cosine exceeds this belong to the same boundary."""


def _neighbours(grid: Tensor) -> Tensor:
    """The numbers `[E, 2]` of neighbouring places in a grid whose second axis runs fastest."""
    numbers = torch.arange(len(grid), device=grid.device).view(len(grid[:, 0].unique()), -1)
    pairs = (numbers[:-1], numbers[1:]), (numbers[:, :-1], numbers[:, 1:])
    return torch.cat([torch.stack([a.flatten(), b.flatten()], 1) for a, b in pairs])


class _AntennaConstraint:
    """One constraint, seen as a function of a single antenna's place."""

    def __init__(self, problem: Work, constraint: Callee, per_sample: bool) -> None:
        self._problem, self._constraint, self.per_sample = problem, constraint, per_sample
        self._chunk = limits.chunk_size(scene_bytes(problem))
        layout = problem.layout
        self._anchors = layout.spread.expand(len(problem), -1, -1)
        if sum(1 for _ in layout.fluid()) > 1:
            self._anchors = self._deepest(_trials(layout)[1]).expand(len(problem), -1, -1)

    def _slack(self, layouts: Tensor, samples: Tensor) -> Tensor:
        """The values `[R, T, C]` at T layouts `[R, T, A, 2]` of each of `samples` `[R]`."""
        rows = samples.repeat_interleave(layouts.shape[1]).split(self._chunk)
        chunks = zip(layouts.flatten(0, 1).split(self._chunk), rows, strict=True)
        slack = [slack_without_channel(self._problem, self._constraint, *c) for c in chunks]
        return torch.cat(slack).view(*layouts.shape[:2], -1)

    def _deepest(self, collapsed: Tensor) -> Tensor:
        """For each sample, the one of the layouts `[T, A, 2]` that has the most slack."""
        count = len(self._problem) if self.per_sample else 1
        samples = torch.arange(count, device=collapsed.device)
        slack = self._slack(collapsed.expand(count, -1, -1, -1), samples)
        relative = slack / slack.abs().amax(1, True).clamp_min(1e-300)
        return collapsed[relative.amin(2).argmax(1)]

    def at(self, antennas: Tensor, places: Tensor, samples: Tensor) -> Tensor:
        """The values `[R, P, C]` with each of `antennas` `[P]` at its `places` `[R, P, 2]`."""
        arrays = _array_numbers(self._problem.layout)
        together = (arrays[antennas, None] == arrays)[..., None]
        step = max(self._chunk // len(antennas), 1)
        parts = [
            self._slack(part[:, :, None].where(together, self._anchors[rows, None]), rows)
            for part, rows in zip(places.split(step), samples.split(step), strict=True)
        ]
        return torch.cat(parts)

    def explains(self, layouts: Tensor, samples: Tensor) -> bool:
        """Whether each layout `[R, A, 2]` violates it by just as much as its worst antenna does."""
        moving = _moving_antennas(self._problem.layout)
        whole = self._slack(layouts[:, None], samples).amin((1, 2)).clamp_max(0)
        worst = self.at(moving, layouts[:, moving], samples).amin((1, 2)).clamp_max(0)
        return bool((whole - worst).abs().max() <= _SAME * whole.abs().max())


class AllowedRegions:
    """The regions of those constraints of a problem that seem to confine each antenna separately.

    `layouts` `[B, A, 2]` join the random layouts that test the constraints. The object is false if
    no constraint passes that test.
    """

    def __init__(self, problem: Work, layouts: Tensor) -> None:
        self._layout, self._count, self._constraints = problem.layout, len(problem), []
        layouts = torch.cat([layouts, _trials(problem.layout)[0]])
        samples = torch.arange(len(layouts), device=layouts.device) % len(problem)
        for function in problem.constraints.values():
            if (names := names_read_by(problem, function)) is None:
                continue
            # A constraint on distances may well fail where antennas coincide.
            with suppress(FunctionFailure), np.errstate(all="ignore"):
                constraint = _AntennaConstraint(problem, function, not names <= set(PLACES))
                if constraint.explains(layouts, samples):
                    self._constraints.append(constraint)

    def __bool__(self) -> bool:
        return bool(self._constraints)

    def places(self, region: Region, part: slice) -> list[np.ndarray]:
        """Each sample's allowed places `[P, 2]` for the array whose points are `part`.

        They are those of a grid, and those where the boundary crosses a line of that grid. The
        best layout often touches the boundary, and a grid alone would underrate it.
        """
        count = self._count if any(c.per_sample for c in self._constraints) else 1
        places = candidates(region, _STEP).to(self._layout.spread).expand(count, -1, -1)
        allowed = self._allows(part, places)
        ends = _neighbours(places[0]) if not region.ports else allowed.new_zeros(0, 2).long()
        if len(ends := ends[(allowed[:, ends[:, 0]] != allowed[:, ends[:, 1]]).any(0)]):
            (first, second), first_allowed = places[:, ends].unbind(2), allowed[:, ends[:, 0], None]
            start = inside = first.where(first_allowed, second)
            outside = second.where(first_allowed, first)
            for _ in range(_BISECTIONS):
                fits = self._allows(part, middle := (inside + outside) / 2)[..., None]
                inside, outside = middle.where(fits, inside), outside.where(fits, middle)
            found = (allowed[:, ends].sum(-1) == 1) & (inside != start).any(-1)
            places, allowed = torch.cat([places, inside], 1), torch.cat([allowed, found], 1)
        lists = [row[kept].numpy(force=True) for row, kept in zip(places, allowed, strict=True)]
        return lists * (self._count // count)

    def _allows(self, part: slice, places: Tensor) -> Tensor:
        """`[S, P]`: whether an antenna of that array may stand at the first samples' `places`."""
        antennas = torch.full(places.shape[1:2], part.start, device=places.device)
        samples = torch.arange(len(places), device=places.device)
        slack = torch.cat([c.at(antennas, places, samples) for c in self._constraints], -1)
        return (slack >= 0).all(-1)

    def half_planes(self, layouts: Tensor, samples: Tensor) -> np.ndarray:
        """The two nearest boundaries of each antenna that slides, linearised at the `layouts`.

        The result is `[R, W, 4]`, in the form of `AscentState.half_planes`. A boundary's distance
        is the slack over the norm of its gradient, so the constraint's unit does not matter.
        """
        layout = self._layout
        antennas = layout.free.any(-1).nonzero()[:, 0]
        axes = layout.free.any(0).nonzero()[:, 0]
        here, middle = layouts[:, antennas], (layout.origin + layout.extent / 2)[antennas]
        steps = (_DIFFERENCE * layout.free[antennas]).to(here).copysign(middle - here)  # inwards
        probes = here.repeat(1, 1 + len(axes), 1).unflatten(1, (-1, len(antennas)))
        for k, axis in enumerate(axes.tolist(), 1):
            probes[:, k, :, axis] += steps[..., axis]
        repeated, flat = antennas.repeat(1 + len(axes)), probes.flatten(1, 2)
        values = torch.cat([c.at(repeated, flat, samples) for c in self._constraints], -1)
        slack = values.numpy(force=True).reshape(*probes.shape[:3], -1)
        gradients = np.zeros((*slack[:, 0].shape, 2))
        for k, axis in enumerate(axes.tolist(), 1):
            change = slack[:, k] - slack[:, 0]
            gradients[..., axis] = change * steps[..., axis, None].numpy(force=True)
        planes = _nearest_two(slack[:, 0], gradients / _DIFFERENCE**2)
        planes[..., 0] = antennas.numpy(force=True)[:, None]
        return planes.reshape(len(layouts), -1, 4)


def _nearest_two(slack: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The half-planes `[R, A, 2, 4]` of the two nearest boundaries among C, with 0 for the antenna.

    Where there is no further boundary, the distance is infinite.
    """
    norms = np.hypot(gradients[..., 0], gradients[..., 1])
    divisors = np.where(norms > 0, norms, 1.0)
    normals = gradients / divisors[..., None]
    distances = np.where(norms > 0, slack / divisors, np.inf)
    planes, (rows, antennas) = np.zeros((*slack.shape[:2], 2, 4)), np.indices(slack.shape[:2])
    for k in range(2):
        nearest = rows, antennas, distances.argmin(-1)
        planes[:, :, k, 1:3], planes[:, :, k, 3] = normals[nearest], distances[nearest]
        distances[np.vecdot(normals, normals[nearest][:, :, None]) > _PARALLEL] = np.inf
    return planes


@lru_cache(32)
def _array_numbers(layout: SearchLayout) -> Tensor:
    """`[A]`: the number of the array that each antenna belongs to."""
    numbers = [layout.array_of(antenna) for antenna in range(layout.count)]
    return torch.tensor(numbers, device=layout.spread.device)


@lru_cache(32)
def _moving_antennas(layout: SearchLayout) -> Tensor:
    numbers = [n for _, part in layout.fluid() for n in range(part.start, part.stop)]
    return torch.tensor(numbers, device=layout.spread.device)


@lru_cache(32)
def _trials(layout: SearchLayout) -> tuple[Tensor, Tensor]:
    """Random layouts, and layouts in which every array is collapsed, each `[T, A, 2]`.

    In half of the latter all arrays stand at the same place, since users often share a region.
    """
    generator = generator_for(0)
    collapsed = layout.spread.repeat(_TRIAL_ANCHORS, 1, 1)
    shared = uniform((_TRIAL_ANCHORS // 2,), generator)
    for region, part in layout.fluid():
        places = candidates(region, _STEP)
        fractions = torch.cat([shared, uniform(shared.shape, generator)])
        collapsed[:, part] = places[(fractions * len(places)).long(), None].to(collapsed)
    return layout.draw((_TRIAL_LAYOUTS,), generator), collapsed
