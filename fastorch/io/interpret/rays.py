"""Turning a ray tracer's links into uplink `Paths`. Each tracer's details are in `formats`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.channels.paths import Paths
from fastorch.errors import check_integer
from fastorch.io.interpret import units
from fastorch.io.interpret.carrier import Carrier, apply_carrier
from fastorch.io.interpret.directions import in_radians
from fastorch.io.interpret.phases import require_draw, without_phases
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Labelled, Source
from fastorch.tensors import as_array, as_tensor

Floats = NDArray[np.float64]
RAY_OPTIONS = (
    *("link", "base_station", "users", "strongest", "frequency", "carrier"),
    *("angles", "angle_unit", "delay_unit", "draw_phases"),
    *(f"{end}_{what}" for end in ("user", "bs") for what in ("axes", "rotation", "origin")),
)
"""The reading options that `assemble` and `assemble_transmitter` apply."""
_MAX_GAIN = 10
"""The amplitude above which a gain gets a warning. It allows for antenna gains and for paths that
were scaled to a unit sum."""


@dataclass(frozen=True)
class Rays:
    """One base station's links, `[..., users, path]`. An entry with a zero gain is padding."""

    gain: NDArray[Any]
    delay: Floats | None
    angles: Sequence[Floats]
    """Zenith and azimuth at the transmitter, then at the receiver. They are in the scene's frame,
    and point away from the device."""
    unit: str
    """The format's unit of angles: `rad` or `deg`."""
    names: list[int]
    """The number by which the source calls each user."""
    station: str
    """A description of the base station, for `Labelled.base_station`."""
    uplink: bool
    carrier: Carrier
    rotations: tuple[Any, Any] = (None, None)
    """The transmitter's and the receiver's array rotation in degrees, `[3]` or `[users, 3]`."""
    verticals: Sequence[str] = ("zenith", "zenith")
    """What each end's vertical angle is: `zenith`, `elevation`, or `either`."""
    any_gain: bool = False
    """Whether the gains may be in any scale. A tracer's are absolute, and so below 1."""


