"""Wireless InSite's propagation paths: one transmitter's NAME.paths.t001_01.r002.p2m."""

import re
from collections import deque

import numpy as np

from fastorch.io.interpret import rays, units
from fastorch.io.interpret.carrier import Carrier
from fastorch.io.interpret.phases import require_draw
from fastorch.io.reading.source import Labelled, Source
from fastorch.io.text import content_lines, numbers_of

NAME, TITLE = "insite", "Wireless InSite paths"
OPTIONS = (*rays.RAY_OPTIONS, "traced_power_dbm")

_FILES = "*.paths.*.p2m"
_ROUTE = re.compile(r"^[ \t]*Tx-[\w-]*Rx[ \t]*$", re.M)
_COLUMNS = [2, 3, 4, 7, 8, 5, 6]
"""The columns with dBm, phase and delay, then zenith and azimuth at departure and at arrival."""
_NO_PHASE = "this older layout has no phase column, and its delays are too coarse to rebuild it"


def recognises(source: Source) -> bool:
    if source.folder:
        return any(source.folder.glob(_FILES))
    return source.name.lower().endswith(".p2m") or bool(_ROUTE.search(source.text[:4096]))


def read(source: Source) -> Labelled:
    file = _file_in(source) if source.folder else source
    if source.file and source.options.base_station and source.options.link != "uplink":
        raise ValueError("it holds one transmitter, so base_station has no other to choose")
    if kind := re.search(r"\.(?!paths)(\w+)\.t\d+_\d+\.r\d+\.p2m$", file.name):
        raise ValueError(f"it is InSite's {kind[1]} output; name the .paths. file of the same run")
    links = _links(source, file.text)
    power, phase, delay, *angles = rays.stack_links(list(links.values()))
    transmit_dbm = units.traced_power(source, 0.0, "")  # no output file states it
    has_phases = not (np.isnan(phase) & ~np.isnan(power)).any()
    gain = rays.traced_gains(
        source, power - transmit_dbm, np.deg2rad(phase) if has_phases else None, _NO_PHASE
    )
    carrier = Carrier("included", "as InSite writes them")
    station = f"the transmitter of {file.name}"
    return rays.assemble_transmitter(
        source, rays.Rays(gain, delay, angles, "deg", list(links), station, False, carrier)
    )


def _file_in(source: Source) -> Source:
    assert source.folder
    files, number = sorted(source.folder.glob(_FILES)), source.options.base_station
    if len(files) == 1 and (not number or source.options.link == "uplink"):
        return Source(files[0])
    raise ValueError(
        "name one file of paths, not the folder; each is one transmitter's, to one set of "
        f"receivers ({', '.join(file.name for file in files[:8]) or 'it has none'})"
    )


def _links(source: Source, text: str) -> dict[int, rays.Floats]:
    """Parse the file into `[7, path]` for each receiver, by the receiver's number."""
    lines = deque(content_lines(text))

    def take(what: str, *counts: int) -> list[float]:
        if not lines:
            raise ValueError(f"it ends before {what}; is it complete?")
        number, line = lines.popleft()
        values = numbers_of(number, line)
        if counts == (9,) and len(values) == 8:
            require_draw(source, f"line {number}: {_NO_PHASE}")
            values.insert(3, np.nan)
        if len(values) not in counts or (len(values) < 3 and any(v % 1 or v < 0 for v in values)):
            raise ValueError(f"line {number}: {line[:60]!r} is not {what}; is it complete?")
        return values

    links = {}
    for _ in range(int(take("the number of receivers", 1)[0])):
        receiver, count = map(int, take("a receiver's number and its count of paths", 2))
        if receiver in links:
            raise ValueError(f"receiver {receiver} appears twice")
        if count:
            take("a receiver's summary", 3)
        paths = []
        for _ in range(count):
            paths.append(take("a path", 9))
            if not lines or not _ROUTE.fullmatch(route := lines.popleft()[1]):
                raise ValueError(
                    f"a path of receiver {receiver} lacks its Tx-Rx line; is it complete?"
                )
            for _ in route.split("-"):
                take("a point of the path", 3)
        links[receiver] = np.reshape(paths, (-1, 9)).T[_COLUMNS]
    if lines:
        raise ValueError(f"line {lines[0][0]}: more follows the {len(links)} receivers it declares")
    return links
