"""The input of a scoring network when one antenna is to be placed. Nothing here is learned."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from fastorch.tensors import identity, squared

_HIGH_POWER = 10.0
"""The factor on the power for a second set of features, where MMSE rates near zero forcing's."""


@dataclass(frozen=True, eq=False)
class Candidates:
    """The C places that one antenna may take, in each of R layouts. `place_antennas` makes them.

    S counts an ensemble's members, and is otherwise 1.

    - `places` `[C, 2]`: The array's ports, or a grid: 1/16 of a wavelength on a line and 1/8 on a
      plane, twice as coarse with `rollouts`, and of at most 4,096 places.
    - `vectors` `[R, S, C, K]`: What the antenna adds to the channel at each place: a user's column
      (K = M) or the base station's row (K = U·N), at equal powers.
    - `placed` `[R, S, M, U·N]`: The channel H of the other antennas, on the same scale.
    - `free` `[R, C]`: The places that keep the spacing. No other is taken.
    - `user`: Whose antenna it is, or `None` for the base station's.
    - `gain` `[R, C]`: What a place adds to log det(I + HᴴH), standardised: a greedy score.
    - `features` `[R, C, U, 18]`: What `CandidatePredictor` reads: each user's rate and strength
      with that place, and where it lies.

    Vectors leave out mutual coupling; the reward includes it. If a pass finds no free place, the
    layout is projected at the end.

    Examples:
        >>> link = ft.random_paths(3), ft.FixedArray(1), ft.FluidArray(3, size=4, min_spacing=0.5)
        >>> problem = ft.Problem(*link, objective="zf")
        >>> def leftmost(candidates):
        ...     return -candidates.places[:, 0].expand_as(candidates.free)
        >>> ft.place_antennas(problem, leftmost).bs_positions[0].tolist()
        [0.0, 0.5, 1.0]
    """

    FEATURES: ClassVar[int] = 18

    places: Tensor
    """`[C, 2]` in wavelengths: the array's ports, or a grid."""
    vectors: Tensor
    """`[R, S, C, K]`, complex: what the antenna adds to the channel at each place. For a user's
    that is a column, with K = M; for the base station's a row, with K = U·N."""
    placed: Tensor
    """`[R, S, M, U·N]`, complex: the channel H of the other antennas, and zero for the rest."""
    free: Tensor
    """`[R, C]`: the places that keep the spacing; all of them if none does."""
    user: int | None
    """Whose antenna it is; None for the base station's."""
    _own: int
    """The antenna's index in its array."""
    _mask: Tensor
    _nearest: Tensor
    """`[R, C]`: the distance to the array's closest other antenna."""
    _to_come: int
    """The number of the array's antennas that have no place yet."""
    _left: float
    """The fraction of all passes that follow this one."""

    def _added(self, power_factor: float) -> tuple[Tensor, Tensor, Tensor]:
        """Return the effect of the antenna at each place, with the power times `power_factor`.

        The results, in nats, are the gain in log det(I + H^H H) `[R, S, C]`, and each stream's
        MMSE rate before `[R, S, 1, U·N]` and after `[R, S, C, U·N]`. The rates are −log of the
        diagonal of K = (I + H^H H)⁻¹, which one antenna changes by rank one.
        """
        placed, vectors = self.placed, self.vectors
        gram = power_factor * (placed.mH @ placed)
        inverse = torch.linalg.inv(gram + identity(gram))
        before = inverse.diagonal(dim1=-2, dim2=-1).real[..., None, :]
        if self.user is None:
            image = vectors @ inverse
            pivot = 1 + power_factor * _inner(image, vectors).clamp_min(0)
            after = before - squared(image) * (power_factor / pivot)
        else:
            overlap = vectors.conj() @ (power_factor * placed)
            image = overlap @ inverse
            pivot = 1 + (power_factor * self._energy - _inner(image, overlap)).clamp_min(0)
            after = before + squared(image) / pivot
            after[..., self._stream] = 1 / pivot[..., 0]
        before, after = (-t.clamp_min(1e-30).float().log() for t in (before, after))
        return pivot[..., 0].log().float(), before, after

    @property
    def _stream(self) -> int:
        return (self.user or 0) * self._mask.shape[1] + self._own

    @cached_property
    def _energy(self) -> Tensor:
        return _inner(self.vectors, self.vectors)

    @cached_property
    def _at_nominal_power(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._added(1.0)

    def _centred(self, values: Tensor) -> Tensor:
        """Return `values` `[R, C, ...]` less their mean over the free places."""
        share = self.free / self.free.sum(1, True)
        return values - (values * share.view(*share.shape, *[1] * (values.ndim - 2))).sum(1, True)

    def _deviation(self, values: Tensor) -> Tensor:
        return values.std(1, correction=0, keepdim=True) + 1e-4 * values.abs().mean(1, True) + 1e-20

    @cached_property
    def gain(self) -> Tensor:
        """`[R, C]`, float32: what each place adds to log det(I + H^H H), less the mean over the
        free ones, and scaled to unit spread. As a score it is a greedy search for capacity."""
        nats = self._at_nominal_power[0].mean(1)
        return self._centred(nats) / self._deviation(nats)

    @cached_property
    def features(self) -> Tensor:
        """`[R, C, U, FEATURES]`, float32 and of order 1: what each place does to each user's rate
        and strength, and where it lies. On an ensemble they are the members' means."""
        users, antennas = self._mask.shape
        nats, before, after = self._at_nominal_power
        high_nats, _, high_rates = self._added(_HIGH_POWER)
        strength = squared(self.placed).sum(-2)[..., None, :].float()
        numbers = torch.arange(users, device=self.free.device)
        if self.user is None:
            added = squared(self.vectors).float()
        else:
            added = torch.zeros_like(after)
            added[..., self._stream] = self._energy[..., 0]

        def by_user(values: Tensor) -> Tensor:
            """Reduce `[R, S, C, U·N]` to `[R, C, U]`: sum over antennas, average over members."""
            return values.unflatten(-1, (users, antennas)).sum((1, -1)) / values.shape[1]

        before, after, high_rates = by_user(before), by_user(after), by_user(high_rates)
        strength = by_user((strength + added).log1p())
        scale = self._deviation(nats.mean(1))[..., None]
        high_scale = self._deviation(high_nats.mean(1))[..., None]
        # `std` is slow over a short axis.
        uncertainty = (nats - nats.mean(1, True)).square().mean(1).sqrt()
        low, high = self.places.amin(0), self.places.amax(0)
        outward = ((2 * self.places - low - high) / (high - low).clamp_min(1e-9)).square().sum(-1)
        features = [
            self.gain[..., None],
            self._centred(high_nats.mean(1)[..., None]) / high_scale,
            self._centred(after) / scale,
            self._centred(high_rates) / high_scale,
            self._centred(strength) / scale,
            before.log1p(),
            after.log1p(),
            high_rates.log1p(),
            after - after.mean(-1, True),
            scale.log() / 2,
            self._centred(uncertainty[..., None]) / scale,
            self._unprecoded()[..., None],
            self._nearest.clamp_max(2)[..., None],
            outward[:, None],
            numbers == (-1 if self.user is None else self.user),
            numbers / users,
            after.new_tensor(self._to_come).log1p(),
            after.new_tensor(self._left),
        ]
        stacked = after.new_empty(len(features), *after.shape)
        for row, feature in zip(stacked, features, strict=True):
            row.copy_(feature)
        return stacked.clamp_(-10, 10).movedim(0, -1)

    def _unprecoded(self) -> Tensor:
        """Return user u's standardised rate `[R, C]` if base station antenna u alone sends their
        stream. No other feature tells those antennas apart."""
        if self.user is None or self.vectors.shape[-1] != len(self._mask):
            return torch.zeros_like(self.gain)
        wanted = squared(self.vectors[..., self.user])
        rate = (wanted / (1 + (self._energy[..., 0] - wanted).clamp_min(0))).log1p().mean(1)
        return self._centred(rate) / self._deviation(rate)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    """Return Re Σ first · conj(second) over the last axis, `[..., 1]`."""
    return torch.linalg.vecdot(second, first).real[..., None]
