"""Sionna RT's paths, from 0.19 on: the object, or its arrays, with or without `cir()`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.errors import check_integer
from fastorch.io.containers.cells import scalar, unread
from fastorch.io.interpret import path_names, units, vocabulary
from fastorch.io.interpret.carrier import Carrier
from fastorch.io.interpret.path_arrays import as_mask
from fastorch.io.interpret.phases import without_phases
from fastorch.io.interpret.rays import RAY_OPTIONS, Rays, as_numbers, assemble
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Labelled, Source, member

NAME, TITLE = "sionna", "Sionna RT paths"
OPTIONS = (*RAY_OPTIONS, "variable", "columns", "phase_unit")

_FIELDS = ("a", "tau", "theta_t", "phi_t", "theta_r", "phi_r")


def recognises(source: Source) -> bool:
    found = source.scope_with("theta_t") or source.scope_with("a", "tau")
    return bool(found) and ("h" not in found or "tau" in found)  # H may lie beside its angles


def read(source: Source) -> Labelled:
    container = source.origin
    if source.file:
        container = source.scope_with("theta_t") or source.scope_with("a", "tau")
    elif isinstance(container, tuple | list) and len(container) == 2:
        container = {"a": container[0], "tau": container[1]}
    named = {name: member(container, name) for name in _FIELDS} | {"a": _gain(source, container)}
    spellings = path_names.translated(map(str, container)) if type(container) is dict else {}
    spellings |= {"phase": "a_phase"} if member(container, "a_phase") is not None else {}
    source.use(*named.values())
    if missing := [name for name, value in named.items() if value is None]:
        hint = (
            "; cir() returns no angles, so add those of the Paths object beside its a and tau"
            if missing == list(_FIELDS[2:])
            else ", so it does not hold Sionna paths"
        )
        if isinstance(container, Mapping) and missing != list(_FIELDS[2:]):
            hint += (
                f"; it holds {', '.join(map(str, container))}; say which to read, as in "
                f"{option('columns', {missing[0]: 'NAME'})}, or Sigma=NAME for a "
                "path-response matrix"
            )
        raise ValueError(f"it lacks {', '.join(missing)}{hint}")
    given = {name: as_numbers(name, named[name]) for name in _FIELDS[1:]}
    axes = given["tau"].ndim
    gain, paired = _complex(named["a"], axes)
    gain = _with_phase(source, gain, container, spellings)
    batched = axes in (4, 6)
    timed = gain.ndim == 6 + batched
    masked = False
    for name in ("mask", "valid"):
        mask = member(container, name)
        live = None if mask is None else as_mask(source, name, mask, given["tau"].shape)
        if live is not None:
            given["tau"], masked = np.where(live, given["tau"], -1), masked or name == "mask"
        elif mask is not None:
            source.report_unused(True, {name: unread()})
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
    if np.nan_to_num(gain[invalid := (delay < 0) & (delay != -1)]).any():
        raise ValueError(
            f"a path's tau is {delay[invalid].min():.3g}; only padding's is negative, at -1"
        )
    if np.nan_to_num(gain[np.isnan(delay)]).any():
        raise ValueError("a path's tau is NaN, but its a is not zero; for padding, make a zero too")
    from_zero = (delay > 0).any() and ((delay == 0).any(-1) == live.any(-1)).all()
    # Arrays saved from a `Paths` object have its mask, or `a` as a pair and absolute delays.
    from_paths_object = (masked and batched) or (paired and not from_zero)
    ambiguous = isinstance(container, Mapping) and not from_paths_object
    carrier = _carrier(source, container, spellings, timed and not batched, ambiguous)
    name = f"{'receiver' if uplink else 'transmitter'} {station}"
    gain = np.where(live, gain, 0)
    return assemble(
        source, Rays(gain, delay, angles, "rad", [*range(users)], name, uplink, carrier)
    )


def _gain(source: Source, container: Any) -> Any:
    """Return `a`, or what users save in its place: its two parts joined, or its magnitude."""

    def first(*names: str) -> Any:
        return next(
            (value for name in names if (value := member(container, name)) is not None), None
        )

    gain, imaginary = first("a", "a_real", "a_re", "a_abs", "a_mag"), first("a_imag", "a_im")
    if gain is None or imaginary is None:
        return gain
    parts = as_numbers("a_real", gain), as_numbers("a_imag", imaginary)
    if np.iscomplexobj(parts[0]):
        return gain
    if parts[0].shape != parts[1].shape:
        raise ValueError("the real and imaginary parts of a differ in shape")
    source.use(gain, imaginary)
    return parts[0] + 1j * parts[1]


def _complex(value: Any, delay_axes: int) -> tuple[NDArray[Any], bool]:
    """Return `a` as one array, and whether it was Sionna 1's pair of real and imaginary parts."""
    if isinstance(value, tuple | list):
        value = [as_numbers("a", part) for part in value]
    gain = as_numbers("a", value)
    paired = not np.iscomplexobj(gain) and gain.ndim > delay_axes and len(gain) == 2
    return (gain[0] + 1j * gain[1], True) if paired and gain.ndim != 5 else (gain, False)


