"""Rich scattering: Rayleigh fading, correlated from port to port."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch import limits
from fastorch.channels.draws import scattering_stream
from fastorch.channels.ports import PortChannels, port_count
from fastorch.errors import check_choice, check_integer
from fastorch.geometry.arrays import Array, FluidArray, Region, port_points, spread_points
from fastorch.geometry.ends import Ends
from fastorch.tensors import as_tensor, one_thread, read_seed, widen

_RESIDUAL_POWER = 1e-10
"""The largest share of a port's power that the drawn modes may leave out."""
_NEAR_TIE = 0.99
"""A pivot is the first port within this share of the best, so that rounding cannot choose it."""
_CORRELATION_TOLERANCE = 1e-3
"""How far a given matrix may be from a correlation matrix, to allow for printed rounding."""
_BLOCK, _BLOCK_BYTES = 128, 2**21
"""The most samples and bytes in a block. Samples are drawn in whole blocks that fit the cache, so
that no sample depends on the size of its batch. Other block sizes would give other draws."""


def _jakes(distance: NDArray[np.float64]) -> NDArray[np.float64]:
    from scipy.special import j0

    return j0(2 * math.pi * distance)


MODELS: dict[str, Callable[[Any], Any]] = {"jakes": _jakes, "clarke": lambda d: np.sinc(2 * d)}


def rich_scattering(
    batch: int | None,
    users: int,
    array: Array | Sequence[Array],
    base_station: Array,
    correlation: Any = "jakes",
    seed: Any = 0,
    *,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
) -> PortChannels:
    """Draw Rayleigh fading, correlated from port to port: CN(0, 1) entries.

    For ports d wavelengths apart, Jakes' and Clarke's correlations are

    $$ρ_{jakes} = J_0(2π d), ρ_{clarke} = sin(2π d) / (2π d)$$

    Users are independent, and so are a fixed array's antennas. Where both ends are fluid the two
    correlations multiply. A longer batch begins with the shorter.

    Args:
        batch: the number of channels (B), or None for one unbatched channel.
        users: U.
        array: the users' array, or a list with one for each. A `FluidArray` needs `places` or
            `ports`.
        base_station: its array, likewise.
        correlation: "jakes", for scatterers all round in a plane; "clarke", for scatterers in every
            direction of space; or the matrix `[P, P]` of E[h_i conj(h_j)] itself. A pair is the
            users' and the base station's.
        seed: as for `random_paths`.
        dtype: `torch.float64` or `torch.float32`.
        device: where the result is put.

    Returns:
        A table `[B, U, M', N']`, for M' ports at the base station and N' at each user.

    Raises:
        ValueError: if a fluid array has no ports, or a matrix is not Hermitian and positive
            semidefinite with ones on its diagonal.

    Examples:
        >>> user = ft.FluidArray(1, places=[0, 0.25])
        >>> h = ft.rich_scattering(20_000, 1, user, ft.FixedArray(1), "jakes").values
        >>> round((h[..., 0] * h[..., 1].conj()).mean().real.item(), 1)  # J0(π/2) = 0.47
        0.5
    """
    samples = 1 if batch is None else check_integer("batch", batch, 0)
    users = check_integer("users", users, 1, limits.USERS)
    arrays = list(array) if isinstance(array, Sequence) else [array] * users
    if len(arrays) != users:
        raise ValueError(f"array lists {len(arrays)} arrays for {users} users; give one for each")
    seed = read_seed(seed)
    Ends(arrays, base_station)  # refuses what is no array
    counts = {port_count(user_array, "a user") for user_array in arrays}
    if len(counts) > 1:
        raise ValueError(
            f"a table has as many ports for every user, but these have {sorted(counts)}"
        )
    shape = (samples, users, port_count(base_station, "the base station"), counts.pop())
    limits.check_bytes("these channels", 16 * math.prod(shape), "lower batch, and draw in parts")
    of_users, of_station = correlation if _is_pair(correlation) else (correlation, correlation)
    roots = {user_array: _root(user_array, of_users) for user_array in dict.fromkeys(arrays)}
    values = _draw(
        shape, [roots[user_array] for user_array in arrays], _root(base_station, of_station), seed
    )
    drawn = PortChannels.__new__(PortChannels)  # its entries need no check
    drawn._take(values, _places(arrays[0]) if len(roots) == 1 else None, _places(base_station))
    drawn = drawn.to(dtype).to(device)
    return drawn[0] if batch is None else drawn


def _is_pair(correlation: Any) -> bool:
    listed = isinstance(correlation, list | tuple) and len(correlation) == 2
    return listed and all(isinstance(entry, str) or np.ndim(entry) == 2 for entry in correlation)


def _places(array: Array) -> Any:
    if isinstance(array, FluidArray) and array.places:
        return array.places
    points = (
        port_points(Region.of(array)) if isinstance(array, FluidArray) else spread_points(array)
    )
    return points if array.planar else points[:, 0]


