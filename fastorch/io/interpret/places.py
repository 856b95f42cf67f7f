"""Ports' positions in wavelengths, from a user's own lengths and frequencies."""

from collections.abc import Container
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastorch.io.interpret.units import Values
from fastorch.io.reading.options import LEAST_HZ, check_frequency, option
from fastorch.io.reading.source import Source

ENDS = {"": "port", "bs_": "antenna"}
"""The prefix of each end's positions, and what a file calls one of its ports."""
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
LENGTHS = ("", "_wavelengths", *(f"_{unit}" for unit in METRES))
"""How the name of a position may end."""
HERTZ = {
    "frequency": 1.0,
    "frequency_hz": 1.0,
    "frequency_khz": 1e3,
    "frequency_mhz": 1e6,
    "frequency_ghz": 1e9,
}
_LIGHT = 299_792_458.0


def position_names(names: Container[str], prefix: str) -> list[str]:
    """The name of one end's x, and then of its y, as far as they are among `names`."""
    x, y = ([n for unit in LENGTHS if (n := prefix + axis + unit) in names] for axis in "xy")
    if len(x) > 1 or len(y) > 1:
        raise ValueError(f"keep only one of {' or '.join(x if len(x) > 1 else y)}")
    if y and not x:
        raise ValueError(f"it has {y[0]} but no {prefix}x; name the position on a line {prefix}x")
    return x + y


def in_hertz(name: str, values: NDArray[Any]) -> NDArray[Any]:
    hertz = values * HERTZ[name]
    if not hertz.max() >= LEAST_HZ:
        raise ValueError(
            f"{name} reaches only {hertz.max():g} Hz; name it for its unit, as frequency_ghz or "
            "frequency_mhz, and give the carrier and not an offset from it"
        )
    return hertz


def pick_frequency(hertz: ArrayLike, asked: Any) -> float | None:
    """The one of a file's frequencies to read, if it states any."""
    asked, sweep = None if asked is None else check_frequency(asked), np.unique(hertz)
    if not sweep.size:
        return None
    if sweep.size == 1:
        held = f"it is for {sweep[0]:.12g} Hz"
    else:
        held = f"it has {sweep.size} frequencies, from {sweep[0]:.12g} to {sweep[-1]:.12g} Hz"
    if asked is None and sweep.size > 1:
        raise ValueError(f"{held}; choose one with {option('frequency')}")
    nearest = float(sweep[np.abs(sweep - (asked or 0)).argmin()])
    rounding = min(1e-6 * nearest, 0.01 * np.diff(sweep).min(initial=np.inf))
    if asked is not None and abs(nearest - asked) > rounding:
        hint = f"; the nearest is {nearest:.12g}" * (sweep.size > 1)
        raise ValueError(f"{option('frequency')} is {asked:.12g}, but {held}{hint}")
    return nearest


def likely_unit(points: NDArray[Any], has_frequency: bool = False) -> str | None:
    """What `[N, 1 or 2]` positions look like, if not wavelengths.

    A frequency is needed only for lengths in metres, so beside one there is more cause for doubt.
    """
    span = np.ptp(points, axis=0).max()
    if span == 0:
        return None
    step = np.median(np.concatenate([np.diff(np.unique(own)) for own in points.T]))
    if span < 0.2 or (step < 0.02 and (span < 0.5 or has_frequency)):
        return "m"
    return "mm" if step >= (1 if has_frequency else 2) and len(points) >= 8 else None


def in_wavelengths(source: Source, values: Values, picked: float | None) -> Values:
    """`x`, `y`, `bs_x` and `bs_y`, from those of the `values` that are positions.

    `picked` is the file's own frequency, if it has one.
    """
    given, frequency, places = source.options.length_unit, picked or source.options.frequency, {}
    needed = picked is not None
    for prefix, port in ENDS.items():
        names = position_names(values, prefix)
        if not names:
            continue
        stated = [name.removeprefix(prefix)[2:] for name in names]
        if not given and any(stated) and not all(stated):
            raise ValueError(f"only one of {' and '.join(names)} has a unit; name both for theirs")
        for axis, name, own in zip("xy", names, stated, strict=False):
            unit = given or own or "wavelengths"
            if unit == "wavelengths":
                places[prefix + axis] = values[name]
                source.assume(f"{name} is in wavelengths")
            elif frequency is None:
                raise ValueError(
                    f"{name} is in {unit}, and the wavelength is not known; give "
                    f"{option('frequency')} in Hz"
                )
            else:
                needed = True
                places[prefix + axis] = values[name] * (METRES[unit] * frequency / _LIGHT)
                source.assume(f"{name} is in {unit}, at a wavelength of {_LIGHT / frequency:.6g} m")
        points = np.stack([values[name] for name in names], -1)
        distinct, counts = np.unique(points, axis=0, return_counts=True)
        if len(distinct) < len(points):
            at = ", ".join(map("{} = {:g}".format, names, distinct[counts.argmax()]))
            raise ValueError(f"{counts.max()} {port}s have the same position, {at}")
        if not (given or any(stated)) and (likely := likely_unit(points, frequency is not None)):
            source.doubt(
                f"{names[0]} runs from {points[:, 0].min():.4g} to {points[:, 0].max():.4g} and is "
                f"read in wavelengths, but looks like {'milli' * (likely == 'mm')}metres; give "
                f"{option('length_unit', likely)} and a frequency, or wavelengths"
            )
    if given and not places:
        raise ValueError(f"{option('length_unit')} does not apply, since it has no positions")
    if frequency and not needed:
        source.doubt(
            f"{option('frequency')} has no effect, as it has no sweep and no lengths in metres; if "
            f"its positions are in metres, give {option('length_unit', 'm')}"
        )
    return places
