"""Represents an array's layouts as a chain of slots, for exact dynamic programming.

The program maximises a sum of the antennas' scores. docs/bounds.md shows that the chain leaves out
no layout.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.geometry import packing
from fastorch.geometry.arrays import Array, FluidArray, Region, spread_points
from fastorch.geometry.places import Places

_LEAST_TILE = 0.1
"""The smallest useful side of a tile, in wavelengths. Antennas in smaller tiles would all gather
at one local maximum, so their spacing is ignored."""

_Chain = list[tuple[slice, Tensor | None]]
"""One pair for each antenna in turn. The first entry is the span of slots that it can take. The
second gives, for each of those slots, the last slot that the previous antenna can have, as an index
into that antenna's span. None means that the two indices are equal."""


@dataclass(frozen=True)
class Slots:
    """Slots that antennas take at least `stride` apart. An antenna takes any place in its slot."""

    places: Tensor
    """The points in each slot, `[slots, places in each, 2]`."""
    antennas: int
    stride: int
    cell: tuple[float, float] = (0.0, 0.0)
    """The grid's steps, where an antenna may also stand between the places."""
    exact: bool = False
    """Whether the choices are exactly the array's layouts. Otherwise they are a relaxation."""
    after: np.ndarray | None = None
    """The first slot that may follow each slot. It replaces the stride on an uneven line."""

    @cached_property
    def _chains(self) -> tuple[_Chain, _Chain]:
        """The chain that runs forwards from the first slot, and the one back from the last."""
        slots = np.arange(len(self.places))
        if self.after is None:
            return (even := _chain(slots + self.stride, self.antennas)), even
        before = len(slots) - np.searchsorted(self.after, slots[::-1], "right")
        return _chain(self.after, self.antennas), _chain(before, self.antennas)

    def _levels(self, scores: Tensor, soft: bool, backwards: bool = False) -> list[Tensor]:
        """For each n, the best total of n + 1 antennas, by the slot of the last one in its span.

        With `soft` it is the log-sum-exp of all such totals instead of the best.
        """
        (first, _), *links = self._chains[backwards]
        levels = [scores[..., first]]
        for span, latest in links:
            before = levels[-1].logcumsumexp(-1) if soft else levels[-1].cummax(-1).values
            levels.append((before if latest is None else before[..., latest]) + scores[..., span])
        return levels

    def most(self, scores: Tensor) -> Tensor:
        """`[...]`: the largest sum over the antennas of `scores` `[..., slots · places]`."""
        scores = scores.unflatten(-1, self.places.shape[:2]).amax(-1)
        if self.stride == 0:
            return self.antennas * scores.amax(-1)
        if self.stride == 1 and self.after is None:
            return scores.topk(self.antennas).values.sum(-1)
        return self._levels(scores, False)[-1].amax(-1)

    def best(self, scores: Tensor) -> Tensor:
        """The places `[..., antennas, 2]` whose scores add up to `most`."""
        scores, within = scores.unflatten(-1, self.places.shape[:2]).max(-1)
        levels = self._levels(scores, False)
        offset, chosen = within.new_full((*within.shape[:-1], 1), levels[-1].shape[-1] - 1), []
        for level, (span, latest) in zip(levels[::-1], self._chains[0][::-1], strict=True):
            offset = level.cummax(-1).indices.gather(-1, offset)
            chosen.append(offset + span.start)
            offset = offset if latest is None else latest.to(offset)[offset]
        slots = torch.cat(chosen[::-1], -1)
        return self.places.to(scores.device)[slots, within.gather(-1, slots)]

    def occupancy(self, scores: Tensor) -> Tensor:
        """The mean number of antennas at each place, if a choice has the weight exp(its total)."""
        if self.stride == 0:
            return self.antennas * scores.softmax(-1)
        scores = scores.unflatten(-1, self.places.shape[:2])
        slot_scores = scores.logsumexp(-1)
        occupied = torch.zeros_like(slot_scores)
        if self.after is None:  # the forward and backward chains are equal, so one pass does both
            both = self._levels(torch.stack([slot_scores, slot_scores.flip(-1)]), True)
            passes = [level[0] for level in both], [level[1] for level in both[::-1]]
        else:
            passes = (
                self._levels(slot_scores, True),
                self._levels(slot_scores.flip(-1), True, True)[::-1],
            )
        for (span, _), level, opposite in zip(self._chains[0], *passes, strict=True):
            occupied[..., span] += (level + opposite.flip(-1) - slot_scores[..., span]).softmax(-1)
        return (occupied[..., None] * (scores - slot_scores[..., None]).exp()).flatten(-2)


def _chain(after: np.ndarray, antennas: int) -> _Chain:
    lows, highs = [0], [len(after)]
    for _ in range(antennas - 1):
        lows.append(int(after[lows[-1]]))
        highs.insert(0, int(np.searchsorted(after, highs[0] - 1, "right")))
    chain: _Chain = [(slice(lows[0], highs[0]), None)]
    for n in range(1, antennas):
        earlier = after[lows[n - 1] : highs[n - 1]]
        latest = np.searchsorted(earlier, np.arange(lows[n], highs[n]), "right") - 1
        same = np.array_equal(latest, np.arange(len(earlier)))
        chain.append((slice(lows[n], highs[n]), None if same else torch.from_numpy(latest)))
    return chain


