"""The input features of `Predictor`: one user's line, and the channel along it. None is learned.

Leading axes are `[B, R]`: B channels, each with R layouts under construction. A place is one of
the G grid positions on the line, and P counts the pairs of paths.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fastorch.kernels.predictor.place import PARTNERS
from fastorch.solvers.reciprocal import remaining_form
from fastorch.tensors import complex_dtype, identity, phasor, squared

PLACES_PER_WAVELENGTH = 8
"""The grid's density: four places per period of the gain's fastest oscillation. Trained models
depend on it."""


def place_count(size: float) -> int:
    """Return the number of places on a line of `size` wavelengths."""
    return max(3, math.ceil(size * PLACES_PER_WAVELENGTH - 1e-9) + 1)


@dataclass(frozen=True)
class AntennaInput:
    """The network's input for one antenna."""

    greedy: Tensor
    """`[B, R, G]`: the gain of each place, scaled to unit standard deviation and at most 0."""
    places: Tensor
    """`[B, R, G, PLACE_FEATURES]`: the features of each place."""
    pairs: Tensor
    """`[B, R, P, PAIR_FEATURES]`: the features of each pair of paths, symmetric in the two."""
    weights: Tensor
    """`[B, R, P]`, complex: each pair's part in the gain, which is zero for padding."""
    context: Tensor
    """`[B, R, CONTEXT_FEATURES]`: the features that all places share."""
    free: Tensor
    """`[B, R, G]`: the places that keep the spacing; all of them if none does."""