@one_thread()
def _draw(
    shape: tuple[int, ...], roots: list[Tensor | None], station: Tensor | None, seed: int
) -> Tensor:
    """Draw a table of `shape`. A root is `[modes, ports]`, or None for independent antennas."""
    samples, users, rows, columns = shape
    widths = [columns if root is None else len(root) for root in roots]
    modes = (users, rows if station is None else len(station), max(widths))
    block = min(_BLOCK, max(1, _BLOCK_BYTES // (16 * math.prod(shape[1:]))))
    alike = all(root is roots[0] for root in roots)
    values = np.empty((samples + -samples % block, *shape[1:]), complex)
    stream = scattering_stream(seed)
    for first in range(0, samples, block):
        parts = _rayleigh(stream, (block, *modes))
        parts = _mixed(parts.mT, station).mT
        if alike:
            parts = _mixed(parts, roots[0])
        else:
            per_user = zip(parts.unbind(2), widths, roots, strict=True)
            parts = torch.stack(
                [_mixed(part[..., :width], root) for part, width, root in per_user], 2
            )
        filled = values[first : first + block]
        filled.real, filled.imag = parts.numpy()
    return torch.from_numpy(values[:samples])


def _rayleigh(stream: np.random.Generator, shape: tuple[int, ...]) -> Tensor:
    """Draw the real and imaginary parts `[2, *shape]` of CN(0, 1).

    Drawing a power and a phase is far quicker than drawing two normal numbers. Float32's rounding
    is far below the power that the modes leave out.
    """
    share = torch.from_numpy(stream.random(shape)).float().clamp_max_(1 - 2**-24)
    phase = torch.from_numpy(stream.random(shape, np.float32)).mul_(2 * math.pi)
    return torch.stack([phase.cos(), phase.sin()]).mul_(share.neg_().log1p_().neg_().sqrt_())


def _mixed(parts: Tensor, root: Tensor | None) -> Tensor:
    """Multiply real and imaginary parts `[2, ...]` by a root, in the root's precision."""
    if root is None or not root.is_complex():
        return parts if root is None else parts.to(root.dtype) @ root
    mixed = torch.complex(parts[0], parts[1]).to(root.dtype) @ root
    return torch.view_as_real(mixed).movedim(-1, 0)


def _root(array: Array, correlation: Any) -> Tensor | None:
    """A square root `[modes, ports]` of the ports' correlation, or None for a fixed array."""
    if isinstance(correlation, str):
        check_choice("correlation", correlation, MODELS)
    if not isinstance(array, FluidArray):
        return None
    region = Region.of(array)
    if isinstance(correlation, str):
        return _modelled_root(region, correlation)
    matrix = widen(as_tensor("correlation", correlation, complex_ok=True)).detach().cpu()
    count = math.prod(region.ports or ())
    if matrix.shape != (count, count):
        raise ValueError(
            f"correlation must be [{count}, {count}] for an array of {count} ports, not "
            f"{list(matrix.shape)}; a pair gives the users' and the base station's apart"
        )
    if (matrix - matrix.mH).abs().max() > _CORRELATION_TOLERANCE:
        raise ValueError("correlation must be Hermitian")
    if (matrix.diagonal() - 1).abs().max() > _CORRELATION_TOLERANCE:
        raise ValueError("correlation must have ones on its diagonal; scale the values for a gain")
    powers, modes = torch.linalg.eigh(matrix.to(torch.complex128))
    if powers[0] < -_CORRELATION_TOLERANCE * powers[-1]:
        raise ValueError(
            f"correlation must be positive semidefinite, but it has the eigenvalue {powers[0]:.3g}"
        )
    # The Hermitian root, which unlike the modes is the same in every library.
    return (modes * powers.clamp_min(0).sqrt() @ modes.mH).mT


@lru_cache(16)
def _modelled_root(region: Region, model: str) -> Tensor:
    """A root `[modes, ports]` of the model's correlation, by pivoted Cholesky.

    An aperture has few strong modes, so the work is linear in the number of ports.
    """
    points = port_points(region).numpy()
    residual, rows, rank = np.ones(len(points)), np.zeros((16, len(points))), 0
    while residual.max() > _RESIDUAL_POWER:
        if rank == len(rows):
            limits.check_bytes(
                "the ports' modes", 4 * rows.nbytes, "lower size, or use fewer ports"
            )
            rows = np.concatenate([rows, np.zeros_like(rows)])
        pivot = int((residual >= _NEAR_TIE * residual.max()).argmax())
        row = MODELS[model](np.linalg.norm(points - points[pivot], axis=1))
        rows[rank] = (row - rows[:rank, pivot] @ rows[:rank]) / residual[pivot] ** 0.5
        residual, rank = residual - rows[rank] ** 2, rank + 1
    return torch.from_numpy(rows[:rank].astype(np.float32))
