"""From the network's outlook to places on a line, in a fixed number of steps.

Places are indices into G evenly spaced ones. Layouts are `[R, C, n]`: C of them for each row.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from fastorch.tensors import squared, uniform

_BARRED = -1e4
"""The score of a place that breaks the spacing. It is finite, so that slopes stay so."""
_EXPLORING = 0.06
"""In training, the noise on a score in nats: about what parts the best few places."""
_SETTLING = 0.8
"""How far antennas go towards their parabolas' tops. All move at once, so 1 would overshoot."""


@dataclass(frozen=True)
class Outlook:
    """The capacity that a user may expect of a layout S, in nats and up to a constant:

    weight · log det kernel[S, S] + Σ pairs[m, n] over the pairs of antennas.
    """

    kernel: Tensor
    """`[R, G, G]`, Hermitian and at least the identity."""
    pairs: Tensor
    """`[R, G, G]`, symmetric."""
    weight: Tensor
    """`[R, 1]`."""

    def value(self, layouts: Tensor) -> Tensor:
        """`[R, C]`."""
        index = (layouts[..., None] * self.pairs.shape[-1] + layouts[..., None, :]).flatten(1)
        rest, pairs = (
            matrix.flatten(1).gather(1, index).view(*layouts.shape, -1)
            for matrix in (self.kernel, self.pairs)
        )
        total = pairs.triu(1).sum((-2, -1))
        for _ in range(layouts.shape[-1]):
            pivot = rest[..., :1, :1].real.clamp_min(1)
            total = total + self.weight * pivot[..., 0, 0].log()
            rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * (rest[..., :1, 1:] / pivot)
        return total

    def scores(self, layouts: Tensor) -> Tensor:
        """`[R, C, G]`: what one more antenna adds at each place."""
        own = torch.arange(len(layouts))[:, None]
        left = self.kernel.diagonal(dim1=-2, dim2=-1).real[:, None].repeat(1, layouts.shape[1], 1)
        total, factor = torch.zeros_like(left), list[Tensor]()
        for place in layouts.unbind(-1):
            row, at = self.kernel[own, place], place[..., None]
            for earlier in factor:
                row.addcmul_(earlier.gather(-1, at).conj(), earlier, value=-1)
            factor.append(row.mul_(row.gather(-1, at).real.clamp_min(1).rsqrt()))
            left -= squared(row)
            total += self.pairs[own, place]
        return total.addcmul_(left.clamp_min_(1).log_(), self.weight[..., None])

    def spaced(self, gap: float) -> "Outlook":
        """With places closer than `gap` steps barred. Half a step is let off for settling."""
        places = torch.arange(self.pairs.shape[-1])
        close = (places - places[:, None]).abs() < max(gap - 0.5, 0.5)
        return Outlook(self.kernel, self.pairs.masked_fill(close, _BARRED), self.weight)


def build(
    outlook: Outlook, antennas: int, layouts: int, passes: int, generator: torch.Generator | None
) -> Tensor:
    """Layouts side by side, whose first antennas are spread over the line.

    A first pass adds the other antennas one by one, and each later one moves every antenna once.
    With a generator the places are drawn, and the layouts after every step are returned.
    """
    rows, places = outlook.pairs.shape[:2]
    placed = torch.linspace(0, places - 1, layouts).round().long().expand(rows, -1)[..., None]
    whole = [placed] * (antennas == 1)
    for _ in range(passes * antennas - 1):
        others = placed[..., 1:] if placed.shape[-1] == antennas else placed
        scores = outlook.scores(others)
        if generator is not None:
            scores -= _EXPLORING * uniform(scores.shape, generator).log_().neg_().log_()
        placed = torch.cat([others, scores.argmax(-1, keepdim=True)], -1)
        whole += [placed] * (placed.shape[-1] == antennas)
    return placed if generator is None else torch.cat(whole, 1)


def settle(outlook: Outlook, layouts: Tensor) -> Tensor:
    """`[R, n]`: the layout of the highest value, with its antennas moved between the places."""
    best = layouts.take_along_dim(outlook.value(layouts).argmax(1)[:, None, None], 1)[:, 0]
    scores = outlook.scores(
        torch.stack([best.roll(-n, -1)[:, 1:] for n in range(best.shape[1])], 1)
    )
    middle = best.clamp(1, scores.shape[-1] - 2)
    before, here, after = (scores.gather(-1, (middle + k)[..., None])[..., 0] for k in (-1, 0, 1))
    bend = 2 * here - before - after
    offset = (middle - best + (after - before) / (2 * bend)).clamp(-0.5, 0.5)
    smooth = (bend > 1e-6) & (torch.minimum(before, after) > _BARRED / 2)
    return best + _SETTLING * torch.where(smooth, offset, 0)