class LineFeatures:
    """Computes the network's input for one user in each channel.

    `cosines` `[B, L]` are the departure cosines. `lines` `[B, 3]` holds each line's number of
    antennas, size and minimum spacing.
    """

    def __init__(self, cosines: Tensor, lines: Tensor, places: int, dtype: torch.dtype) -> None:
        antennas, size, gap = lines.T
        self.cosines, self.antennas, self.size, self.gap = cosines, antennas, size, gap
        self.dtype = dtype
        self.grid = size[:, None] * torch.linspace(0, 1, places).to(size)
        self.step = size / (places - 1)
        paths = cosines.shape[-1]
        self._first, self._second = torch.triu_indices(paths, paths, 1, device=cosines.device)
        columns = self.steering(self.grid[:, None])
        self._columns = columns.to(complex_dtype(dtype))
        rotated = (self._columns[:, 0], -1j * self._columns[:, 0])
        self._parts = [torch.view_as_real(c).mT.flatten(1, 2) for c in rotated]
        self._average = columns @ columns.mH / places
        waves = self._columns[:, 0, self._first].conj() * self._columns[:, 0, self._second]
        self._table = torch.cat([waves.real, -waves.imag], 1)

    def steering(self, positions: Tensor) -> Tensor:
        """Return the steering matrix E `[B, R, L, n]` for positions `[B, R, n]`."""
        return phasor(2 * math.pi * self.cosines[:, None, :, None] * positions[:, :, None])

    def ripple(self, weights: Tensor) -> Tensor:
        """Return Σ Re(weight · conj(e_l) e_m) over pairs of paths at every place.

        This is the part of the gain that oscillates along the line. It takes `[B, ..., P]` to
        `[B, ..., G]`.
        """
        parts = torch.cat([weights.real, weights.imag], -1).to(self.dtype)
        return (parts.flatten(1, -2) @ self._table).unflatten(1, weights.shape[1:-1])

    def _score(self, form: Tensor) -> Tensor:
        """Return e^H T e at every place, `[B, R, G]`, where T is `form`."""
        trace = form.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True).to(self.dtype)
        return (trace + 2 * self.ripple(form[..., self._first, self._second])).clamp_min(0)

    def _best_partner(self, form: Tensor, score: Tensor) -> Tensor:
        """Return the joint gain of an antenna at each place and the best second antenna."""
        partner_score, index = score.topk(min(PARTNERS, score.shape[-1]), sorted=False)
        chosen = self._columns.take_along_dim(index[:, :, None], -1)
        rows = torch.view_as_real((form.to(chosen.dtype) @ chosen).mT.flatten(1, 2)).flatten(2)
        # This array is the network's largest, so it stays real and is worked on in place.
        cross = (rows @ self._parts[0]).square_()
        cross = cross.addcmul_(*[rows @ self._parts[1]] * 2).unflatten(1, index.shape[1:])
        joint = cross.mul_(-1 / (1 + score[:, :, None])).add_(partner_score[..., None])
        if (self.gap > 1e-3).any():
            grid = self.grid[:, None].to(self.dtype)
            distance = (grid.take_along_dim(index, -1)[..., None] - grid[:, None]).abs_()
            joint.mul_(distance.ge_(self.gap[:, None, None, None].to(self.dtype) - 1e-3))
        return score.log1p() + joint.amax(2).clamp_min(0).log1p()

    def for_antenna(
        self, form: Tensor, positions: Tensor, present: Tensor, antenna: int, pass_index: int
    ) -> AntennaInput:
        """Return the input for placing `antenna`, given Φ and the other antennas `present`.

        Besides each place's current gain, it holds three look-ahead gains: with the next antenna
        removed too, with that one put back at its best place, and with the antennas still to come
        spread over the line.
        """
        numbers = torch.arange(positions.shape[-1], device=positions.device)
        present = (present & (numbers != antenna))[:, None]
        columns = self.steering(positions) * present[:, :, None]
        following = numbers == antenna + 1
        without_next = remaining_form(form, columns * ~following)
        current = (
            remaining_form(without_next, columns[..., following]) if pass_index else without_next
        )
        remaining = (self.antennas - 1 - antenna).clamp_min(0)
        to_come = remaining.clamp_max(1) if pass_index else remaining
        scatter_free = torch.linalg.solve(
            identity(without_next) + without_next @ (to_come[:, None, None, None] * self._average),
            without_next,
        )

        score, score_without_next = self._score(current), self._score(without_next)
        gain = score.log1p()
        deviation = gain.std(-1, keepdim=True) + 1e-4 * gain.mean(-1, keepdim=True) + 1e-20
        offsets = (self.grid[:, None, :, None] - positions[:, :, None]).to(self.dtype)
        distance = offsets.abs().masked_fill(~present[:, :, None], 100.0)
        nearest = distance.amin(-1)
        # Allow half a step less, since interpolation then moves antennas between places.
        free = nearest >= (self.gap - self.step / 2)[:, None, None]
        free = free | ~free.any(-1, keepdim=True)

        def standardised(values: Tensor, scale: Tensor) -> Tensor:
            return (
                (values - values.masked_fill(~free, -torch.inf).amax(-1, keepdim=True)) / scale
            ).clamp_max(0)

        paired, ahead = (
            self._best_partner(without_next, score_without_next),
            self._score(scatter_free).log1p(),
        )
        greedy = standardised(gain, deviation)
        count = present.sum(-1, keepdim=True).clamp_min(1)
        grid, size = self.grid[:, None].to(self.dtype), self.size[:, None, None].to(self.dtype)
        places = [
            greedy / 2,
            (4 * greedy).exp(),
            standardised(score_without_next.log1p(), deviation).clamp_min(-8) / 2,
            standardised(paired, deviation).clamp_min(-8) / 2,
            (16 * standardised(paired, gain.mean(-1, keepdim=True).clamp(1e-20, 1))).exp(),
            standardised(ahead, deviation).clamp_min(-8) / 2,
            standardised(ahead, ahead.std(-1, keepdim=True) + 1e-4 * deviation) / 2,
            nearest.clamp_max(4) / 2,
            (offsets.square() * present[:, :, None]).sum(-1).div(count).sqrt() / 4,
            (2 * grid / size.clamp_min(1e-9) - 1).abs(),
            grid / 5,
            (-4 * offsets[..., antenna].square()).exp() * (pass_index > 0),
        ]
        diagonal = current.diagonal(dim1=-2, dim2=-1).real.clamp_min(0)
        trace = diagonal.sum(-1, keepdim=True) + 1e-30
        shares, weights = diagonal / trace, current[..., self._first, self._second] / trace
        first_share, second_share = shares[..., self._first], shares[..., self._second]
        a, b = self.cosines[:, None, self._first], self.cosines[:, None, self._second]
        pairs = [
            4 * weights.abs(),
            weights.abs() / (first_share * second_share + 1e-12).sqrt(),
            2 * torch.maximum(first_share, second_share),
            4 * torch.minimum(first_share, second_share),
            (a - b).abs(),
            (-(a - b).abs() * self.size[:, None, None]).exp(),
            (2 - a.square() - b.square()) / 2,
        ]
        form_trace = form.diagonal(dim1=-2, dim2=-1).real.sum(-1) + 1e-30
        context = [
            *(
                t[:, None]
                for t in (
                    self.antennas / 4,
                    remaining / 4,
                    remaining == 0,
                    self.size / 10,
                    2 * self.gap,
                )
            ),
            form_trace.new_tensor(pass_index),
            form_trace.log().clamp(-8, 12) / 4,
            (squared(form).sum((-2, -1)) / form_trace.square()).sqrt(),
            gain.mean(-1).clamp_max(12) / 4,
            deviation[..., 0].log().clamp_min(-8) / 2,
        ]
        return AntennaInput(
            greedy, self._stack(places), self._stack(pairs), weights, self._stack(context), free
        )

    def _stack(self, features: list[Tensor]) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*(f.to(self.dtype) for f in features)), -1)

    def interpolate(self, greedy: Tensor, index: Tensor) -> Tensor:
        """Return positions `[B, R]`: the maximum of the parabola fitted around place `index`."""
        middle = index.clamp(1, greedy.shape[-1] - 2)
        before, here, after = (
            greedy.gather(-1, (middle + k)[..., None])[..., 0] for k in (-1, 0, 1)
        )
        curvature = 2 * here - before - after
        vertex = middle + (after - before) / (2 * curvature.clamp_min(1e-9))
        offset = torch.where(curvature > 1e-6, (vertex - index).clamp(-0.5, 0.5), 0.0)
        return (index + offset).clamp(0, greedy.shape[-1] - 1) * self.step[:, None]