def successors(region: Region) -> np.ndarray:
    """For each of a line's listed places in ascending order, the first that may follow it."""
    assert region.places
    along = region.places.points[region.places.order, int(region.extent[1] > 0)]
    return np.searchsorted(along, along + region.gap - packing.ROUNDING)


def slots_of(array: Array, step: float = 0.0) -> Slots:
    """Return the slots of an array: its fixed antennas, its ports, or else a grid.

    The grid's steps are at most `step` wavelengths.
    """
    if not isinstance(array, FluidArray):
        return Slots(spread_points(array)[:, None], array.antennas, 1, exact=True)
    return region_slots(Region.of(array), step)


def region_slots(region: Region, step: float) -> Slots:
    """Return the slots of a region: its ports, or else a grid of at most `step` wavelengths."""
    if region.places:
        return _listed(region, region.places)
    if region.ports:
        return _ports(region, region.ports)
    count = math.prod(length / step + 1 for length in region.extent)
    limits.check_bytes("the bound's grid", 128 * count, "lower size, or use kind='tight'")
    return _plane(region, step) if region.axis is None else _line(region, step)


def _listed(region: Region, listed: Places) -> Slots:
    places = torch.from_numpy(listed.points[listed.order])
    if not all(region.extent):
        return Slots(places[:, None], region.antennas, 1, exact=True, after=successors(region))
    if region.antennas == 1 or listed.apart.min() >= region.gap - packing.ROUNDING:
        return Slots(places[:, None], region.antennas, 1, exact=True)
    # No two antennas can share a tile. Each tile repeats its ports up to the fullest tile's count.
    _, tiles, counts = np.unique(
        (places.numpy() - region.origin) // _tile(region), False, True, True, axis=0
    )
    within = counts.cumsum()[:, None] - 1 - np.arange(counts.max()) % counts[:, None]
    return Slots(places[tiles.ravel().argsort(kind="stable")[within]], region.antennas, 1)


def _ports(region: Region, counts: tuple[int, int]) -> Slots:
    places = torch.from_numpy(packing.grid(region.extent, counts))
    if region.axis is not None:
        stride = round(region.stride / region.pitch[region.axis])
        return Slots(places[:, None], region.antennas, max(stride, 1), exact=True)
    if region.antennas == 1 or min(region.pitch) >= region.gap - 1e-11:
        return Slots(places[:, None], region.antennas, 1, exact=True)
    # Tiles of ports so close that no two antennas share one. The last ones repeat the edge.
    sides = [math.floor(_tile(region) / pitch) + 1 for pitch in region.pitch]
    x, y = (
        np.arange(-(-n // side) * side).clip(0, n - 1).reshape(-1, side) * pitch
        for n, side, pitch in zip(counts, sides, region.pitch, strict=True)
    )
    return Slots(_tiles(x, y), region.antennas, 1)


def _line(region: Region, step: float) -> Slots:
    length = max(region.extent)
    if not length:
        return Slots(torch.zeros(1, 1, 2, dtype=torch.float64), 1, 1, exact=True)
    # The spacing is rounded down to whole steps, so take the grid on which that loses least.
    counts = math.ceil(length / step) + np.arange(math.ceil(min(length / step / 4, 64)))
    strides = np.floor(min(region.gap + 1e-12, length) * counts / length)
    choice = (strides / counts).round(12).argmax()
    count, stride = int(counts[choice]), int(strides[choice]) * (region.antennas > 1)
    shape = (1, count + 1) if region.axis else (count + 1, 1)
    places = torch.from_numpy(packing.grid(region.extent, shape))
    cell = region.extent[0] / count, region.extent[1] / count
    return Slots(places[:, None], region.antennas, stride, cell)


def _plane(region: Region, step: float) -> Slots:
    apart = region.antennas > 1 and _tile(region) >= _LEAST_TILE
    axes, cell = [], []
    for length in region.extent:
        tiles = math.ceil(length / _tile(region)) if apart else 1
        steps = math.ceil(length / tiles / step)
        cell.append(length / tiles / steps)
        axes.append((np.arange(tiles)[:, None] * steps + np.arange(steps + 1)) * cell[-1])
    return Slots(_tiles(*axes), region.antennas, int(apart), (cell[0], cell[1]))


def _tile(region: Region) -> float:
    """The side of a square whose diagonal falls short of the spacing."""
    return region.gap / math.sqrt(2) * (1 - 1e-3)


def _tiles(x: np.ndarray, y: np.ndarray) -> Tensor:
    """The points `[tiles, places, 2]` from each axis' coordinates `[tiles, places in each]`."""
    pairs = np.stack(np.broadcast_arrays(x[:, None, :, None], y[None, :, None, :]), -1)
    return torch.from_numpy(pairs.reshape(len(x) * len(y), -1, 2))
