"""Rays that people export themselves, with an azimuth and a vertical angle at each end."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastorch.channels.paths import MOST_ANGLE
from fastorch.io.interpret import path_names as names
from fastorch.io.interpret import units
from fastorch.io.interpret.carrier import FEW_PATHS, Carrier
from fastorch.io.interpret.rays import RAY_OPTIONS, Rays, assemble
from fastorch.io.reading.options import LEAST_HZ, option
from fastorch.io.reading.source import Labelled, Source

OPTIONS = (
    *(name for name in RAY_OPTIONS if name != "base_station"),
    *("phase_unit", "gain_unit", "traced_power_dbm"),
)
_ON_A_LINE = ("axis", "broadside", "cosine")


def are_rays(source: Source, spelt: names.Spelt) -> bool:
    """With `angles` for a line, `aoa` and `aod` are the model's, whatever stands beside them."""
    return source.options.angles not in _ON_A_LINE and names.in_space(spelt)


def read_rays(
    source: Source,
    spelt: names.Spelt,
    values: units.Values,
    used: units.Mask,
    *,
    link: str | None,
    frequency: Any,
    lack: str,
    users: list[int],
    padded: Callable[[Any], Any] = np.asarray,
) -> Labelled:
    """`padded` makes `[..., user, path]` of the `values`, which lie under our names.

    `link` is the direction that the file shows, if any; `frequency` whatever it has of that name;
    and `lack` what to say if it has no phases.
    """
    gain = units.path_gains(source, values, used, lack)
    delay = units.delays(source, values, gain != 0, about="")
    wanted = names.angle_names(spelt)
    angles, unit = _in_one_unit(source, {name: values[name] for name in wanted}, gain != 0)
    source.assume(f"the azimuths are {spelt[wanted[1]]} and {spelt[wanted[3]]}")
    rays = Rays(
        padded(gain),
        None if delay is None else padded(delay),
        [padded(angle) for angle in angles],
        unit,
        users,
        "the receiver" if (uplink := _is_uplink(source, spelt, link)) else "the transmitter",
        uplink,
        _carrier(source, spelt, frequency, delay is not None),
        verticals=[names.VERTICALS[names.stem(name)[:-1]] for name in wanted[::2]],
        any_gain=True,
    )
    return assemble(source, rays, seconds=True)


def _in_one_unit(source: Source, angles: units.Values, live: units.Mask) -> tuple[list[Any], str]:
    """Angles whose names state no unit share one: degrees, if any of them passes a turn."""
    stated = [name.partition("_")[2] for name in angles]
    bare = [angle[live] for angle, unit in zip(angles.values(), stated, strict=True) if not unit]
    usual = "deg" if np.abs(bare).max(initial=0) > MOST_ANGLE else "rad"
    own = [source.options.angle_unit or unit or usual for unit in stated]
    if len(set(own)) == 1:
        return list(angles.values()), own[0]
    return list(map(units.radians, angles.values(), own)), "rad"


def _is_uplink(source: Source, spelt: names.Spelt, shown: str | None) -> bool:
    """Beside the model's `gain` the users transmit. Tracers give a station's losses or powers."""
    if link := source.options.link or shown:
        return link == "uplink"
    uplink = not names.is_tracers(spelt)
    source.doubt(
        f"it does not say who transmits, and its paths are taken to arrive at "
        f"{'the base station' if uplink else 'the users'}; give "
        f"{option('link', 'downlink' if uplink else 'uplink')} if they leave from there, or "
        + ("uplink" if uplink else "downlink")
    )
    return uplink


def _carrier(source: Source, spelt: names.Spelt, frequency: Any, has_delays: bool) -> Carrier:
    hertz = None
    if frequency is not None:
        own = np.unique(frequency[np.isfinite(frequency) & (frequency != 0)].real)
        if len(own) > 1:
            raise ValueError(
                f"its paths are at {len(own)} frequencies, from {own[0]:g} to {own[-1]:g}; keep "
                "those of one"
            )
        hertz = float(own[0]) if len(own) and own[0] >= LEAST_HZ else None
    if not has_delays and source.options.carrier == "missing":
        raise ValueError("the carrier phase cannot be added, since it has no delays in seconds")
    if names.is_shift(spelt):
        reason = "a phase shift is taken as a lag, though programs use both signs"
        return Carrier("conjugate", reason, sure=False, doubted_below=math.inf, frequency=hertz)
    few = FEW_PATHS * (has_delays and names.is_tracers(spelt))  # ours is defined as holding it
    return Carrier("included", "as is usual", sure=False, doubted_below=few, frequency=hertz)
