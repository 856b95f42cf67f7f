"""Converting a file's positions of ports to wavelengths, and choosing one of its frequencies."""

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
"""The unit suffixes that the name of a position may have."""
HERTZ = {
    "frequency": 1.0,
    "frequency_hz": 1.0,
    "frequency_khz": 1e3,
    "frequency_mhz": 1e6,
    "frequency_ghz": 1e9,
}
_SPEED_OF_LIGHT = 299_792_458.0


def position_names(names: Container[str], prefix: str) -> list[str]:
    """Return the names of one end's x and y coordinates, as far as they are among `names`."""
    x, y = ([n for unit in LENGTHS if (n := prefix + axis + unit) in names] for axis in "xy")
    if len(x) > 1 or len(y) > 1:
        raise ValueError(f"keep only one of {' or '.join(x if len(x) > 1 else y)}")
    if y and not x:
        raise ValueError(f"it has {y[0]} but no {prefix}x; name the position on a line {prefix}x")
    return x + y


def in_hertz(name: str, values: NDArray[Any]) -> NDArray[Any]:
    """Convert frequencies to Hz by the unit in their `name`. Refuses them if all are too low."""
    hertz = values * HERTZ[name]
    if not hertz.max() >= LEAST_HZ:
        raise ValueError(
            f"{name} reaches only {hertz.max():g} Hz; name it for its unit, as frequency_ghz or "
            "frequency_mhz, and give the carrier and not an offset from it"
        )
    return hertz


def pick_frequency(hertz: ArrayLike, asked: Any) -> float | None:
    """Return the file's frequency that is `asked` for, or its only one; None if it states none."""
    asked, sweep = None if asked is None else check_frequency(asked), np.unique(hertz)
    if not sweep.size:
        return None
    if sweep.size == 1:
        available = f"it is for {sweep[0]:.12g} Hz"
    else:
        available = f"it has {sweep.size} frequencies, from {sweep[0]:.12g} to {sweep[-1]:.12g} Hz"
    if asked is None and sweep.size > 1:
        raise ValueError(f"{available}; choose one with {option('frequency')}")
    nearest = float(sweep[np.abs(sweep - (asked or 0)).argmin()])
    tolerance = min(1e-6 * nearest, 0.01 * np.diff(sweep).min(initial=np.inf))
    if asked is not None and abs(nearest - asked) > tolerance:
        hint = f"; the nearest is {nearest:.12g}" * (sweep.size > 1)
        raise ValueError(f"{option('frequency')} is {asked:.12g}, but {available}{hint}")
    return nearest


def likely_unit(points: NDArray[Any], has_frequency: bool = False) -> str | None:
    """Return "m" or "mm" if positions `[N, 1 or 2]` look like those and not like wavelengths.

    Only metric lengths need a frequency, so the test is more sensitive if there is one.
    """
    span = np.ptp(points, axis=0).max()
    if span == 0:
        return None
    step = np.median(np.concatenate([np.diff(np.unique(coordinate)) for coordinate in points.T]))
    if span < 0.2 or (step < 0.02 and (span < 0.5 or has_frequency)):
        return "m"
    return "mm" if step >= (1 if has_frequency else 2) and len(points) >= 8 else None


def in_wavelengths(source: Source, values: Values, file_frequency: float | None) -> Values:
    """Return `x`, `y`, `bs_x` and `bs_y` in wavelengths, as far as `values` has them.

    `file_frequency` is the frequency in Hz that the file states, if any.
    """
    given, frequency, places = (
        source.options.length_unit,
        file_frequency or source.options.frequency,
        {},
    )
    needed = file_frequency is not None
    for prefix, port in ENDS.items():
        names = position_names(values, prefix)
        if not names:
            continue
        stated = [name.removeprefix(prefix)[2:] for name in names]
        if not given and any(stated) and not all(stated):
            raise ValueError(f"only one of {' and '.join(names)} has a unit; name both for theirs")
        for axis, name, stated_unit in zip("xy", names, stated, strict=False):
            unit = given or stated_unit or "wavelengths"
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
                places[prefix + axis] = values[name] * (METRES[unit] * frequency / _SPEED_OF_LIGHT)
                source.assume(
                    f"{name} is in {unit}, at a wavelength of {_SPEED_OF_LIGHT / frequency:.6g} m"
                )
        points = np.stack([values[name] for name in names], -1)
        distinct, counts = np.unique(points, axis=0, return_counts=True)
        if len(distinct) < len(points):
            at = ", ".join(map("{} = {:g}".format, names, distinct[counts.argmax()]))
            raise ValueError(f"{counts.max()} {port}s have the same position, {at}")
        if not (given or any(stated)) and (likely := likely_unit(points, frequency is not None)):
            source.warn(
                f"{names[0]} runs from {points[:, 0].min():.4g} to {points[:, 0].max():.4g} and is "
                f"read in wavelengths, but looks like {'milli' * (likely == 'mm')}metres; give "
                f"{option('length_unit', likely)} and a frequency, or wavelengths"
            )
    if given and not places:
        raise ValueError(f"{option('length_unit')} does not apply, since it has no positions")
    if frequency and not needed:
        source.warn(
            f"{option('frequency')} has no effect, as it has no sweep and no lengths in metres; if "
            f"its positions are in metres, give {option('length_unit', 'm')}"
        )
    return places
