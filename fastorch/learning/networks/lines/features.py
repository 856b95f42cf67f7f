"""What the network sees of one user: their line, and the channel along it. Nothing here is learned.

Leading axes are `[B, R]`: B channels, each with R layouts in the making.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fastorch.kernels.predictor.place import PARTNERS
from fastorch.solvers.reciprocal import remaining_form
from fastorch.tensors import identity, phasor, squared

PLACES_PER_WAVELENGTH = 8
"""Four on the finest ripple. Trained models depend on it."""


def place_count(size: float) -> int:
    return max(3, math.ceil(size * PLACES_PER_WAVELENGTH - 1e-9) + 1)


@dataclass(frozen=True)
class View:
    """The network's input for one antenna."""

    greedy: Tensor
    """`[B, R, G]`: the gain of each place, scaled to unit spread and at most 0."""
    places: Tensor
    """`[B, R, G, PLACE_FEATURES]`."""
    pairs: Tensor
    """`[B, R, P, PAIR_FEATURES]`, the same for either order of two paths."""
    weights: Tensor
    """`[B, R, P]`, complex: each pair's part in the gain, which is zero for padding."""
    context: Tensor
    """`[B, R, CONTEXT_FEATURES]`."""
    free: Tensor
    """`[B, R, G]`: the places that keep the spacing; all of them if none does."""


