"""Altair WinProp's rays, NAME Rays.str. Each prediction point is a user, and each time a sample."""

import math
import re

import numpy as np

from fastorch.io.interpret import rays
from fastorch.io.interpret.carrier import Carrier
from fastorch.io.reading.source import Labelled, Source
from fastorch.io.text import content_lines, decode, numbers_of

NAME, TITLE = "winprop", "WinProp's rays"
OPTIONS = tuple(name for name in rays.RAY_OPTIONS if name not in ("angle_unit", "delay_unit"))

_SPEED_OF_LIGHT = 299_792_458.0
_DBW = {"dbw": 0, "dbm": -30}
_WATTS = {"w": 1, "watt": 1, "mw": 1e-3, "kw": 1e3}
_MARK = re.compile(rb"^(LL_EDGE|ANTENNA_PATTERN) ", re.M)
Settings = dict[str, list[str]]
PointPaths = dict[tuple[float, int], list[list[float]]]
"""The paths at each time and user. A path has its delay in ns, field strength in dBµV/m and phase,
then its zenith and azimuth at each end."""


def recognises(source: Source) -> bool:
    if not source.file or source.variables is not None:
        return False
    return source.name.lower().endswith(".str") or bool(_MARK.search(source.data[:2048]))


def read(source: Source) -> Labelled:
    if source.options.base_station and source.options.link != "uplink":
        raise ValueError("it holds one transmitter, so base_station has no other to choose")
    # Its comments name materials in any code page.
    data = source.data if 0 in source.data[:4] else re.sub(rb"(?m)^\*[^\r\n]*", b"", source.data)
    lines = content_lines(decode(source.label, data, code_page_ok=True))
    settings, points = _parse([line for line in lines if not line[1].startswith("*")])
    times, count = sorted({time for time, _ in points}), 1 + max(user for _, user in points)
    links = [np.reshape(points.get((t, u), []), (-1, 7)).T for t in times for u in range(count)]
    values = rays.stack_links(links)
    shape = (7, *[len(times)] * (len(times) > 1), count, values.shape[-1])
    nanoseconds, field, phase, *angles = values.reshape(shape)

    hertz, transmit_dbw = _number(settings, "FREQUENCY") * 1e6, _power_dbw(settings)
    if hertz <= 0:
        raise ValueError("FREQUENCY must be above 0")
    # In free space the field is √(30 P) / d, and the gain λ / (4π d).
    decibels = (
        field
        - 120
        - transmit_dbw
        + 20 * math.log10(_SPEED_OF_LIGHT / hertz / (4 * math.pi * math.sqrt(30)))
    )
    source.assume(f"gains are field strengths, at a transmit power of {transmit_dbw + 30:g} dBm")
    source.assume("each prediction point is a user, counted from 0, and each time step a sample")
    if (pattern := " ".join(settings.get("ANTENNA_PATTERN", ["ISO"]))).upper() != "ISO":
        source.assume(f"the gains hold the transmitter's pattern, {pattern}")
    # The dominant path model, which knows no phases, writes zeros.
    has_phases = np.nan_to_num(phase).any() or np.isnan(phase).all()
    lack = "WinProp wrote no phases for these rays"
    gain = rays.traced_gains(source, decibels, phase if has_phases else None, lack)
    carrier = Carrier("conjugate", "as WinProp writes them", frequency=hertz)
    traced = rays.Rays(
        gain, nanoseconds * 1e-9, angles, "rad", [*range(count)], "the transmitter", False, carrier
    )
    return rays.assemble_transmitter(source, traced)


def _parse(lines: list[tuple[int, str]]) -> tuple[Settings, PointPaths]:
    """Return the header's settings, and the paths of each prediction point."""
    settings: Settings = {}
    points: PointPaths = {}
    users: dict[tuple[str, ...], int] = {}
    time, paths, layout = 0.0, None, None
    for number, line in lines:
        key, *words = line.replace('"', " ").split() or [""]
        if key == "PATH" and paths is not None:
            layout = layout or _layout(settings)
            paths.append(_path(number, words, *layout))
        elif key in ("POINT", "POINT_PLANE"):
            place = time, users.setdefault(tuple(words), len(users))
            if place in points:
                raise ValueError(f"line {number}: this point appears twice in one time step")
            paths = points[place] = []
        elif key == "NEW_TIME_STEP" and len(words) == 1:
            time, paths = numbers_of(number, words[0])[0], None
        elif points or key == "PATH":
            raise ValueError(f"line {number}: {line[:60]!r} is not a point of WinProp, or its path")
        else:
            settings[key] = words
    if not points:
        raise ValueError("it has no POINT or POINT_PLANE of WinProp's rays; is it complete?")
    return settings, points


def _layout(settings: Settings) -> tuple[list[int | None], int, int]:
    """Work out the layout of a path's line from the header's switches.

    The result is the columns to read, the number of fixed values, and the number per interaction.
    """

    def on(key: str) -> bool:
        return settings.get(key, [""])[:1] in (["YES"], ["1"])

    if not on("ANGLES"):
        raise ValueError(
            "WinProp wrote no angles for these rays; turn on their output, and run again"
        )
    phase = 4 + 2 * on("POINT_PATH_ID")
    at = phase + on("PHASE")
    per_interaction = 3 + sum(map(on, ("INTERACTION_TYPE", "OBJECT_ID", "MATERIAL_ID")))
    columns = [0, 1, phase if on("PHASE") else None, at + 1, at, at + 3, at + 2]
    return columns, at + 4 + on("DOPPLER_SHIFT"), per_interaction


def _path(
    number: int, words: list[str], columns: list[int | None], per_path: int, per_interaction: int
) -> list[float]:
    if len(words) < per_path or (len(words) - per_path) % per_interaction:
        raise ValueError(
            f"line {number}: a path has {len(words)} values, but the header's switches ask for "
            f"{per_path}, and {per_interaction} for each interaction; is it complete?"
        )
    chosen = ["0" if column is None else words[column] for column in columns]
    if "," in (text := " ".join(chosen)):
        raise ValueError(f"line {number}: write its numbers with decimal points")
    return numbers_of(number, text)


def _number(settings: Settings, key: str) -> float:
    try:
        if math.isfinite(value := float(settings[key][0])):
            return value
    except (LookupError, ValueError):
        pass
    raise ValueError(f"its header lacks a number for {key}, which turns field strengths into gains")


def _power_dbw(settings: Settings) -> float:
    """Return the header's transmit power in dBW."""
    power, unit = _number(settings, "POWER"), "".join(settings["POWER"][1:2]).lower()
    if unit in _DBW:
        return power + _DBW[unit]
    if unit not in _WATTS or power <= 0:
        raise ValueError(f"POWER is {' '.join(settings['POWER'])}; it must be in dBm, or above 0 W")
    return 10 * math.log10(power) + 10 * math.log10(_WATTS[unit])
