"""Paths whose directions are given as the model defines them: axis angles or direction cosines."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.channels.paths import MOST_ANGLE, MOST_COSINE
from fastorch.io.interpret.units import (
    WORDS,
    Mask,
    Values,
    delays,
    looks_like_radians,
    named,
    path_gains,
    radians,
    warn_of_shift,
)
from fastorch.io.interpret.vocabulary import Spellings
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Source


def in_model_units(source: Source, spellings: Spellings, values: Values, used: Mask) -> Values:
    """Convert to the arrays that `paths_from_arrays` takes. Entries not `used` get a zero gain."""
    gain = path_gains(source, values, used)
    warn_of_shift(source, spellings)
    live = gain != 0
    if "arrival" in values:
        source.assume("directions are cosines along the arrays' two axes", shown=True)
        ends = {name: values[name] for name in ("arrival", "departure")}
        for name, cosines in ends.items():
            if 1.02 < (length := np.linalg.norm(cosines[live], axis=-1).max(initial=0)) < 1.42:
                source.warn(
                    f"the two cosines of {name} have a length of up to {length:.3g}, and those of "
                    "a direction at most 1; are they along axes at right angles?"
                )
    else:
        ends = dict(zip(("aoa", "aod"), _line_angles(source, values, live), strict=True))
    delay = delays(source, values, live)
    return {"gain": gain, **ends} | ({} if delay is None else {"delay": delay})


def _line_angles(source: Source, values: Values, live: Mask) -> list[NDArray[Any]]:
    """Return the angles of arrival and departure, in radians from the array's axis."""
    kind, given = source.options.angles, source.options.angle_unit
    names, stated = zip(*(named(values, stem) for stem in ("aoa", "aod")), strict=True)
    ends = [values[name] for name in names]
    both = np.concatenate([end[live] for end in ends])
    largest = np.abs(both).max(initial=0)
    if kind in ("zenith", "elevation"):
        raise ValueError(f"angles={kind!r} is for Sigma; choose from axis, broadside, cosine")
    if kind == "cosine":
        if largest > MOST_COSINE:
            raise ValueError(f"the angles reach {largest:.4g}, so they are not cosines")
        source.assume("aoa and aod are cosines of the angle from the array's axis", shown=True)
        return [np.arccos(np.clip(end, -1, 1)) for end in ends]
    units = [given or unit or ("deg" if largest > 2 * MOST_ANGLE else "rad") for unit in stated]
    for name, end, unit in zip(names, ends, units, strict=True):
        magnitude = np.abs(end[live]).max(initial=0)
        if magnitude > (360 if unit == "deg" else MOST_ANGLE):
            hint = f"; for degrees give {option('angle_unit', 'deg')}" * (unit == "rad")
            raise ValueError(
                f"{name} reaches {magnitude:.4g}, more than a turn in {WORDS[unit]}{hint}"
            )
    in_degrees = [end[live] for end, unit in zip(ends, units, strict=True) if unit == "deg"]
    suspicious = not given and any(
        map(looks_like_radians, [*in_degrees, *[both] * (len(in_degrees) > 1)])
    )
    if suspicious:
        source.warn(
            "angles that are read in degrees stay below 6.3, and look like radians; give "
            f"{option('angle_unit', 'rad')}, or deg"
        )
    ends = [radians(end, unit) for end, unit in zip(ends, units, strict=True)]
    if kind is None and not suspicious:
        _warn_of_origin(source, np.concatenate([end[live] for end in ends]), not in_degrees)
    origin = "broadside" if kind == "broadside" else "the array's axis"
    source.assume(
        f"{names[0]} is in {WORDS[units[0]]} and {names[1]} in {WORDS[units[1]]}, from {origin}",
        shown=True,
    )
    if kind == "broadside":
        return [np.where(end < -math.pi, -1.5 * math.pi, math.pi / 2) - end for end in ends]
    return ends


def _warn_of_origin(source: Source, angles: NDArray[Any], may_be_cosines: bool) -> None:
    """Warn if the angles look like cosines or like angles from broadside.

    Angles from the axis lie in [0, π] or cover a whole turn, and so do not stay within ±π/2.
    """
    low, high = angles.min(initial=math.inf), np.abs(angles).max(initial=0)
    cosines = may_be_cosines and high <= 1 + 1e-9 and (low < 0 or len(np.unique(angles)) >= 12)
    if cosines or (low < 0 and high <= math.pi / 2 + 1e-5):
        looks = "cosines, or angles from broadside" if cosines else "angles from broadside"
        source.warn(
            f"the angles are read from the array's axis, but all lie within "
            f"±{'1' if cosines else '90°'} and look like {looks}; give "
            f"{option('angles', 'cosine' if cosines else 'broadside')}, or axis"
        )
