"""Sionna RT's paths, from 0.19 on: the object, or its arrays, with or without `cir()`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.errors import check_integer
from fastorch.io.carrier import Carrier
from fastorch.io.containers.cells import scalar
from fastorch.io.options import option
from fastorch.io.rays import RAY_OPTIONS, Rays, as_numbers, assemble
from fastorch.io.reading import Labelled, Source, member

NAME, TITLE = "sionna", "Sionna RT paths"
OPTIONS = (*RAY_OPTIONS, "variable")

_FIELDS = ("a", "tau", "theta_t", "phi_t", "theta_r", "phi_r")


def recognises(source: Source) -> bool:
    return bool(source.holding("theta_t") or source.holding("a", "tau"))


def read(source: Source) -> Labelled:
    held = source.origin
    if source.file:
        held = source.holding("theta_t") or source.holding("a", "tau")
    elif isinstance(held, tuple | list) and len(held) == 2:
        held = {"a": held[0], "tau": held[1]}
    if missing := [name for name in _FIELDS if member(held, name) is None]:
        hint = (
            "; cir() returns no angles, so add those of the Paths object beside its a and tau"
            if missing == list(_FIELDS[2:])
            else ", so it does not hold Sionna paths"
        )
        raise ValueError(f"it lacks {', '.join(missing)}{hint}")
    given = {name: as_numbers(name, member(held, name)) for name in _FIELDS[1:]}
    axes = given["tau"].ndim
    gain = _complex(member(held, "a"), axes)
    batched = axes in (4, 6)
    timed = gain.ndim == 6 + batched
    masked = getattr(member(held, "mask"), "shape", None) == given["tau"].shape
    if masked:
        given["tau"] = np.where(as_numbers("mask", member(held, "mask")), given["tau"], -1)
    arrays = [_links("a", gain, batched, timed)]
    arrays += [_links(name, array, batched) for name, array in given.items()]
    if len({array.shape[:1] + array.shape[2:] for array in arrays}) > 1 or 0 in arrays[0].shape[:4]:
        shapes = [list(array.shape) for array in (gain, *given.values())]
        raise ValueError(f"a, tau and the angles must agree in their links and paths, not {shapes}")

    uplink = _is_uplink(source, *arrays[0].shape[2:4])
    if not uplink and axes > 2:
        arrays = [array.swapaxes(2, 3) for array in arrays]
    batches, times, stations, users, count = arrays[0].shape
    station = check_integer("base_station", source.options.base_station or 0, 0, stations - 1)
    # Batches and time steps are samples, if there are several.
    shape = (batches * times,) * (batches * times > 1) + (users, count)
    gain, delay, *angles = (a[:, :, station].reshape(shape) for a in np.broadcast_arrays(*arrays))
    live = delay >= 0  # padding has a delay of −1, or NaN
    from_zero = (delay > 0).any() and ((delay == 0).any(-1) == live.any(-1)).all()
    saved = isinstance(held, Mapping) and not masked
    carrier = _carrier(source, held, timed and not batched, saved and bool(batched or from_zero))
    name = f"{'receiver' if uplink else 'transmitter'} {station}"
    gain = np.where(live, gain, 0)
    return assemble(
        source, Rays(gain, delay, angles, "rad", [*range(users)], name, uplink, carrier)
    )


def _complex(value: Any, delay_axes: int) -> NDArray[Any]:
    """`a`, which Sionna 1 and later give as a pair of real and imaginary parts."""
    if isinstance(value, tuple | list):
        value = [as_numbers("a", part) for part in value]
    gain = as_numbers("a", value)
    paired = not np.iscomplexobj(gain) and gain.ndim > delay_axes and len(gain) == 2
    return gain[0] + 1j * gain[1] if paired and gain.ndim != 5 else gain


def _links(name: str, array: NDArray[Any], batched: bool, timed: bool = False) -> NDArray[Any]:
    """As `[batch, time, rx, tx, path]`. The links of `[user, path]` lie along tx."""
    own = array if batched else array[None]
    if own.ndim - timed not in (3, 4, 6):
        raise ValueError(
            f"{name} must be in Sionna's shape or [user, path], not {list(array.shape)}"
        )
    own = np.moveaxis(own, -1, 1) if timed else own[:, None]
    if own.ndim < 7:
        return own if own.ndim == 5 else own[:, :, None]
    if own.shape[3] * own.shape[5] != 1:
        raise ValueError("it was traced with arrays; use one antenna and polarisation at each end")
    return own[:, :, :, 0, :, 0]


def _is_uplink(source: Source, receivers: int, transmitters: int) -> bool:
    """Sionna does not say who is a base station. Users usually outnumber stations."""
    options = source.options
    if options.link or receivers <= transmitters:
        return options.link != "downlink"
    if transmitters == 1 and options.base_station:
        return True
    uplink = transmitters > 1
    if uplink or np.size(options.users) < 2:
        source.doubt(
            f"it has {transmitters} transmitter{'s' * uplink} and {receivers} receivers, and is "
            f"read as {'an uplink' if uplink else 'a downlink'}; give "
            f"{option('link', 'downlink')} if the users are the receivers, or uplink"
        )
    return uplink


def _carrier(source: Source, held: Any, from_cir: bool, either: bool) -> Carrier:
    """A `Paths` object's `a` lacks the carrier, and that of `cir()` holds it.

    Since Sionna 1 only the latter has a time axis. In 0.19, or once squeezed, it may be `either`.
    """
    state, reason = "missing", "as in a Paths object, though not in what cir() returns"
    if from_cir:
        state, reason = "included", "the shapes are those of cir()"
    places = (("frequency",), ("_frequency",), ("_scene", "frequency"))
    own = next(filter(None, (scalar(member(held, *place)) for place in places)), None)
    if (source.options.carrier or state) == "missing" and own is source.options.frequency is None:
        raise ValueError(
            f"frequency is needed for the carrier phase; give {option('frequency')}, or "
            f"{option('carrier', 'included')} if a holds it"
        )
    doubtful = either and not from_cir
    return Carrier(state, reason, sure=False, warn=doubtful, frequency=own, phase=_rounded_phase)


def _rounded_phase(frequency: float, delay: NDArray[Any]) -> NDArray[Any]:
    """exp(−j2πfτ), rounded as Sionna rounds it.

    Sionna wraps the phase in float32. Over thousands of cycles that moves it by up to 0.02 rad, so
    an exact phase would miss Sionna's own channel by about 1%.
    """
    turn = np.float32(2 * np.pi)
    phase = -turn * np.float32(frequency) * delay.astype(np.float32)
    return np.exp(1j * (phase - turn * np.floor(phase / turn)).astype(np.float64))
