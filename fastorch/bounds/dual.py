"""The Lagrange dual bound, which docs/bounds.md proves.

Any multipliers Θ give a valid bound. So the search for good ones may be approximate and use a
coarse grid; only `_certify` has to be rigorous.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from fastorch.bounds.modes import FullPower, Utility, levelled
from fastorch.geometry.arrays import Array, FluidArray, Region
from fastorch.geometry.slots import Slots, region_slots, slots_of
from fastorch.model.moving_arrays import MovingArrays
from fastorch.tensors import squared

STEPS = 30
"""The number of mirror ascent steps. Twice as many lower the bound by about 0.02 bit."""
_STEP_SIZE = 1.5
"""The step size of the mirror ascent. It oscillates from 2 on, and converges slowly below 1."""
_COARSE = 1 / 14
"""The search grid's step in wavelengths, which puts seven points on the shortest fading period."""
_FINE = (1 / 128, 1 / 24)
"""The least and greatest step of the certifying grid, in wavelengths. Within that range the step is
the finest that gives at most `_FINE_PLACES` points."""
_FINE_PLACES = 2**16
_ROUNDING = 16 * torch.finfo(torch.float64).eps
_OVERSTEP = 1e-8
_LOOSE, _CRUDE = 0.15, 0.003
"""Shares of a vector's norm. An interpolation error above `_LOOSE` is bounded again more finely,
by expanding it until its terms are below `_CRUDE`."""

Groups = list[tuple[Slots, list[int]]]
"""Identical arrays are handled together. Each group holds their slots and their indices."""


def coarse_slots(array: Array, table: bool = False) -> Slots:
    """The slots on which the multipliers are searched for.

    Ports that far outnumber the grid's points are replaced by the grid, unless they are those of a
    `table`.
    """
    if isinstance(array, FluidArray) and array.ports and not table:
        region = Region.of(array)
        if math.prod(region.ports or ()) > 2 * math.prod(n / _COARSE + 1 for n in region.extent):
            return region_slots(replace(region, ports=None), _COARSE)
    return slots_of(array, _COARSE)


def fine_slots(array: Array) -> Slots:
    """The slots on which the bound is certified."""
    area = math.prod(Region.of(array).extent) if isinstance(array, FluidArray) else 0
    return slots_of(array, min(max(math.sqrt(area / _FINE_PLACES), _FINE[0]), _FINE[1]))


def dual_bound(
    moving: MovingArrays,
    utility: Utility,
    shared: bool = False,
    steps: int = STEPS,
    *,
    exact: bool = False,
) -> Tensor:
    """The dual bound `[B]` in nats. Each array has a power of 1, or with `shared` they share it.

    `exact` says that the signatures are the channel's entries themselves, and not a factor of a
    rounded Gram matrix.
    """
    size, paths = moving.signatures.shape[-2:]
    rank = min(size, sum(min(array.antennas, paths) for array in moving.arrays))

    def total(multipliers: Tensor, largest: Tensor) -> Tensor:
        """The bound, given each array's largest Σ v^H Θ v, at the best power multiplier ν."""
        if not isinstance(utility, FullPower):  # 1/ν + ν·most
            largest = 2 * (largest.sum(-1, keepdim=True) if shared else largest).sqrt()
        return utility.surplus(multipliers[:, -rank:]).sum(-1) + largest.sum(-1)

    multipliers, root = _search(moving, utility, rank, shared, total, steps)
    largest = _certify(moving, multipliers, root, exact)
    return total(multipliers, largest) * (1 + _ROUNDING * size) + _ROUNDING * rank


def _groups(moving: MovingArrays, slots: Callable[[Array], Slots]) -> Groups:
    arrays = moving.arrays
    return [(slots(a), [i for i, b in enumerate(arrays) if a == b]) for a in dict.fromkeys(arrays)]


class _Mixture:
    """A distribution over the layouts of identical arrays, as the mean occupancy of each place."""

    def __init__(self, moving: MovingArrays, slots: Slots, chosen: list[int]) -> None:
        self.slots, self.chosen = slots, chosen
        self.vectors = moving.only(chosen).vectors(slots.places.flatten(0, 1)).movedim(2, 1)
        self.vectors = self.vectors.contiguous()  # [B, D, arrays, P]
        self.logits = torch.zeros_like(self.vectors[:, 0].real)
        self.mean = self.latest = self.probe = slots.occupancy(self.logits)

    def gram(self, share: float, levels: Tensor) -> Tensor:
        """Σ ν v v^H, `[B, D, D]`, `share` of the way from the mean mixture to the latest one."""
        self.probe = self.mean.lerp(self.latest, share)
        weighted = self.vectors * (self.probe * levels[:, self.chosen, None])[:, None]
        return weighted.flatten(2) @ self.vectors.flatten(2).mH

    def advance(self, share: float, root: Tensor) -> tuple[Tensor, Tensor]:
        """Take one mirror ascent step. Return each array's largest and its mean Σ v^H Θ v."""
        gains = squared(root @ self.vectors.flatten(2)).sum(1).view_as(self.logits)
        mean_gain = (gains * self.probe).sum(-1)
        self.logits += (
            gains * (_STEP_SIZE * self.slots.antennas / share / (mean_gain + 1e-280))[..., None]
        )
        self.latest = self.slots.occupancy(self.logits)
        self.mean = self.mean.lerp(self.latest, share)
        return self.slots.most(gains), mean_gain


