"""Ensembles: several channels that one layout must serve."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.base import DECLARATIONS, Channel, Index, users_shape
from fastorch.channels.draws import derive_seed, fade_paths, perturb_paths
from fastorch.channels.paths import Paths, require_paths
from fastorch.errors import check_integer, check_number, check_positive
from fastorch.geometry.ends import Ends
from fastorch.tensors import phasor, read_seed, widen


class Ensemble(Channel):
    """S members for each sample. It goes to `Problem` in place of `Paths`, and is indexed alike.

    One layout x serves all members. Powers and precoders adapt to each, with the full budget in
    each. With f the objective on one member, the value is

    $$S^{−1} Σ_s f_s(x)$$

    Its four constructors also take an ensemble for `paths`, and multiply its members.

    Args:
        members: S channels of one kind and shape, such as `Paths`.
        quantile: optimise this outage value in place of the members' mean. With 0.05, 5% of them
            are worse; it is interpolated as NumPy's `quantile` does.
        fresh: further members that are only scored, for `Solution.fresh_value`.

    Raises:
        ValueError: if the members differ in kind or shape.

    Examples:
        >>> members = [ft.Paths([[gain]], [[0]], [[0]]) for gain in (1, 7**0.5)]  # 1 and 3 bit/s/Hz
        >>> arrays = ft.FixedArray(1), ft.FixedArray(1)
        >>> round(ft.evaluate(ft.Problem(ft.Ensemble(members), *arrays, snr_db=0)).item(), 6)
        2.0
    """

    def __init__(
        self,
        members: Sequence[Channel],
        quantile: float | None = None,
        *,
        fresh: Sequence[Channel] | None = None,
    ) -> None:
        if isinstance(members, Sequence):
            _check_total(len(members), "list fewer")
        self._flat: Any = _interleave("members", members)
        """`[B·S, U, ...]`: each sample's members in turn."""
        self._count, self._batched = len(members), members[0].batched
        self.local = self._flat.local
        self._stretch: Tensor | None = None
        """`[B·S]`: each member's frequency over the carrier's, if electrical lengths scale."""
        self.quantile = None if quantile is None else check_number("quantile", quantile, 0, 1)
        self._fresh = None if fresh is None else Ensemble(fresh, quantile)
        if self._fresh is not None and users_shape(self._fresh) != users_shape(self):
            shapes = f"{list(self._fresh.shape)}, and members {list(self.shape)}"
            raise ValueError(f"fresh must have the members' samples and users; it has {shapes}")

    @classmethod
    def wideband(
        cls,
        paths: Paths | Ensemble,
        bandwidth: float = 100e6,
        subcarriers: int = 32,
        frequency: float | None = None,
        *,
        quantile: float | None = None,
    ) -> Ensemble:
        """The K subcarriers of a band of width W, as members.

        Subcarrier k lies f from the carrier, and there a path of delay τ has the gain

        $$γ exp(−j 2π f τ), f = (k − (K − 1)/2) W/K$$

        Args:
            paths: with delays.
            bandwidth: W, in Hz.
            subcarriers: K.
            frequency: the carrier, in Hz. If given, electrical lengths scale too (beam squint).
            quantile: as for `Ensemble`.

        Raises:
            ValueError: if the paths have no delays, or the bandwidth looks like MHz.
            NotApplicableError: for a channel without paths.

        Examples:
            >>> paths = ft.Paths([[1]], aoa=[[0]], aod=[[0]], delay=[[10e-9]])
            >>> band = ft.Ensemble.wideband(paths, bandwidth=100e6, subcarriers=2)  # f = ∓25 MHz
            >>> [round(member.gain.angle().rad2deg().item()) for member in band.members]
            [90, -90]
        """
        base, bandwidth = _as_ensemble(paths, quantile), check_number("bandwidth", bandwidth, 0)
        count = _check_count("subcarriers", subcarriers, base)
        remedy = "give a table for each subcarrier to Ensemble([...])"
        if require_paths(base._flat, "a band", remedy).delay is None:
            raise ValueError(
                "a band needs each path's delay, and these paths have none; give Paths(..., "
                "delay=) in seconds, a table's column delay_ns, or for random ones delay_spread"
            )
        if 0 < bandwidth < 1e3:
            raise ValueError(
                f"bandwidth is in Hz, and {bandwidth:g} looks like MHz; 100 MHz is 100e6"
            )
        if frequency is not None and check_positive("frequency", frequency) <= bandwidth / 2:
            raise ValueError(
                f"frequency is in Hz and must exceed half the bandwidth, not {frequency:g}"
            )
        offsets = [(k - (count - 1) / 2) * bandwidth / count for k in range(count)]

        def shifted(flat: Paths, k: int) -> Paths:
            flat = require_paths(flat, "a band", remedy)
            assert flat.delay is not None
            rotation = phasor(-2 * math.pi * offsets[k] * widen(flat.delay))
            return flat._with(gain=flat.gain * rotation.to(flat.gain.dtype))

        stretch = None if frequency is None else [1 + offset / frequency for offset in offsets]
        band = base._multiply(count, shifted, stretch)
        band._fresh = (
            None if base._fresh is None else base._fresh._multiply(count, shifted, stretch)
        )
        return band

    @classmethod
    def uncertain(
        cls,
        paths: Paths | Ensemble,
        aod_error_deg: float | None = None,
        draws: int = 32,
        seed: Any = 0,
        *,
        aoa_error_deg: float = 0.0,
        gain_error: float = 0.0,
        quantile: float | None = None,
    ) -> Ensemble:
        """What the truth may be, if `paths` is an estimate with the errors of `perturb_paths`.

        Args:
            paths: the estimate.
            aod_error_deg: the standard deviation of departure angles, in degrees. If no error at
                all is given, it is 2.
            draws: the number of members. As many more are drawn for `Solution.fresh_value`.
            seed: a whole number.
            aoa_error_deg: the standard deviation of arrival angles, in degrees.
            gain_error: the standard deviation of each gain, relative to that gain.
            quantile: as for `Ensemble`.

        Raises:
            NotApplicableError: for a channel without paths.

        Examples:
            >>> ft.Ensemble.uncertain(ft.random_paths(batch=3), aod_error_deg=2, draws=8)
            Ensemble(batch=3, members=8, users=2, paths=5, quantile=None)
        """
        if aod_error_deg is None:
            aod_error_deg = 0.0 if aoa_error_deg or gain_error else 2.0
        errors = {
            "aod_error_deg": aod_error_deg,
            "aoa_error_deg": aoa_error_deg,
            "gain_error": gain_error,
        }
        return _as_ensemble(paths, quantile)._sample(
            draws, seed, lambda flat, member_seed: perturb_paths(flat, seed=member_seed, **errors)
        )

    @classmethod
    def fading(
        cls,
        paths: Paths | Ensemble,
        draws: int = 32,
        seed: Any = 0,
        *,
        rayleigh: bool = False,
        quantile: float | None = None,
    ) -> Ensemble:
        """The same angles and powers with new phases, for antennas too slow to follow them.

        Args:
            paths: the paths whose angles and powers are kept.
            draws: the number of members. As many more are drawn for `Solution.fresh_value`.
            seed: a whole number.
            rayleigh: draw each gain from CN(0, |gain|²), so that only its mean power is kept.
            quantile: as for `Ensemble`.

        Raises:
            NotApplicableError: for a channel without paths.

        Examples:
            >>> paths = ft.random_paths()
            >>> faded = ft.Ensemble.fading(paths, draws=4).members[0].gain
            >>> torch.allclose(faded.abs(), paths.gain.abs()), torch.allclose(faded, paths.gain)
            (True, False)
        """
        return _as_ensemble(paths, quantile)._sample(
            draws, seed, lambda flat, member_seed: fade_paths(flat, rayleigh, member_seed)
        )

    @classmethod
    def pooled(cls, paths: Channel, *, quantile: float | None = None) -> Ensemble:
        """One layout for all the samples of a site or a route: they become one sample's members.

        Args:
            paths: a batch of any kind of channel.
            quantile: as for `Ensemble`.

        Examples:
            >>> ft.Ensemble.pooled(ft.random_paths(batch=20), quantile=0.05)
            Ensemble(batch=1, members=20, users=2, paths=5, quantile=0.05)
        """
        pool = _as_ensemble(paths, quantile)
        check_integer("the number of samples to pool", len(pool))
        _check_total(len(pool._flat), "pool fewer samples, or give each fewer members")
        pool._count, pool._batched = len(pool._flat), True
        pool._fresh = None if pool._fresh is None else cls.pooled(pool._fresh)
        return pool

    def _multiply(
        self, count: int, change: Callable[[Paths, int], Paths], stretch: list[float] | None = None
    ) -> Ensemble:
        """Replace each member by `count` members, of which the k-th is `change(member, k)`."""
        result = copy.copy(self)
        result._flat = _interleave("members", [change(self._flat, k) for k in range(count)])
        result._count, result._fresh = self._count * count, None
        if stretch or self._stretch is not None:
            ones = torch.ones(len(self._flat), dtype=torch.float64, device=self.device)
            current = ones if self._stretch is None else self._stretch
            result._stretch = torch.outer(
                current, current.new_tensor(stretch or [1] * count)
            ).flatten()
        return result

    def _sample(self, draws: int, seed: Any, draw: Callable[[Paths, int], Paths]) -> Ensemble:
        draws, seed = _check_count("draws", draws, self), read_seed(seed)
        result = self._multiply(draws, lambda flat, k: draw(flat, derive_seed(seed, k, 0)))
        other = self if self._fresh is None else self._fresh
        result._fresh = other._multiply(draws, lambda flat, k: draw(flat, derive_seed(seed, k, 1)))
        return result

    def _each(self, change: Callable[[Any], Channel]) -> Ensemble:
        result = copy.copy(self)
        result._flat = change(self._flat)
        result._stretch = None if self._stretch is None else self._stretch.to(result.device)
        result._fresh = None if self._fresh is None else self._fresh._each(change)
        return result

    def _map(
        self, change: Callable[[Tensor], Tensor], dtype: torch.dtype | None = None
    ) -> Ensemble:
        return self._each(lambda flat: flat._map(change, dtype))

    def matrix(self, ends: Ends, points: Tensor, bs_points: Tensor) -> Tensor:
        """Each member's G, `[..., S, U, M, N]`."""
        return torch.stack([member.matrix(ends, points, bs_points) for member in self.members], -4)

    def check(self, ends: Ends) -> None:
        if type(self).matrix is not Ensemble.matrix:
            raise ValueError(
                f"{type(self).__name__} overrides matrix, but an ensemble is solved through its "
                "members; override matrix in their class"
            )
        self._flat.check(ends)
        if self._fresh is not None and not isinstance(self._fresh._flat, Paths):
            self._fresh.check(ends)

    @property
    def _member(self) -> Channel:
        return self._flat

    def _bytes(self, ends: Ends, whole: bool) -> int:
        return self._count * self._flat._bytes(ends, whole)

    def _rows(self) -> Channel:
        """Return `_flat` with any beam squint in its direction cosines, which may then exceed 1."""
        return self._flat if self._stretch is None else self._flat._stretched(self._stretch)

    @property
    def members(self) -> list[Any]:
        """The S channels, each with all the samples."""
        rows, count = self._rows(), self._count
        return [rows[k::count] if self._batched else rows[k] for k in range(count)]

    @property
    def shape(self) -> torch.Size:
        """The shape of each member."""
        return torch.Size(
            [*[len(self._flat) // self._count] * self._batched, *self._flat.shape[1:]]
        )

    @property
    def planar(self) -> bool:
        return self._flat.planar

    @property
    def dtype(self) -> torch.dtype:
        return self._flat.dtype

    @property
    def device(self) -> torch.device:
        return self._flat.device

    def __getitem__(self, index: Index) -> Ensemble:
        """Some of the samples. One integer gives an unbatched ensemble."""
        if isinstance(index, tuple):
            raise ValueError("index an ensemble by sample only; its members are in members")
        samples = torch.arange(len(self), device=self.device)[index]
        rows = (
            samples[..., None] * self._count + torch.arange(self._count, device=self.device)
        ).flatten()
        result = copy.copy(self)
        result._flat, result._batched = self._flat[rows], samples.ndim > 0
        result._stretch = None if self._stretch is None else self._stretch[rows]
        result._fresh = None if self._fresh is None else self._fresh[index]
        return result

    def as_batch(self) -> Ensemble:
        return self if self._batched else self[:]

    def strongest(self, count: int) -> Ensemble:
        """Each member's `count` strongest paths of each user.

        Examples:
            >>> ft.Ensemble.fading(ft.random_paths(paths=9), draws=4).strongest(3)
            Ensemble(members=4, users=2, paths=3, quantile=None)
        """
        return self._each(
            lambda flat: require_paths(flat, "strongest", "leave it out").strongest(count)
        )

    def __repr__(self) -> str:
        batch = f"batch={len(self)}, " if self._batched else ""
        sizes = f"members={self._count}, users={users_shape(self)[-1]}"
        flat = self._flat
        sizes += (
            f", paths={flat.shape[-1]}"
            if isinstance(flat, Paths)
            else f", of {type(flat).__name__}"
        )
        return f"Ensemble({batch}{sizes}, quantile={self.quantile})"


class MemberRows(NamedTuple):
    """An ensemble's members as one batch `[B·S, ...]`, which is how a file holds them."""

    channel: Channel
    per_sample: int
    stretch: Tensor | None
    """`[B·S]`: each member's frequency over the carrier's, if electrical lengths scale."""


def taken_apart(ensemble: Ensemble) -> tuple[MemberRows, MemberRows | None]:
    """The rows of the members, and those of any fresh members."""
    rows = MemberRows(ensemble._flat, ensemble._count, ensemble._stretch)
    return rows, None if ensemble._fresh is None else taken_apart(ensemble._fresh)[0]


def put_together(
    rows: MemberRows, fresh: MemberRows | None, quantile: float | None, batched: bool
) -> Ensemble:
    """Rebuild an ensemble from the rows that `taken_apart` returns."""
    ensemble = Ensemble([rows.channel], quantile)
    ensemble._count, ensemble._stretch, ensemble._batched = rows.per_sample, rows.stretch, batched
    ensemble._fresh = None if fresh is None else put_together(fresh, None, quantile, batched)
    return ensemble


def fresh_members(channel: Channel) -> Ensemble | None:
    """The members that are kept back from every method, if the channel has any."""
    if not isinstance(channel, Ensemble) or channel._fresh is None:
        return None
    fresh = copy.copy(channel._fresh)
    fresh.quantile = channel.quantile
    return fresh


def _as_ensemble(paths: Any, quantile: float | None) -> Ensemble:
    if not isinstance(paths, Channel):
        raise ValueError(f"paths must be a Paths or an Ensemble, not {type(paths).__name__}")
    if not isinstance(paths, Ensemble):
        return Ensemble([paths], quantile)
    result = paths._each(lambda flat: flat)
    if quantile is not None:
        result.quantile = check_number("quantile", quantile, 0, 1)
    return result


def _check_total(count: int, remedy: str) -> None:
    if count > limits.MEMBERS:
        raise ValueError(
            f"the ensemble would have {count:,} members, past the limit of {limits.MEMBERS:,}; "
            + remedy
        )


def _check_count(name: str, count: int, base: Ensemble) -> int:
    count = check_integer(name, count, 1, limits.MEMBERS)
    most = max(ensemble._count for ensemble in (base, base._fresh) if ensemble is not None)
    _check_total(count * most, f"{name} multiplies the {most:,} that it has, so lower either")
    limits.check_bytes(
        "the members", 100 * count * base._flat.shape.numel(), f"lower {name}, or split the batch"
    )
    return count


def _interleave(name: str, members: Sequence[Channel]) -> Channel:
    if (
        not isinstance(members, Sequence)
        or not members
        or not all(isinstance(m, Channel) and not isinstance(m, Ensemble) for m in members)
    ):
        raise ValueError(
            f"{name} must be a list of one or more Paths or PortChannels; "
            "Ensemble.pooled takes a batch"
        )
    behaviour = functools.cache(DECLARATIONS.defining_class)
    for number, member in enumerate(members):
        if behaviour(type(member)) is not behaviour(type(members[0])):
            kinds = f"{type(members[0]).__name__} and {type(member).__name__}"
            raise ValueError(f"{name} must be of one kind, not {kinds}")
        if member.shape != members[0].shape:
            raise ValueError(
                f"{name} must all have one shape, but member 0 has {list(members[0].shape)} and "
                f"member {number} has {list(member.shape)}; pad missing paths with zero gains"
            )
    parts = [member.as_batch() for member in members]
    return parts[0]._interleave(parts)