class Board:
    """Departure cosines `[B, L]`, on lines `[B, 3]` given by antennas, size and least gap."""

    def __init__(self, cosines: Tensor, lines: Tensor, places: int, dtype: torch.dtype) -> None:
        antennas, size, gap = lines.T
        self.cosines, self.antennas, self.size, self.gap = cosines, antennas, size, gap
        self.dtype = dtype
        self.grid = size[:, None] * torch.linspace(0, 1, places).to(size)
        self.step = size / (places - 1)
        paths = cosines.shape[-1]
        self._first, self._second = torch.triu_indices(paths, paths, 1, device=cosines.device)
        columns = self.steering(self.grid[:, None])
        self._columns = columns.to(dtype.to_complex())
        turned = (self._columns[:, 0], -1j * self._columns[:, 0])
        self._parts = [torch.view_as_real(c).mT.flatten(1, 2) for c in turned]
        self._average = columns @ columns.mH / places
        waves = self._columns[:, 0, self._first].conj() * self._columns[:, 0, self._second]
        self._table = torch.cat([waves.real, -waves.imag], 1)

    def steering(self, positions: Tensor) -> Tensor:
        """E `[B, R, L, n]` for positions `[B, R, n]`."""
        return phasor(2 * math.pi * self.cosines[:, None, :, None] * positions[:, :, None])

    def ripple(self, weights: Tensor) -> Tensor:
        """Σ Re(weight · conj(e_l) e_m) over pairs of paths: `[B, ..., P]` to `[B, ..., G]`."""
        parts = torch.cat([weights.real, weights.imag], -1).to(self.dtype)
        return (parts.flatten(1, -2) @ self._table).unflatten(1, weights.shape[1:-1])

    def _score(self, form: Tensor) -> Tensor:
        """e^H T e at every place."""
        trace = form.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True).to(self.dtype)
        return (trace + 2 * self.ripple(form[..., self._first, self._second])).clamp_min(0)

    def _best_partner(self, form: Tensor, score: Tensor) -> Tensor:
        """The gain of an antenna at each place together with the best second one."""
        own, index = score.topk(min(PARTNERS, score.shape[-1]), sorted=False)
        chosen = self._columns.take_along_dim(index[:, :, None], -1)
        rows = torch.view_as_real((form.to(chosen.dtype) @ chosen).mT.flatten(1, 2)).flatten(2)
        # This array is the network's largest, so it stays real and is worked on in place.
        cross = (rows @ self._parts[0]).square_()
        cross = cross.addcmul_(*[rows @ self._parts[1]] * 2).unflatten(1, index.shape[1:])
        joint = cross.mul_(-1 / (1 + score[:, :, None])).add_(own[..., None])
        if (self.gap > 1e-3).any():
            grid = self.grid[:, None].to(self.dtype)
            distance = (grid.take_along_dim(index, -1)[..., None] - grid[:, None]).abs_()
            joint.mul_(distance.ge_(self.gap[:, None, None, None].to(self.dtype) - 1e-3))
        return score.log1p() + joint.amax(2).clamp_min(0).log1p()

    def view(
        self, form: Tensor, positions: Tensor, present: Tensor, antenna: int, turn: int
    ) -> View:
        """The view for placing `antenna` in pass `turn`, given Φ and the others that are `present`.

        Besides each place's gain now, it shows the gain with the next antenna taken out too, with
        that one put back at its best, and with the antennas still to come spread over the line.
        """
        numbers = torch.arange(positions.shape[-1], device=positions.device)
        present = (present & (numbers != antenna))[:, None]
        columns = self.steering(positions) * present[:, :, None]
        following = numbers == antenna + 1
        loose = remaining_form(form, columns * ~following)
        tight = remaining_form(loose, columns[..., following]) if turn else loose
        left = (self.antennas - 1 - antenna).clamp_min(0)
        to_come = left.clamp_max(1) if turn else left
        blurred = torch.linalg.solve(
            identity(loose) + loose @ (to_come[:, None, None, None] * self._average), loose
        )

        score, loose_score = self._score(tight), self._score(loose)
        gain = score.log1p()
        spread = gain.std(-1, keepdim=True) + 1e-4 * gain.mean(-1, keepdim=True) + 1e-20
        offsets = (self.grid[:, None, :, None] - positions[:, :, None]).to(self.dtype)
        distance = offsets.abs().masked_fill(~present[:, :, None], 100.0)
        nearest = distance.amin(-1)
        # Half a step of leeway, since antennas settle between places.
        free = nearest >= (self.gap - self.step / 2)[:, None, None]
        free = free | ~free.any(-1, keepdim=True)

        def standard(values: Tensor, scale: Tensor) -> Tensor:
            return (
                (values - values.masked_fill(~free, -torch.inf).amax(-1, keepdim=True)) / scale
            ).clamp_max(0)

        paired, ahead = self._best_partner(loose, loose_score), self._score(blurred).log1p()
        greedy = standard(gain, spread)
        count = present.sum(-1, keepdim=True).clamp_min(1)
        grid, size = self.grid[:, None].to(self.dtype), self.size[:, None, None].to(self.dtype)
        places = [
            greedy / 2,
            (4 * greedy).exp(),
            standard(loose_score.log1p(), spread).clamp_min(-8) / 2,
            standard(paired, spread).clamp_min(-8) / 2,
            (16 * standard(paired, gain.mean(-1, keepdim=True).clamp(1e-20, 1))).exp(),
            standard(ahead, spread).clamp_min(-8) / 2,
            standard(ahead, ahead.std(-1, keepdim=True) + 1e-4 * spread) / 2,
            nearest.clamp_max(4) / 2,
            (offsets.square() * present[:, :, None]).sum(-1).div(count).sqrt() / 4,
            (2 * grid / size.clamp_min(1e-9) - 1).abs(),
            grid / 5,
            (-4 * offsets[..., antenna].square()).exp() * (turn > 0),
        ]
        diagonal = tight.diagonal(dim1=-2, dim2=-1).real.clamp_min(0)
        trace = diagonal.sum(-1, keepdim=True) + 1e-30
        shares, weights = diagonal / trace, tight[..., self._first, self._second] / trace
        one, two = shares[..., self._first], shares[..., self._second]
        a, b = self.cosines[:, None, self._first], self.cosines[:, None, self._second]
        pairs = [
            4 * weights.abs(),
            weights.abs() / (one * two + 1e-12).sqrt(),
            2 * torch.maximum(one, two),
            4 * torch.minimum(one, two),
            (a - b).abs(),
            (-(a - b).abs() * self.size[:, None, None]).exp(),
            (2 - a.square() - b.square()) / 2,
        ]
        whole = form.diagonal(dim1=-2, dim2=-1).real.sum(-1) + 1e-30
        context = [
            *(
                t[:, None]
                for t in (self.antennas / 4, left / 4, left == 0, self.size / 10, 2 * self.gap)
            ),
            whole.new_tensor(turn),
            whole.log().clamp(-8, 12) / 4,
            (squared(form).sum((-2, -1)) / whole.square()).sqrt(),
            gain.mean(-1).clamp_max(12) / 4,
            spread[..., 0].log().clamp_min(-8) / 2,
        ]
        return View(
            greedy, self._stack(places), self._stack(pairs), weights, self._stack(context), free
        )

    def _stack(self, features: list[Tensor]) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*(f.to(self.dtype) for f in features)), -1)

    def settle(self, greedy: Tensor, index: Tensor) -> Tensor:
        """The position `[B, R]` at the top of the parabola through a place and its neighbours."""
        middle = index.clamp(1, greedy.shape[-1] - 2)
        before, here, after = (
            greedy.gather(-1, (middle + k)[..., None])[..., 0] for k in (-1, 0, 1)
        )
        bend = 2 * here - before - after
        top = middle + (after - before) / (2 * bend.clamp_min(1e-9))
        offset = torch.where(bend > 1e-6, (top - index).clamp(-0.5, 0.5), 0.0)
        return (index + offset).clamp(0, greedy.shape[-1] - 1) * self.step[:, None]
