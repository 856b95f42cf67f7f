"""The priced bound, which docs/bounds.md proves. Any prices give a true bound, so the search for
good ones, on a coarse grid, needs no care; only `_certify` does."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from fastorch.bounds.modes import FullPower, Worth, levelled
from fastorch.geometry.arrays import Array, FluidArray, Region
from fastorch.geometry.slots import Slots, region_slots, slots_of
from fastorch.model.moving_arrays import MovingArrays
from fastorch.tensors import squared

STEPS = 30
"""Twice as many lower the bound by about 0.02 bit."""
_STEP_SIZE = 1.5
"""The mixture's odds swing about from 2 on, and settle slowly below 1."""
_COARSE = 1 / 14
"""In wavelengths: seven places on the finest ripple."""
_FINE = (1 / 128, 1 / 24)
"""The last grid's step: the finest that has at most `_FINE_PLACES`, between these two."""
_FINE_PLACES = 2**16
_ROUNDING = 16 * torch.finfo(torch.float64).eps
_OVERSTEP = 1e-8
_LOOSE, _CRUDE = 0.15, 0.003
"""Of a vector's length: an allowance past the first is worked out anew, to terms of the second."""

Groups = list[tuple[Slots, list[int]]]
"""Like arrays are handled together: their slots, and their indices."""


def coarse_slots(array: Array, table: bool = False) -> Slots:
    """Unless they are a `table`'s, ports that outnumber the grid's places give way to it."""
    if isinstance(array, FluidArray) and array.ports and not table:
        region = Region.of(array)
        if math.prod(region.ports or ()) > 2 * math.prod(n / _COARSE + 1 for n in region.extent):
            return region_slots(replace(region, ports=None), _COARSE)
    return slots_of(array, _COARSE)


def fine_slots(array: Array) -> Slots:
    area = math.prod(Region.of(array).extent) if isinstance(array, FluidArray) else 0
    return slots_of(array, min(max(math.sqrt(area / _FINE_PLACES), _FINE[0]), _FINE[1]))


def priced_bound(
    movers: MovingArrays,
    worth: Worth,
    shared: bool = False,
    steps: int = STEPS,
    *,
    exact: bool = False,
) -> Tensor:
    """In nats, `[B]`. Each array has a power of 1, or with `shared` all of them together.

    `exact` signatures are the channel's own numbers, and no factor of a rounded Gram matrix.
    """
    size, paths = movers.signatures.shape[-2:]
    rank = min(size, sum(min(array.antennas, paths) for array in movers.arrays))

    def total(prices: Tensor, most: Tensor) -> Tensor:
        """The bound, given each array's largest Σ v^H Θ v, at the best price of power ν."""
        if not isinstance(worth, FullPower):  # 1/ν + ν·most
            most = 2 * (most.sum(-1, keepdim=True) if shared else most).sqrt()
        return worth.surplus(prices[:, -rank:]).sum(-1) + most.sum(-1)

    prices, root = _search(movers, worth, rank, shared, total, steps)
    most = _certify(movers, prices, root, exact)
    return total(prices, most) * (1 + _ROUNDING * size) + _ROUNDING * rank


def _groups(movers: MovingArrays, slots: Callable[[Array], Slots]) -> Groups:
    arrays = movers.arrays
    return [(slots(a), [i for i, b in enumerate(arrays) if a == b]) for a in dict.fromkeys(arrays)]


class _Mixture:
    """Like arrays' layouts, each taken with some odds. It holds the mean number at each place."""

    def __init__(self, movers: MovingArrays, slots: Slots, chosen: list[int]) -> None:
        self.slots, self.chosen = slots, chosen
        self.vectors = movers.only(chosen).vectors(slots.places.flatten(0, 1)).movedim(2, 1)
        self.vectors = self.vectors.contiguous()  # [B, D, arrays, P]
        self.odds = torch.zeros_like(self.vectors[:, 0].real)
        self.mean = self.lead = self.probe = slots.occupancy(self.odds)

    def spread(self, share: float, levels: Tensor) -> Tensor:
        """Σ ν v v^H, `[B, D, D]`, `share` of the way from the mean mixture to the leading one."""
        self.probe = self.mean.lerp(self.lead, share)
        weighted = self.vectors * (self.probe * levels[:, self.chosen, None])[:, None]
        return weighted.flatten(2) @ self.vectors.flatten(2).mH

    def advance(self, share: float, root: Tensor) -> tuple[Tensor, Tensor]:
        """Favour the places that pay. Returns each array's largest and its mean pay."""
        pay = squared(root @ self.vectors.flatten(2)).sum(1).view_as(self.odds)
        usual = (pay * self.probe).sum(-1)
        self.odds += pay * (_STEP_SIZE * self.slots.antennas / share / (usual + 1e-280))[..., None]
        self.lead = self.slots.occupancy(self.odds)
        self.mean = self.mean.lerp(self.lead, share)
        return self.slots.most(pay), usual