def _search(
    moving: MovingArrays,
    utility: Utility,
    rank: int,
    shared: bool,
    total: Callable[[Tensor, Tensor], Tensor],
    steps: int,
) -> tuple[Tensor, Tensor]:
    """Find good multipliers Θ = root^H root: descending eigenvalues `[B, D]` and root `[B, D, D]`.

    The best Θ is the gradient of the utility at the best mixture of layouts. Finding that mixture
    is a concave problem, which accelerated mirror ascent solves without a line search.
    """
    groups = _groups(moving, partial(coarse_slots, table=moving.directions is None))
    mixtures = [_Mixture(moving, *group) for group in groups]
    levels = torch.ones_like(moving.signatures[:, :, 0, 0].real)
    largest, mean_gain = torch.empty_like(levels), torch.empty_like(levels)
    for step in range(steps):
        share = 2 / (step + 2)
        gram = torch.stack([mixture.gram(share, levels) for mixture in mixtures]).sum(0)
        values, modes = torch.linalg.eigh(gram)
        multipliers = utility.multiplier(levelled(values, rank))
        root = (modes * multipliers.sqrt()[:, None]).mH
        for mixture in mixtures:
            largest[:, mixture.chosen], mean_gain[:, mixture.chosen] = mixture.advance(share, root)
        if not isinstance(utility, FullPower):
            levels = (
                (mean_gain.sum(-1, True).expand_as(mean_gain) if shared else mean_gain) + 1e-280
            ).rsqrt()
        bound = total(multipliers, largest)
        if not step:
            least, best_multipliers, best_root = bound, multipliers, root
        better = bound < least
        least, best_multipliers[better], best_root[better] = (
            least.minimum(bound),
            multipliers[better],
            root[better],
        )
    return best_multipliers, best_root


def _certify(moving: MovingArrays, multipliers: Tensor, root: Tensor, exact: bool) -> Tensor:
    """An upper bound `[B, A]` on each array's Σ v^H Θ v, valid off the grid and under rounding."""
    weighted = moving._replace(signatures=root[:, None] @ moving.signatures)
    lengths = moving.signatures.norm(dim=-2)
    reach = (lengths.amax(-1) if moving.directions is None else lengths.sum(-1)).square()
    # Rounding errors are weighted by the largest multiplier. A Gram matrix loses a share of the
    # power. Exact signatures lose only a share of the amplitude, which matters where linearly
    # dependent users leave a mode empty.
    share, top = _ROUNDING * root.shape[-1], multipliers[:, :1] * reach
    power_error, norm_error = share * top * (not exact), share * top.sqrt()[..., None] * exact
    largest = torch.empty_like(reach)
    for slots, chosen in _groups(moving, fine_slots):
        group = weighted.only(chosen)
        length = group.strengths(slots.places.flatten(0, 1)).sqrt()
        length = length + _between(group, slots, length) + norm_error[:, chosen]
        largest[:, chosen] = slots.most(length.square()) + slots.antennas * power_error[:, chosen]
    return largest


def _between(moving: MovingArrays, slots: Slots, length: Tensor) -> Tensor | float:
    """A bound `[B, A, 1]` on the interpolation error of vectors with norms `length` on the grid."""
    if moving.directions is None:
        return 0.0
    lengths = moving.signatures.norm(dim=-2)[..., None]
    # A common phase changes no norm, so directions are measured from their weighted mean.
    centre = (lengths * moving.directions).sum(-2, True) / (lengths.sum(-2, True) + 1e-280)
    frequencies = 2 * math.pi * (moving.directions - centre)
    curvatures = (frequencies * frequencies.new_tensor(slots.cell)).square() / 8
    # Positions may overstep their constraints by a few times `regions.TOLERANCE`.
    crude = (lengths * (curvatures.sum(-1, True) + 10 * _OVERSTEP)).sum((-2, -1))
    enough = _CRUDE * length.amax(-1) + 1e-6
    if (loose := crude > _LOOSE * length.amax(-1) + 1e-6).any():
        factors = torch.cat([curvatures, _OVERSTEP * frequencies], -1).unbind(-1)
        finer = _finer_error(moving, slots, factors, enough.masked_fill(~loose, math.inf))
        crude = torch.where(loose, crude.minimum(finer), crude)
    return crude[..., None]


def _finer_error(
    moving: MovingArrays, slots: Slots, factors: tuple[Tensor, ...], enough: Tensor
) -> Tensor:
    """A finer bound `[B, A]` on the interpolation error, for paths that cancel each other.

    The paths of linearly dependent users cancel in the mode that they leave empty. Each of the
    `factors` `[B, A, L]` gives a derivative, which is again a sum of plane waves. That sum is at
    most its largest value on the grid plus its interpolation error, which is bounded recursively.
    """
    total = torch.zeros_like(enough)
    for factor in factors:
        derived = moving._replace(signatures=moving.signatures * factor[:, :, None])
        largest = derived.signatures.norm(dim=-2).sum(-1)
        if (loose := largest > enough).any():
            on_grid = derived.strengths(slots.places.flatten(0, 1)).amax(-1).sqrt()
            finer = on_grid + _finer_error(derived, slots, factors, enough)
            largest = torch.where(loose, largest.minimum(finer), largest)
        total += largest
    return total
