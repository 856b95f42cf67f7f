"""Turning a ray tracer's links into an uplink. What differs between tracers is in `raytracers`."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.channels.paths import Paths
from fastorch.errors import check_integer, check_positive
from fastorch.io.paths import report_blocked
from fastorch.io.table import Labelled
from fastorch.tensors import as_tensor

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Rays:
    """Links to one base station, `[..., users, path]`. Angles are (zenith, azimuth) in radians, in
    the scene's frame, and point away from the device. A zero gain is padding, whatever the rest.
    """

    gain: NDArray[np.complex128]
    delay: Floats
    at_user: tuple[Floats, Floats]
    at_station: tuple[Floats, Floats]
    names: list[int]


@dataclass(frozen=True)
class Mounting:
    """The importers' keyword arguments; docs/channels.md explains them."""

    users: Any = None
    user_axes: Any = "yz"
    bs_axes: Any = "yz"
    user_origin: Any = (0.0, 0.0)
    bs_origin: Any = (0.0, 0.0)
    frequency: float | None = None
    strongest: int | None = None


def assemble(rays: Rays, mounting: Mounting) -> Labelled:
    """All three tracers use exp(+j2π p·r) at both ends; the model's receiver has a minus."""
    index = _user_index(rays.names, mounting.users)
    limits.check_bytes(
        "these paths", 200 * index.size * rays.gain.size / len(rays.names), "choose fewer users"
    )

    def chosen(values: NDArray[Any]) -> NDArray[Any]:
        values = values[..., index, :]
        return values.reshape(-1, *values.shape[-2:]) if values.ndim > 3 else values

    gain = chosen(rays.gain).astype(np.complex128)
    live = gain != 0

    def known(values: Floats) -> Floats:
        return np.where(live, chosen(values), 0).astype(np.float64)

    if mounting.frequency is not None:
        gain *= np.exp(
            -2j * np.pi * check_positive("frequency", mounting.frequency) * known(rays.delay)
        )
    cosines = []
    for end, angles in (("user", rays.at_user), ("bs", rays.at_station)):
        zenith, azimuth = map(known, angles)
        way = [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)]
        axes = _axes(
            f"{end}_axes", getattr(mounting, f"{end}_axes"), index.shape[-1] if end == "user" else 1
        )
        cosines.append(np.stack(way, -1) @ axes.swapaxes(-1, -2))
        origin = np.atleast_1d(
            as_tensor(f"{end}_origin", getattr(mounting, f"{end}_origin")).numpy()
        )
        if origin.shape not in ((1,), (2,)):
            raise ValueError(f"{end}_origin must be one number or two, in wavelengths")
        gain *= np.exp(-2j * np.pi * (cosines[-1][..., : len(origin)] @ origin))

    # Live paths go first, so that columns of nothing but padding can be dropped.
    order = np.argsort(~live if mounting.strongest is None else -np.abs(gain), -1, kind="stable")
    count = int(live.sum(-1).max(initial=1))
    order = order[
        ...,
        : count
        if mounting.strongest is None
        else min(count, check_integer("strongest", mounting.strongest)),
    ]
    departure, arrival = (np.take_along_axis(c, order[..., None], -2) for c in cosines)
    paths = Paths.from_cosines(np.take_along_axis(gain, order, -1), -arrival, departure)
    labelled = Labelled(
        paths, users=[str(rays.names[i]) for i in index] if index.ndim == 1 else None
    )
    report_blocked(labelled)
    return labelled


def _user_index(names: list[int], users: Any) -> NDArray[np.int64]:
    wanted = np.array(names if users is None else users)
    if wanted.ndim not in (1, 2) or not wanted.size or wanted.dtype.kind not in "iu":
        raise ValueError("users must list whole numbers: [U] for one sample, or [B, U] for several")
    if wanted.shape[-1] > limits.USERS:
        raise ValueError(
            f"{wanted.shape[-1]} users are past the limit of {limits.USERS}; choose those that "
            "transmit together with users=[...]"
        )
    places = {name: place for place, name in enumerate(names)}
    if unknown := set(wanted.ravel().tolist()) - set(places):
        raise ValueError(
            f"users has {min(unknown)}, which is the base station or is not in the source"
        )
    if (np.diff(np.sort(wanted)) == 0).any():
        raise ValueError("users lists the same user twice in one sample")
    return np.vectorize(places.get)(wanted)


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
    axes = np.atleast_2d(as_tensor(name, value).numpy()).astype(np.float64)
    if axes.shape[-2:] not in ((1, 3), (2, 3)) or axes.shape[:-2] not in ((), (count,)):
        raise ValueError(f"{name} must be letters, or vectors [3], [2, 3] or [{count}, 2, 3]")
    lengths = np.linalg.norm(axes, axis=-1, keepdims=True)
    axes = axes / np.maximum(lengths, 1e-300)
    if not np.allclose(axes @ axes.swapaxes(-1, -2), np.eye(axes.shape[-2]), atol=1e-5):
        raise ValueError(f"{name} must be non-zero and at right angles")
    return axes if axes.shape[-2] == 2 else np.concatenate([axes, 0 * axes], -2)