def _with_phase(
    source: Source, gain: NDArray[Any], container: Any, spellings: vocabulary.Spellings
) -> NDArray[Any]:
    """Return complex gains. A real `a` is a magnitude, with or without a phase array beside it."""
    if np.iscomplexobj(gain):
        source.use(gain)
        other = (
            as_numbers("gain", container[spellings["gain"]]) if "gain" in spellings else gain[:0]
        )
        if other.shape == gain.shape and np.allclose(abs(other), abs(gain), 1e-4, 0, True):
            # A `gain` of the same magnitude is `a` with the carrier phase.
            source.skip(container[spellings["gain"]] if other.size else None)
        return gain
    for name in vocabulary.first(spellings, "phase"):
        source.use(value := member(container, spellings[name]))
        phase = as_numbers(spellings[name], value)
        if phase.squeeze().shape != gain.squeeze().shape or np.iscomplexobj(phase):
            raise ValueError(
                f"a is real, so {spellings[name]} must hold a real phase for each entry"
            )
        if (gain < 0).any():
            raise ValueError(
                "a is real and has a phase, so it must be a magnitude, but is negative"
            )
        live = np.nan_to_num(gain) != 0
        radians = units.phases(source, {name: phase.reshape(gain.shape)}, live)
        return gain * np.exp(1j * np.where(live, radians, 0))
    return without_phases(source, gain, "a is real, and it has no phase or imaginary part")


def _links(name: str, array: NDArray[Any], batched: bool, timed: bool = False) -> NDArray[Any]:
    """Reshape to `[batch, time, rx, tx, path]`. The users of `[user, path]` go on the tx axis."""
    links = array if batched else array[None]
    if links.ndim - timed not in (3, 4, 6):
        raise ValueError(
            f"{name} must be in Sionna's shape or [user, path], not {list(array.shape)}"
        )
    links = np.moveaxis(links, -1, 1) if timed else links[:, None]
    if links.ndim < 7:
        return links if links.ndim == 5 else links[:, :, None]
    if links.shape[3] * links.shape[5] != 1:
        raise ValueError("it was traced with arrays; use one antenna and polarisation at each end")
    return links[:, :, :, 0, :, 0]


def _is_uplink(source: Source, receivers: int, transmitters: int) -> bool:
    """Whether the users transmit. Sionna does not say, but users usually outnumber stations."""
    options = source.options
    if options.link or receivers <= transmitters:
        return options.link != "downlink"
    if transmitters == 1 and options.base_station:
        return True
    uplink = transmitters > 1
    if uplink or np.size(options.users) < 2:
        source.warn(
            f"it has {transmitters} transmitter{'s' * uplink} and {receivers} receivers, and is "
            f"read as {'an uplink' if uplink else 'a downlink'}; give "
            f"{option('link', 'downlink')} if the users are the receivers, or uplink"
        )
    return uplink


def _carrier(
    source: Source, container: Any, spellings: vocabulary.Spellings, from_cir: bool, ambiguous: bool
) -> Carrier:
    """Decide whether `a` includes the carrier phase: that of `cir()` does, and of `Paths` does not.

    Since Sionna 1, only `cir()` has a time axis. In 0.19, or once squeezed, `a` is `ambiguous`.
    """
    state, reason = "missing", "as in a Paths object, though not in what cir() returns"
    if from_cir:
        state, reason = "included", "the shapes are those of cir()"
    lookups = ((spellings.get("frequency", "frequency"),), ("_frequency",), ("_scene", "frequency"))
    stated = next(filter(None, (scalar(member(container, *keys)) for keys in lookups)), None)
    if (
        (source.options.carrier or state) == "missing"
        and stated is source.options.frequency is None
        and not source.drew_phases
    ):
        raise ValueError(
            f"frequency is needed for the carrier phase; give {option('frequency')}, or "
            f"{option('carrier', 'included')} if a holds it"
        )
    warn_below = math.inf if ambiguous and not from_cir else 0
    return Carrier(
        state, reason, certain=False, warn_below=warn_below, frequency=stated, phase=_rounded_phase
    )


def _rounded_phase(frequency: float, delay: NDArray[Any]) -> NDArray[Any]:
    """exp(−j2πfτ), rounded as Sionna rounds it.

    Sionna wraps the phase in float32. Over thousands of cycles that moves it by up to 0.02 rad, so
    an exact phase would miss Sionna's own channel by about 1%.
    """
    turn = np.float32(2 * np.pi)
    phase = -turn * np.float32(frequency) * delay.astype(np.float32)
    return np.exp(1j * (phase - turn * np.floor(phase / turn)).astype(np.float64))
