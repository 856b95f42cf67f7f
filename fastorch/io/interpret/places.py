"""Converting a file's positions of ports to wavelengths."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.io.interpret.port_names import ENDS, METRES, named, position_names
from fastorch.io.interpret.units import Values
from fastorch.io.reading.options import check_frequency, option
from fastorch.io.reading.source import Source

_SPEED_OF_LIGHT = 299_792_458.0


def _step(points: NDArray[Any]) -> float:
    """Return the usual distance between neighbouring coordinates, of which there must be two."""
    return float(np.median(np.concatenate([np.diff(np.unique(axis)) for axis in points.T])))


def likely_unit(points: NDArray[Any], has_frequency: bool = False) -> str | None:
    """Return "m" or "mm" if positions `[N, 1 or 2]` look like those and not like wavelengths.

    Only metric lengths need a frequency, so the test is more sensitive if there is one.
    """
    span = np.ptp(points, axis=0).max()
    if span == 0:
        return None
    step = _step(points)
    if span < 0.2 or (step < 0.02 and (span < 0.5 or has_frequency)):
        return "m"
    return "mm" if step >= (1 if has_frequency else 2) and len(points) >= 8 else None


def in_wavelengths(source: Source, values: Values, file_frequency: float | None) -> Values:
    """Return `x`, `y`, `bs_x` and `bs_y` in wavelengths, as far as `values` has them.

    `file_frequency` is the frequency in Hz that the file states, if any. Without a frequency, a
    wavelength among the `values` serves.
    """
    given, asked = source.options.length_unit, source.options.frequency
    frequency = file_frequency or (None if asked is None else check_frequency(asked))
    places, explained = {}, file_frequency is not None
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
                source.assume(f"{name} is in wavelengths", shown=True)
            else:
                explained, hertz = True, _frequency(source, values, frequency, name, unit)
                places[prefix + axis] = values[name] * (METRES[unit] * hertz / _SPEED_OF_LIGHT)
                source.assume(
                    f"{name} is in {unit}, at a wavelength of {_SPEED_OF_LIGHT / hertz:.6g} m",
                    shown=axis == "x" or (not given and stated_unit != stated[0]),
                )
        points = np.stack([values[name] for name in names], -1)
        distinct, counts = np.unique(points, axis=0, return_counts=True)
        if len(distinct) < len(points):
            at = ", ".join(map("{} = {:g}".format, names, distinct[counts.argmax()]))
            raise ValueError(f"{counts.max()} {port}s have the same position, {at}")
        if not (given or any(stated)):
            _warn_of_unit(source, names[0], points, values, file_frequency)
    if given and not places:
        raise ValueError(f"{option('length_unit')} does not apply, since it has no positions")
    if frequency and not explained and source.options.subcarrier is None:
        source.warn(
            f"{option('frequency')} has no effect, as it has no sweep and no lengths in metres; if "
            f"its positions are in metres, give {option('length_unit', 'm')}"
        )
    return places


def _wavelength(values: Values) -> tuple[float, str] | None:
    """Return the one wavelength that the file states, and the unit in its name, if any."""
    for name in named(values, "wavelength"):
        if np.ptp(values[name]) or values[name][0] <= 0:
            raise ValueError(
                "its wavelength must be one positive number; if that name means something else, "
                'give columns={"wavelength": ""} (--columns wavelength=)'
            )
        return float(values[name][0]), name.partition("_")[2]
    return None


def _frequency(source: Source, values: Values, hertz: float | None, name: str, unit: str) -> float:
    """Return the frequency that turns the position `name` from its `unit` into wavelengths."""
    length, stated = _wavelength(values) or (0.0, "")
    if hertz is None:
        # A bare wavelength beside millimetres could be in either unit.
        if not length or (stated or unit) not in (METRES if stated else ("m",)):
            raise ValueError(
                f"{name} is in {unit}, and the wavelength is not known; give "
                f"{option('frequency')} in Hz"
            )
        return _SPEED_OF_LIGHT / (length * METRES[stated or unit])
    # The wavelength of a carrier differs a little from that of a point of its sweep.
    ratios = [length * METRES.get(u, 1) * hertz / _SPEED_OF_LIGHT for u in (stated, stated or unit)]
    if length and all(abs(ratio - 1) > 0.1 for ratio in ratios):
        source.warn(f"its wavelength of {length:g} does not fit {hertz:g} Hz, and is ignored")
    return hertz


def _warn_of_unit(
    source: Source, name: str, points: NDArray[Any], values: Values, hertz: float | None
) -> None:
    """Warn if positions without a unit, which are read in wavelengths, may be in another."""
    if len(points) < 2:
        return
    length, _ = _wavelength(values) or (1.0, "")
    likely = likely_unit(points, bool(hertz or source.options.frequency))
    if likely:
        doubt = f"looks like {'milli' * (likely == 'mm')}metres"
    elif length != 1:
        doubt = f"may be in metres, as the file has a wavelength (lambda) of {length:g}"
    elif hertz and _step(points) * hertz <= 1.01 * _SPEED_OF_LIGHT:
        doubt = "may be in metres, which would put its ports within a wavelength of each other"
    else:
        return
    needs = " and a frequency" * (not hertz and length == 1)
    source.warn(
        f"{name} runs from {points[:, 0].min():.4g} to {points[:, 0].max():.4g} and is read in "
        f"wavelengths, but {doubt}; give {option('length_unit', likely or 'm')}{needs}, or "
        "wavelengths"
    )