def as_numbers(name: str, value: Any) -> NDArray[Any]:
    """Convert an array of any framework to NumPy, in double precision."""
    try:
        array = as_array(value)
        return array.astype(np.complex128 if np.iscomplexobj(array) else np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error


def stack_links(links: Sequence[Floats]) -> Floats:
    """Stack each link's `[7, path]` quantities into `[7, link, path]`, padded with NaN."""
    max_paths = max((link.shape[1] for link in links), default=0)
    limits.check_bytes("these links", 64 * len(links) * max_paths, "split the file")
    values = np.full((7, len(links), max_paths), np.nan)
    for index, link in enumerate(links):
        values[:, index, : link.shape[1]] = link
    return values


def from_decibels(decibels: Floats, phase: Floats | float) -> NDArray[Any]:
    """Return complex gains from decibels and phases in radians. NaN decibels give a zero gain."""
    return np.where(np.isnan(decibels), 0, 10 ** (decibels / 20) * np.exp(1j * phase))


def traced_gains(source: Source, decibels: Floats, phase: Floats | None, lack: str) -> NDArray[Any]:
    """Like `from_decibels`. If `phase` is None, draw phases or refuse with the message `lack`."""
    if phase is None:
        require_draw(source, lack)
        return without_phases(source, from_decibels(decibels, 0))
    return from_decibels(decibels, phase)


def assemble_transmitter(source: Source, rays: Rays) -> Labelled:
    """Like `assemble`, for one transmitter's links to many receivers.

    If an uplink was traced, the transmitter is the only user, and one receiver is the base station.
    """
    if source.options.link != "uplink" or not rays.names:
        return assemble(source, rays)
    given = source.options.base_station
    if given is not None and given not in rays.names:
        raise ValueError(f"base_station is {given}, which is not one of the receivers")
    row = [0 if given is None else rays.names.index(given)]
    tx_rotation, rx_rotation = rays.rotations
    one = replace(
        rays,
        gain=rays.gain[..., row, :],
        delay=None if rays.delay is None else rays.delay[..., row, :],
        angles=[angle[..., row, :] for angle in rays.angles],
        names=[0],
        station=f"receiver {rays.names[row[0]]}",
        uplink=True,
        rotations=(tx_rotation, rx_rotation[row[0]] if np.ndim(rx_rotation) == 2 else rx_rotation),
    )
    return assemble(source, one)


def assemble(source: Source, rays: Rays, seconds: bool = False) -> Labelled:
    """Select the users, and turn their rays into `Paths` with cosines along the arrays' axes.

    Every ray tracer has exp(+j2π p·r) at both ends. The model's receiver has a minus sign, so the
    arrivals are negated. `seconds` says that the delays are already in seconds.
    """
    delay = np.zeros(rays.gain.shape) if rays.delay is None else rays.delay
    options, arrays = source.options, [rays.gain, delay, *rays.angles]
    if not rays.names:
        raise ValueError("it holds no users")
    if any(a.shape != rays.gain.shape for a in arrays) or any(map(np.iscomplexobj, arrays[1:])):
        shapes = [list(array.shape) for array in arrays]
        raise ValueError(f"gains, real delays and angles must all be [link, path], not {shapes}")
    if not rays.gain.shape[-1]:  # nothing at all was traced
        arrays = [np.zeros((*rays.gain.shape[:-1], 1))] * 6
    if not rays.any_gain and (filler := arrays[0] == 1).any():  # 0 dB, as in a padding of zeros
        filler &= np.all([array == 0 for array in arrays[1:]], 0)
        arrays[0] = np.where(filler, 0, arrays[0])
    index = _user_index(rays.names, options.users)
    limits.check_bytes(
        "these paths", 200 * index.size * rays.gain.size / len(rays.names), "choose fewer users"
    )
    live = arrays[0][..., index, :] != 0
    gain, delay, *angles = (np.where(live, array[..., index, :], 0) for array in arrays)
    if not all(np.isfinite(array).all() for array in (gain, delay, *angles)):
        raise ValueError("a path's gain, delay or angle is NaN or infinite")
    angles = in_radians(source, angles, live, rays.unit, rays.verticals)
    scale = 1.0 if seconds else _seconds(source, delay)
    delay, all_users = delay * scale, (arrays[0], arrays[1] if scale == 1 else arrays[1] * scale)
    if not rays.any_gain and (largest := np.abs(gain).max(initial=0)) > _MAX_GAIN:
        source.warn(
            f"a path's gain is +{20 * np.log10(largest):.3g} dB, which no passive channel has; if "
            "it holds losses, or powers in another unit, save them as gains"
        )
    gain, frequency = apply_carrier(
        source, rays.carrier, gain.astype(np.complex128), delay, all_users
    )
    source.downlink = not rays.uplink
    source.assume(
        "an uplink was traced" if rays.uplink else "a downlink was traced, and is reversed"
    )

    cosines = []
    for end, side in (("user", int(not rays.uplink)), ("bs", int(rays.uplink))):
        zenith, azimuth = angles[2 * side : 2 * side + 2]
        direction = [
            np.sin(zenith) * np.cos(azimuth),
            np.sin(zenith) * np.sin(azimuth),
            np.cos(zenith),
        ]
        euler_angles = rays.rotations[side]
        axes = _array_axes(
            source, end, euler_angles[index] if np.ndim(euler_angles) == 2 else euler_angles, index
        )
        cosines.append(np.stack(direction, -1) @ axes.swapaxes(-1, -2))
        given = getattr(options, f"{end}_origin")
        origin = np.atleast_1d(as_array(as_tensor(f"{end}_origin", 0 if given is None else given)))
        if origin.shape not in ((1,), (2,)):
            raise ValueError(f"{end}_origin must be one number or two, in wavelengths")
        gain = gain * np.exp(-2j * np.pi * (cosines[-1][..., : len(origin)] @ origin))

    # Padding goes last, so that columns that hold only padding can be dropped.
    order = np.argsort(~live if options.strongest is None else -np.abs(gain), -1, kind="stable")
    order = order[
        ..., : min(int(live.sum(-1).max(initial=1)), options.strongest or limits.PATHS + 1)
    ]
    check_integer("the number of paths (see strongest)", order.shape[-1], 1, limits.PATHS)
    shape = (-1, *order.shape[-2:]) if order.ndim > 2 else order.shape
    gain, delay = (np.take_along_axis(a, order, -1).reshape(shape) for a in (gain, delay))
    departure, arrival = (
        np.take_along_axis(c, order[..., None], -2).reshape(*shape, 2) for c in cosines
    )
    return Labelled(
        Paths.from_cosines(gain, -arrival, departure, delay=None if rays.delay is None else delay),
        users=[str(rays.names[i]) for i in index] if index.ndim == 1 else None,
        base_station=rays.station,
        frequency=frequency,
    )


def _seconds(source: Source, delay: Floats) -> float:
    """Return the delays' unit in seconds, and warn if they are implausible in the default unit."""
    if (delay < 0).any():
        raise ValueError(f"a path's delay is {delay.min():.3g}, and cannot be negative")
    if source.options.delay_unit is None and not units.plausible_seconds(delay):
        source.warn(
            f"the delays are read in seconds, but reach {np.abs(delay).max():.3g}; give "
            f"{option('delay_unit', 'ns')}, or s"
        )
    return units.SECONDS[source.options.delay_unit or "s"]


def _user_index(names: list[int], users: Any) -> NDArray[np.int64]:
    """Return the selected users' indices into `names`, `[U]` or `[B, U]`. None selects all."""
    wanted = np.array(names if users is None else users)
    if wanted.ndim not in (1, 2) or not wanted.size or wanted.dtype.kind not in "iu":
        raise ValueError("users must list whole numbers: [U] for one sample, or [B, U] for several")
    if wanted.shape[-1] > limits.USERS:
        raise ValueError(
            f"{wanted.shape[-1]} users are past the limit of {limits.USERS}; choose those that "
            f"transmit together with {option('users')}, from {min(names)} to {max(names)}"
        )
    indices = {name: index for index, name in enumerate(names)}
    if unknown := set(wanted.ravel().tolist()) - set(indices):
        raise ValueError(
            f"users has {min(unknown)}, which is the base station or is not in the source"
        )
    if (np.diff(np.sort(wanted)) == 0).any():
        raise ValueError("users lists the same user twice in one sample")
    return np.vectorize(indices.get)(wanted)


def _array_axes(source: Source, end: str, euler_angles: Any, index: NDArray[np.int64]) -> Floats:
    """Return one end's array axes in the scene, `[..., 2, 3]`, after any rotation.

    `euler_angles` is the source's rotation. Axes or a rotation that the user gives replace it.
    """
    from scipy.spatial.transform import Rotation

    given, rotation = (getattr(source.options, f"{end}_{what}") for what in ("axes", "rotation"))
    count = index.shape[-1] if end == "user" else 1
    axes = _axes(f"{end}_axes", "yz" if given is None else given, count)
    if rotation is not None:
        euler_angles = as_array(as_tensor(f"{end}_rotation", rotation))
        if euler_angles.shape not in ((3,), (count, 3)):
            raise ValueError(
                f"{end}_rotation must be degrees about x, y and z: [3] or [{count}, 3]"
            )
    elif given is not None:
        euler_angles = None
    along = (
        given
        if isinstance(given, str)
        else "y (and a plane along z)"
        if given is None
        else "the given axes"
    )
    words = f"{'user' if end == 'user' else 'base station'} arrays lie along {along}"
    if euler_angles is not None and np.any(euler_angles):
        matrices = Rotation.from_euler("xyz", euler_angles.reshape(-1, 3), degrees=True).as_matrix()
        axes = axes @ matrices.reshape(*euler_angles.shape, 3).swapaxes(-1, -2)
        words += (
            f", turned by {euler_angles.tolist()}°"
            if euler_angles.ndim == 1
            else ", each turned its way"
        )
    source.assume(words)
    return axes


def _axes(name: str, value: Any, count: int) -> Floats:
    """An array's two axes in the scene, `[2, 3]` or `[count, 2, 3]`."""
    if isinstance(value, str):
        if not re.fullmatch(r"([+-]?[xyz]){1,2}", value):
            raise ValueError(
                f"{name} must be one or two of x, y and z, such as 'yz' or '-x', not {value!r}"
            )
        named = re.findall(r"([+-]?)([xyz])", value)
        value = [
            np.eye(3)["xyz".index(letter)] * (-1 if sign == "-" else 1) for sign, letter in named
        ]
    axes = np.atleast_2d(as_array(as_tensor(name, value))).astype(np.float64)
    if axes.shape[-2:] not in ((1, 3), (2, 3)) or axes.shape[:-2] not in ((), (count,)):
        raise ValueError(f"{name} must be letters, or vectors [3], [2, 3] or [{count}, 2, 3]")
    lengths = np.linalg.norm(axes, axis=-1, keepdims=True)
    axes = axes / np.maximum(lengths, 1e-300)
    if not np.allclose(axes @ axes.swapaxes(-1, -2), np.eye(axes.shape[-2]), atol=1e-5):
        raise ValueError(f"{name} must be non-zero and at right angles")
    return axes if axes.shape[-2] == 2 else np.concatenate([axes, 0 * axes], -2)
