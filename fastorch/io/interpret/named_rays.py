"""Rays that users export themselves, with an azimuth and a vertical angle at each end."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastorch.channels.paths import MOST_ANGLE
from fastorch.io.interpret import path_names, units, vocabulary
from fastorch.io.interpret.carrier import FEW_PATHS, Carrier
from fastorch.io.interpret.rays import RAY_OPTIONS, Rays, assemble
from fastorch.io.reading.options import LEAST_HZ, option
from fastorch.io.reading.source import Labelled, Source

OPTIONS = (
    *(name for name in RAY_OPTIONS if name != "base_station"),
    *("phase_unit", "gain_unit", "traced_power_dbm"),
)
_ON_A_LINE = ("axis", "broadside", "cosine")


def are_rays(source: Source, spellings: vocabulary.Spellings) -> bool:
    """Whether the names are those of rays in space, rather than of angles from an array's axis.

    If the `angles` option names a convention for a linear array, they never are.
    """
    return source.options.angles not in _ON_A_LINE and path_names.in_space(spellings)


def read_rays(
    source: Source,
    spellings: vocabulary.Spellings,
    values: units.Values,
    used: units.Mask,
    *,
    link: str | None,
    frequency: Any,
    lack: str,
    users: list[int],
    padded: Callable[[Any], Any] = np.asarray,
) -> Labelled:
    """Turn `values`, which have canonical names, into paths.

    `padded` lays one of the values out as `[..., user, path]`. `link` is the direction that the
    file shows, if any, and `frequency` its array of that name. `lack` is the error message for a
    file without phases.
    """
    gain = units.path_gains(source, values, used, lack)
    delay = units.delays(source, values, gain != 0, about="")
    wanted = path_names.angle_names(spellings)
    angles, unit = _in_one_unit(source, {name: values[name] for name in wanted}, gain != 0)
    source.assume(f"the azimuths are {spellings[wanted[1]]} and {spellings[wanted[3]]}")
    rays = Rays(
        padded(gain),
        None if delay is None else padded(delay),
        [padded(angle) for angle in angles],
        unit,
        users,
        "the receiver" if (uplink := _is_uplink(source, spellings, link)) else "the transmitter",
        uplink,
        _carrier(source, spellings, frequency, delay is not None),
        verticals=[path_names.VERTICALS[vocabulary.stem(name)[:-1]] for name in wanted[::2]],
        any_gain=True,
    )
    return assemble(source, rays, seconds=True)


def _in_one_unit(source: Source, angles: units.Values, live: units.Mask) -> tuple[list[Any], str]:
    """Return the angles in one unit, and that unit.

    Angles whose names state no unit are all degrees if any exceeds 2π, and otherwise radians.
    """
    stated = [name.partition("_")[2] for name in angles]
    unitless = [
        angle[live] for angle, unit in zip(angles.values(), stated, strict=True) if not unit
    ]
    usual = "deg" if np.abs(unitless).max(initial=0) > MOST_ANGLE else "rad"
    chosen = [source.options.angle_unit or unit or usual for unit in stated]
    if len(set(chosen)) == 1:
        return list(angles.values()), chosen[0]
    return list(map(units.radians, angles.values(), chosen)), "rad"


def _is_uplink(source: Source, spellings: vocabulary.Spellings, stated: str | None) -> bool:
    """Whether the users transmit. If nothing says so, guess from the gain's name and warn.

    The model's `gain` is for an uplink, while ray tracers give a base station's losses or powers.
    """
    if link := source.options.link or stated:
        return link == "uplink"
    uplink = not path_names.has_tracer_gain(spellings)
    source.warn(
        f"it does not say who transmits, and its paths are taken to arrive at "
        f"{'the base station' if uplink else 'the users'}; give "
        f"{option('link', 'downlink' if uplink else 'uplink')} if they leave from there, or "
        + ("uplink" if uplink else "downlink")
    )
    return uplink


def _carrier(
    source: Source, spellings: vocabulary.Spellings, frequency: Any, has_delays: bool
) -> Carrier:
    hertz = None
    if frequency is not None:
        distinct = np.unique(frequency[np.isfinite(frequency) & (frequency != 0)].real)
        if len(distinct) > 1:
            raise ValueError(
                f"its paths are at {len(distinct)} frequencies, from {distinct[0]:g} to "
                f"{distinct[-1]:g}; keep those of one"
            )
        hertz = float(distinct[0]) if len(distinct) and distinct[0] >= LEAST_HZ else None
    if not has_delays and source.options.carrier == "missing":
        raise ValueError("the carrier phase cannot be added, since it has no delays in seconds")
    if vocabulary.is_shift(spellings):
        reason = "a phase shift is taken as a lag, though programs use both signs"
        return Carrier("conjugate", reason, certain=False, warn_below=math.inf, frequency=hertz)
    # The model's `gain` includes the carrier phase by definition, so it needs no warning.
    warn_below = FEW_PATHS * (has_delays and path_names.has_tracer_gain(spellings))
    return Carrier("included", "as is usual", certain=False, warn_below=warn_below, frequency=hertz)
