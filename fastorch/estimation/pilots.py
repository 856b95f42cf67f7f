"""Pilots, which are what a receiver measures of a channel, and their simulation."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch import limits
from fastorch.channels.capabilities import member_shape, require_channel
from fastorch.channels.draws import pilot_noise
from fastorch.channels.link import Link
from fastorch.channels.paths import steering
from fastorch.channels.plane_waves import receive_matrix, waves_of
from fastorch.errors import check_integer, check_number
from fastorch.estimation.probes import (
    MOST_PROBES,
    PROBES,
    default_probes,
    varied_probes,
    warn_if_ambiguous,
)
from fastorch.geometry.arrays import FixedArray, FluidArray, Region, coupling_of, on_line
from fastorch.io.store.archives import write_arrays
from fastorch.tensors import as_tensor, narrow, widen

FORMAT, VERSION = "fastorch-pilots", 1
SNR_DB = 10.0
"""The default SNR of pilots."""
_MOST_DB, _LARGEST = 600, 1e30
"""The limit on magnitudes, in decibels and as an amplitude. Within it, squares stay finite."""


class Pilots:
    """Each user's channel, measured with one antenna at each of T places.

    With g(x) the column of `channel` for an antenna at x, the measurement at probe t is

    $$y_t = g(x_t) + n_t, n_t ∼ CN(0, σ^2 I)$$

    Index it by sample. The arguments are kept as attributes of the same names.

    Args:
        measured: y, `[B, U, M, T]` or `[U, M, T]`.
        probes: x, `[T]` in wavelengths, or `[T, 2]` on a plane; the same for all users.
        base_station: the array of M antennas that measured them.
        snr_db: σ² = 10^(−snr_db/10), in the unit of the squared gains.

    Raises:
        ValueError: for NaN, a shape that does not match the probes or the base station, or a base
            station that is fluid or coupled.

    Examples:
        >>> measured = torch.ones(5, 2, 4, 3, dtype=torch.complex128)
        >>> ft.Pilots(measured, probes=[0, 0.4, 1.5], base_station=ft.FixedArray(4), snr_db=10)
        Pilots(batch=5, users=2, bs_antennas=4, probes=3, snr_db=10)
    """

    def __init__(self, measured: Any, probes: Any, base_station: FixedArray, snr_db: float) -> None:
        values = as_tensor("measured", measured, complex_ok=True).detach()
        self.probes: Tensor = _read_probes(probes)
        self.base_station: FixedArray = _read_station(base_station)
        self.snr_db: float = _read_snr(snr_db)
        wanted = (base_station.antennas, len(self.probes))
        if values.ndim not in (3, 4) or values.shape[-2:] != wanted:
            raise ValueError(
                f"measured must have shape [B, U, {wanted[0]}, {wanted[1]}] or the same without B, "
                f"for {wanted[0]} base station antennas and {wanted[1]} probes, "
                f"not {list(values.shape)}"
            )
        check_integer("the number of users in measured", values.shape[-3], 1, limits.USERS)
        if (values.abs() > _LARGEST).any():
            raise ValueError("measured is too large to be a channel's gain; check its unit")
        double = values.dtype in (torch.float64, torch.complex128)
        self.measured: Tensor = values.to(torch.complex128 if double else torch.complex64)

    @property
    def batched(self) -> bool:
        """Whether `measured` has the axis B."""
        return self.measured.ndim == 4

    @property
    def _points(self) -> NDArray[Any]:
        """The probes as `[T, 2]`."""
        return _as_points(self.probes).numpy()

    def __len__(self) -> int:
        """The number of samples; 1 if unbatched."""
        return len(self.measured) if self.batched else 1

    def __getitem__(self, index: int | slice | Tensor | list[int]) -> Pilots:
        """Some of the samples. One integer gives unbatched pilots."""
        if isinstance(index, tuple):
            raise ValueError("index pilots by sample only; for users, index measured")
        pilots = copy.copy(self)
        pilots.measured = (self.measured if self.batched else self.measured[None])[index]
        return pilots

    def save(self, path: Any) -> None:
        """Write to .npz or .mat, for `load_pilots` and `fastorch solve`.

        Examples:
            >>> from tempfile import mkdtemp
            >>> pilots = ft.Pilots([[[1, 1j]]], [0, 0.25], ft.FixedArray(1), snr_db=10)
            >>> pilots.save(file := mkdtemp() + "/pilots.npz")
            >>> ft.load_pilots(file).measured.tolist()
            [[[(1+0j), 1j]]]
        """
        arrays = {
            "measured": self.measured.numpy(force=True),
            "probes": self.probes.numpy(),
            "pilot_snr_db": np.array(self.snr_db),
            "bs_spacing": np.array(self.base_station.spacing),
        }
        if self.base_station.positions is not None:
            arrays["bs_positions"] = np.array(self.base_station.positions)
        write_arrays(path, arrays, FORMAT, VERSION)

    def __repr__(self) -> str:
        batch = f"batch={len(self)}, " if self.batched else ""
        users, antennas, probes = self.measured.shape[-3:]
        return (
            f"Pilots({batch}users={users}, bs_antennas={antennas}, probes={probes}, "
            f"snr_db={self.snr_db:g})"
        )


def check_pilots(pilots: Any) -> None:
    """Raise `ValueError` unless `pilots` is a `Pilots`."""
    if not isinstance(pilots, Pilots):
        raise ValueError(
            f"pilots must be a Pilots, not {type(pilots).__name__}; "
            "use Pilots(measured, probes, base_station, snr_db), sound or load_pilots"
        )


def sound(problem: Link, probes: Any = PROBES, snr_db: float = SNR_DB, seed: int = 0) -> Pilots:
    """Simulate pilots on a problem's channels.

    Args:
        problem: with `Paths`, and a fixed base station without coupling.
        probes: `[T]` or `[T, 2]` in wavelengths; or a count, for the users' `default_probes`.
        snr_db: the pilots' own, which has nothing to do with the problem's.
        seed: of the noise.

    Returns:
        Pilots whose `measured` is `[B, U, M, T]`.

    Raises:
        ValueError: for any other problem, or a count where the users' arrays differ.

    Warns:
        FastorchWarning: if the probes cannot tell directions apart.

    Examples:
        >>> fluid = ft.FluidArray(2, size=3)
        >>> problem = ft.Problem(ft.random_paths(3, users=2), fluid, ft.FixedArray(4))
        >>> ft.sound(problem, probes=6, snr_db=0)
        Pilots(batch=3, users=2, bs_antennas=4, probes=6, snr_db=0)
    """
    if not isinstance(problem, Link):
        raise ValueError(f"problem must be a Problem, not {type(problem).__name__}")
    require_channel(problem.paths, "sound")
    if member_shape(problem.paths):
        raise ValueError("pilots measure one channel, and this problem has an ensemble")
    pilots = simulate(problem, probes_for(problem, probes), snr_db, seed)
    sides = [Region.of(a).extent for a in problem.users if isinstance(a, FluidArray)]
    warn_if_ambiguous(pilots._points, (any(x for x, _ in sides), any(y for _, y in sides)))
    return pilots


def probes_for(link: Link, probes: Any, stream: np.random.Generator | None = None) -> Any:
    """Return `probes` itself, or for a count the default probes (varied ones with a `stream`)."""
    if not isinstance(probes, int | np.integer):
        return probes
    if len(set(link.users)) > 1:
        raise ValueError("the users' arrays differ, so there is no default; list the probes")
    array: Any = link.users[0]
    count = check_integer("probes", probes)
    return default_probes(array, count) if stream is None else varied_probes(array, count, stream)


def simulate(link: Link, probes: Any, snr_db: float, seed: int) -> Pilots:
    """Simulate pilots as `sound` does, but without warning of ambiguous probes."""
    probes, station, paths = (
        _read_probes(probes),
        _read_station(link.base_station),
        waves_of(link, "sounding", "its ports are measured already"),
    )
    shape = (*paths.shape[:-1], station.antennas, len(probes))
    limits.check_bytes("the pilots", 48 * np.prod(shape, dtype=float), "split the batch")
    deviation = 10 ** (-_read_snr(snr_db) / 20)
    points = _as_points(probes).to(paths.device)
    clean = receive_matrix(link) @ steering(paths.to(torch.float64).departure, points)
    measured = clean + deviation * pilot_noise(shape, seed).to(clean.device)
    return Pilots(narrow(measured, paths.dtype), probes, station, snr_db)


def _as_points(probes: Tensor) -> Tensor:
    return probes if probes.ndim == 2 else on_line(probes)


def _read_snr(snr_db: float) -> float:
    return check_number("the pilots' snr_db", snr_db, -_MOST_DB, _MOST_DB)


def _read_probes(probes: Any) -> Tensor:
    places = widen(as_tensor("probes", probes).detach().cpu()).clone()
    if places.ndim == 0 or places.shape[1:] not in ((), (2,)):
        raise ValueError(f"probes must have shape [T] or [T, 2], not {list(places.shape)}")
    check_integer("the number of probes", len(places), 1, MOST_PROBES)
    check_number("a probe's distance from 0", places.abs().max(), 0, limits.SIZE)
    return places


def _read_station(array: Any) -> FixedArray:
    if not isinstance(array, FixedArray):
        raise ValueError(
            f"pilots need a FixedArray as base_station, not {array!r}; for a fluid one, give the "
            "places where it measures as FixedArray(positions=...)"
        )
    if coupling_of(array):
        raise ValueError("pilots are not modelled under coupling; leave it out of base_station")
    return array
