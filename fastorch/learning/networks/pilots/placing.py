"""Chooses places on a line from the network's model of capacity, in a fixed number of steps.

Places are indices into G evenly spaced positions. Layouts are `[R, C, n]`: C for each of R rows.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from fastorch.geometry.arrays import Region
from fastorch.tensors import squared, uniform

_FORBIDDEN = -1e4
"""The score of a place that violates the spacing. It is finite, so that gradients are too."""
_EXPLORATION_NOISE = 0.06
"""The noise on a score in training, in nats: about the difference between the best few places."""
_DAMPING = 0.8
"""The fraction of the way to its parabola's maximum that an antenna moves. All antennas move at
once, so 1 would overshoot."""


@dataclass(frozen=True)
class CapacityModel:
    """The capacity that a user may expect of a layout S, in nats and up to a constant:

    weight · log det kernel[S, S] + Σ pairs[m, n] over the pairs of antennas.
    """

    kernel: Tensor
    """`[R, G, G]`, Hermitian and at least the identity."""
    pairs: Tensor
    """`[R, G, G]`, symmetric."""
    weight: Tensor
    """`[R, 1]`, positive."""

    def value(self, layouts: Tensor) -> Tensor:
        """Return the value of each layout, `[R, C]`."""
        index = (layouts[..., None] * self.pairs.shape[-1] + layouts[..., None, :]).flatten(1)
        schur, pairs = (
            matrix.flatten(1).gather(1, index).view(*layouts.shape, -1)
            for matrix in (self.kernel, self.pairs)
        )
        total = pairs.triu(1).sum((-2, -1))
        for _ in range(layouts.shape[-1]):
            pivot = schur[..., :1, :1].real.clamp_min(1)
            total = total + self.weight * pivot[..., 0, 0].log()
            schur = schur[..., 1:, 1:] - schur[..., 1:, :1] * (schur[..., :1, 1:] / pivot)
        return total

    def scores(self, layouts: Tensor) -> Tensor:
        """Return the value that one more antenna adds to each layout at each place, `[R, C, G]`."""
        rows = torch.arange(len(layouts), device=layouts.device)[:, None]
        variance = (
            self.kernel.diagonal(dim1=-2, dim2=-1).real[:, None].repeat(1, layouts.shape[1], 1)
        )
        total, factor = torch.zeros_like(variance), list[Tensor]()
        for place in layouts.unbind(-1):
            row, at = self.kernel[rows, place], place[..., None]
            for earlier in factor:
                row.addcmul_(earlier.gather(-1, at).conj(), earlier, value=-1)
            factor.append(row.mul_(row.gather(-1, at).real.clamp_min(1).rsqrt()))
            variance -= squared(row)
            total += self.pairs[rows, place]
        return total.addcmul_(variance.clamp_min_(1).log_(), self.weight[..., None])

    def step(self, line: Region) -> float:
        """Return the distance between neighbouring places on `line`, in wavelengths."""
        return line.extent[0] / (self.pairs.shape[-1] - 1)

    def spaced(self, line: Region) -> "CapacityModel":
        """Return a copy that forbids two places closer than the line's minimum spacing.

        Half a step less is allowed, since `refine_best` then moves antennas between places.
        """
        gap = line.gap / max(self.step(line), 1e-12)  # a line may have size 0
        places = torch.arange(self.pairs.shape[-1], device=self.pairs.device)
        close = (places - places[:, None]).abs() < max(gap - 0.5, 0.5)
        return CapacityModel(self.kernel, self.pairs.masked_fill(close, _FORBIDDEN), self.weight)


def build_layouts(
    outlook: CapacityModel,
    antennas: int,
    layouts: int,
    passes: int,
    generator: torch.Generator | None,
) -> Tensor:
    """Return `layouts` greedy layouts for each row, whose first antennas are spread over the line.

    A first pass adds the other antennas one by one, and each later one moves every antenna once.
    With a generator the places are sampled, and the complete layouts of every step are returned.
    """
    rows, places = outlook.pairs.shape[:2]
    starts = torch.linspace(0, places - 1, layouts).round().long().to(outlook.pairs.device)
    placed = starts.expand(rows, -1)[..., None]
    complete = [placed] * (antennas == 1)
    for _ in range(passes * antennas - 1):
        others = placed[..., 1:] if placed.shape[-1] == antennas else placed
        scores = outlook.scores(others)
        if generator is not None:
            noise = uniform(scores.shape, generator).log_().neg_().log_()
            scores -= _EXPLORATION_NOISE * noise.to(scores.device)
        placed = torch.cat([others, scores.argmax(-1, keepdim=True)], -1)
        complete += [placed] * (placed.shape[-1] == antennas)
    return placed if generator is None else torch.cat(complete, 1)


def refine_best(outlook: CapacityModel, layouts: Tensor) -> Tensor:
    """Return the best layout `[R, n]` in grid steps, refined by parabolic interpolation."""
    best = layouts.take_along_dim(outlook.value(layouts).argmax(1)[:, None, None], 1)[:, 0]
    scores = outlook.scores(
        torch.stack([best.roll(-n, -1)[:, 1:] for n in range(best.shape[1])], 1)
    )
    middle = best.clamp(1, scores.shape[-1] - 2)
    before, here, after = (scores.gather(-1, (middle + k)[..., None])[..., 0] for k in (-1, 0, 1))
    curvature = 2 * here - before - after
    offset = (middle - best + (after - before) / (2 * curvature)).clamp(-0.5, 0.5)
    smooth = (curvature > 1e-6) & (torch.minimum(before, after) > _FORBIDDEN / 2)
    return best + _DAMPING * torch.where(smooth, offset, 0)
