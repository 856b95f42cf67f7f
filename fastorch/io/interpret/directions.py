"""Converting a source's angles to zeniths and azimuths in radians, and checking their ranges."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.channels.paths import MOST_ANGLE
from fastorch.io.interpret import units
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Source

_ROUNDING = 0.01
"""The tolerance of the ranges, in degrees. π rounded to four decimals is more than 180°."""
_MANY_PATHS = 10
"""The number of paths among which some are expected to be level or point down at one end."""
_RANGES = {"zenith": (0, 180), "elevation": (-90, 90)}
_WORDS = {"zenith": "zeniths, from straight up", "elevation": "elevations, from the horizon"}


def in_radians(
    source: Source,
    angles: Sequence[NDArray[Any]],
    live: units.Mask,
    unit: str,
    verticals: Sequence[str],
) -> list[NDArray[Any]]:
    """Return the zenith and the azimuth at departure, and then at arrival, in radians.

    `angles` are in the same order, and `live` is false for padding. `unit` is the format's usual
    one. `verticals` says what each end's vertical angle is: `zenith`, `elevation`, or `either`.
    """
    live_angles = np.stack(angles)[:, live]
    unit = source.options.angle_unit or _unit(source, live_angles, unit)
    degrees = live_angles if unit == "deg" else np.rad2deg(live_angles)
    kinds = _kinds(source, degrees[::2], verticals)
    for end, kind, (vertical, azimuth) in zip(
        ("departure", "arrival"), kinds, (degrees[:2], degrees[2:]), strict=True
    ):
        if not _fits(vertical, kind):
            low, high = _RANGES[kind]
            raise ValueError(
                f"its {kind}s of {end} run from {vertical.min():.4g}° to {vertical.max():.4g}°, "
                f"but must lie between {low}° and {high}°; "
                f"{_likely_cause(degrees[::2], azimuth, kind)}"
            )
        if (largest := np.abs(azimuth).max(initial=0)) > 720:
            raise ValueError(
                f"its azimuths of {end} reach {largest:.4g}°, if they are in {units.WORDS[unit]} "
                f"like its {kind}s; save all angles in one unit"
            )
    described = " and ".join(dict.fromkeys(kinds))
    source.assume(
        f"angles are {described} and azimuth in {units.WORDS[unit]}, away from each device",
        shown=True,
    )
    angles, right_angle = list(angles), 90 if unit == "deg" else math.pi / 2
    for side, kind in enumerate(kinds):
        if kind == "elevation":
            angles[2 * side] = np.where(live, right_angle - angles[2 * side], 0)
    return [units.radians(angle, unit) for angle in angles]


def _fits(degrees: NDArray[Any], kind: str) -> bool:
    low, high = _RANGES[kind]
    return bool(((low - _ROUNDING <= degrees) & (degrees <= high + _ROUNDING)).all())


def _kinds(source: Source, degrees: NDArray[Any], verticals: Sequence[str]) -> list[str]:
    """Decide for each end whether its vertical angles are zeniths or elevations."""
    if given := source.options.angles:
        if given not in _RANGES:
            raise ValueError(f"angles={given!r} is not for rays; choose from {', '.join(_RANGES)}")
        return [given] * 2
    if (
        {*verticals} == {"zenith"}
        and degrees.shape[1] >= _MANY_PATHS
        and 0 <= degrees.min() <= degrees.max() < 89
    ):
        source.warn(
            f"no zenith passes {degrees.max():.3g}°, so every path points up at both ends; they "
            f"may be {_WORDS['elevation']}, or in radians; give {option('angles', 'elevation')}, "
            "or zenith"
        )
    ambiguous = degrees[[kind == "either" for kind in verticals]]
    guess = "elevation" if _fits(ambiguous, "elevation") or ambiguous.min() < 0 else "zenith"
    if ambiguous.size and guess == "elevation" and _fits(ambiguous, "zenith"):
        source.warn(
            f"its vertical angles lie between 0° and 90° and are read as {_WORDS['elevation']}, "
            f"but may be {_WORDS['zenith']}; give {option('angles', 'elevation')}, or zenith"
        )
    return [guess if kind == "either" else kind for kind in verticals]


def _likely_cause(verticals: NDArray[Any], azimuth: NDArray[Any], kind: str) -> str:
    other = "elevation" if kind == "zenith" else "zenith"
    if _fits(verticals, other):
        return f"if they are {_WORDS[other]}, give {option('angles', other)}"
    if _fits(azimuth, kind):
        return "its azimuths would fit, so the two seem to be swapped; exchange their names"
    return "check what they measure, and their unit"


def _unit(source: Source, angles: NDArray[Any], usual: str) -> str:
    """Return the `usual` unit, or the other one with a warning if the vertical angles rule it out.

    No zenith exceeds π radians, and not every path can leave both ends within 3° of straight up.
    """
    vertical = np.abs(angles[::2]).max(initial=0)
    if usual == "rad" and vertical > MOST_ANGLE:
        unit, evidence = "deg", f"a vertical angle reaches {vertical:.4g}"
    elif usual == "deg" and vertical < math.pi + 1e-5 and units.looks_like_radians(angles, 2):
        unit, evidence = "rad", "no vertical angle passes 3.2"
    else:
        if usual == "deg" and vertical > MOST_ANGLE and units.looks_like_radians(angles[1::2], 8):
            source.warn(
                "no azimuth passes 6.3, so those look like radians beside vertical angles in "
                f"degrees; save all in one unit, or give {option('angle_unit', 'deg')}"
            )
        return usual
    source.warn(
        f"{evidence}, so the angles are read in {units.WORDS[unit]}, and not in "
        f"{units.WORDS[usual]}; give {option('angle_unit', unit)}, or {usual}"
    )
    return unit