def _search(
    movers: MovingArrays,
    worth: Worth,
    rank: int,
    shared: bool,
    total: Callable[[Tensor, Tensor], Tensor],
    steps: int,
) -> tuple[Tensor, Tensor]:
    """Θ's descending eigenvalues `[B, D]`, and a root `[B, D, D]` with Θ = root^H root.

    The best Θ is the slope of the worth at the best mixture of layouts. That is a concave problem,
    and accelerated mirror ascent solves it with no line search.
    """
    groups = _groups(movers, partial(coarse_slots, table=movers.directions is None))
    mixtures = [_Mixture(movers, *group) for group in groups]
    levels = torch.ones_like(movers.signatures[:, :, 0, 0].real)
    most, usual = torch.empty_like(levels), torch.empty_like(levels)
    for step in range(steps):
        share = 2 / (step + 2)
        spread = torch.stack([mixture.spread(share, levels) for mixture in mixtures]).sum(0)
        values, modes = torch.linalg.eigh(spread)
        prices = worth.price(levelled(values, rank))
        root = (modes * prices.sqrt()[:, None]).mH
        for mixture in mixtures:
            most[:, mixture.chosen], usual[:, mixture.chosen] = mixture.advance(share, root)
        if not isinstance(worth, FullPower):
            levels = ((usual.sum(-1, True).expand_as(usual) if shared else usual) + 1e-280).rsqrt()
        bound = total(prices, most)
        if not step:
            least, best_prices, best_root = bound, prices, root
        better = bound < least
        least, best_prices[better], best_root[better] = (
            least.minimum(bound),
            prices[better],
            root[better],
        )
    return best_prices, best_root


def _certify(movers: MovingArrays, prices: Tensor, root: Tensor, exact: bool) -> Tensor:
    """`[B, A]`: at least each array's Σ v^H Θ v, on or off the grid, and whatever was rounded."""
    priced = movers._replace(signatures=root[:, None] @ movers.signatures)
    lengths = movers.signatures.norm(dim=-2)
    reach = (lengths.amax(-1) if movers.directions is None else lengths.sum(-1)).square()
    # What rounding hides takes the top price. A Gram matrix hides a share of the power; exact
    # signatures only one of the amplitude, which matters where dependent users leave a mode empty.
    share, top = _ROUNDING * root.shape[-1], prices[:, :1] * reach
    lost, blur = share * top * (not exact), share * top.sqrt()[..., None] * exact
    most = torch.empty_like(reach)
    for slots, chosen in _groups(movers, fine_slots):
        own = priced.only(chosen)
        length = own.strengths(slots.places.flatten(0, 1)).sqrt()
        length = length + _between(own, slots, length) + blur[:, chosen]
        most[:, chosen] = slots.most(length.square()) + slots.antennas * lost[:, chosen]
    return most


def _between(movers: MovingArrays, slots: Slots, length: Tensor) -> Tensor | float:
    """`[B, A, 1]`: how far a vector of `length` on the grid can lie from its interpolant."""
    if movers.directions is None:
        return 0.0
    lengths = movers.signatures.norm(dim=-2)[..., None]
    # A common phase changes no length, so directions count from their centre.
    centre = (lengths * movers.directions).sum(-2, True) / (lengths.sum(-2, True) + 1e-280)
    turns = 2 * math.pi * (movers.directions - centre)
    bends = (turns * turns.new_tensor(slots.cell)).square() / 8
    # Positions may overstep their constraints by a few times `regions.TOLERANCE`.
    crude = (lengths * (bends.sum(-1, True) + 10 * _OVERSTEP)).sum((-2, -1))
    enough = _CRUDE * length.amax(-1) + 1e-6
    if (loose := crude > _LOOSE * length.amax(-1) + 1e-6).any():
        factors = torch.cat([bends, _OVERSTEP * turns], -1).unbind(-1)
        finer = _stray(movers, slots, factors, enough.masked_fill(~loose, math.inf))
        crude = torch.where(loose, crude.minimum(finer), crude)
    return crude[..., None]


def _stray(
    movers: MovingArrays, slots: Slots, factors: tuple[Tensor, ...], enough: Tensor
) -> Tensor:
    """The same `[B, A]`, where paths cancel, as dependent users' do in the mode they leave empty.

    Each of the `factors` `[B, A, L]` makes a derivative, which is again a sum of waves: at most its
    own largest value on the grid, plus what it strays in turn.
    """
    total = torch.zeros_like(enough)
    for factor in factors:
        derived = movers._replace(signatures=movers.signatures * factor[:, :, None])
        most = derived.signatures.norm(dim=-2).sum(-1)
        if (loose := most > enough).any():
            on_grid = derived.strengths(slots.places.flatten(0, 1)).amax(-1).sqrt()
            finer = on_grid + _stray(derived, slots, factors, enough)
            most = torch.where(loose, most.minimum(finer), most)
        total += most
    return total
