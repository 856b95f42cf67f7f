"""DeepMIMO 3: a scenario's folder, or one of its files, such as BS1_UE_0-1024.mat."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from fastorch.io.containers.cells import is_cell, numeric, scalar
from fastorch.io.interpret import rays, units
from fastorch.io.interpret.carrier import Carrier
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Labelled, Source, member

NAME, TITLE = "deepmimo", "a DeepMIMO 3 scenario"
OPTIONS = (*rays.RAY_OPTIONS, "traced_power_dbm", "variable")

_FILE = re.compile(r"BS(\d+)_UE_(\d+)-(\d+)\.mat")
_ROWS = [2, 0, 1, 6, 5, 4, 3]
"""The rows of `p` with dBm, phase and delay, then zenith and azimuth at departure and arrival."""


def _channels(source: Source) -> dict[str, Any]:
    """Return the field `p` of `channels`, or with dual polarisation of `channels_VV` and so on."""
    fields = {name: member(value, "p") for name, value in (source.variables or {}).items()}
    return {name: p for name, p in fields.items() if name.startswith("channels") and p is not None}


def recognises(source: Source) -> bool:
    return any(source.folder.glob("BS*_UE_*.mat")) if source.folder else bool(_channels(source))


def read(source: Source) -> Labelled:
    if re.fullmatch(r"BS\d+_BS\.mat", source.name):
        raise ValueError("it holds links between stations, and no users; name the folder instead")
    station, parts = _parts(source)
    names: list[int] = []
    links = []
    for first, part in parts:
        part_links = _links(part, source.options.variable)
        channels = _channels(part)
        source.skip(*channels.values())  # the user chose one polarisation, so do not warn
        source.use(channels[source.options.variable or next(iter(channels))])
        if part is not source:
            source.report_unused(True, part.variables)
        names += range(first, first + len(part_links))
        links += part_links
    power, phase, delay, *angles = rays.stack_links(links)
    folder = source.folder or Path(source.origin).parent
    params = next((Source(f).variables for f in sorted(folder.glob("*params.mat"))), None)
    stated_power = scalar(member(params, "transmit_power"))
    lack = "is not beside it" if params is None else "has no number transmit_power"
    transmit_dbm = units.traced_power(source, stated_power, f"params.mat {lack}")
    frequency = scalar(member(params, "carrier_freq"))
    carrier = Carrier("included", "it was traced by Wireless InSite", frequency=frequency)
    gain = rays.from_decibels(power - transmit_dbm, np.deg2rad(phase))
    return rays.assemble_transmitter(
        source, rays.Rays(gain, delay, angles, "deg", names, station, False, carrier)
    )


def _parts(source: Source) -> tuple[str, list[tuple[int, Source]]]:
    """Return the station's description, and `(first user, file)` for each file of wanted users."""
    names = [file.name for file in source.folder.iterdir()] if source.folder else [source.name]
    matches = filter(None, map(_FILE.fullmatch, names))
    files = sorted((int(m[1]), int(m[2]), int(m[3]), m[0]) for m in matches)
    if not files and source.file:
        return "the transmitter", [(0, source)]
    stations = sorted({file[0] for file in files})
    uplink = source.options.link == "uplink"
    number = None if uplink else source.options.base_station
    if not number and len(stations) == 1:
        number = stations[0]
    if uplink and len(stations) > 1:
        raise ValueError(
            f"in an uplink the transmitter is the one user, but it has {len(stations)} "
            f"transmitters; name one's file in place of the folder, such as {files[0][3]}"
        )
    if number not in stations:
        raise ValueError(
            f"choose a station by the number in its files' names with {option('base_station')}, "
            f"from {', '.join(map(str, stations)) or 'none'}"
        )
    files = [file for file in files if file[0] == number]
    if source.options.users is not None and not uplink:
        wanted = rays.as_numbers("users", source.options.users)
        files = [f for f in files if ((f[1] <= wanted) & (wanted < f[2])).any()] or files[:1]
    parts = [(f[1], Source(source.folder / f[3]) if source.folder else source) for f in files]
    return f"the transmitter, BS{number}", parts


def _links(part: Source, variable: str | None) -> list[rays.Floats]:
    """Return `[7, path]` for each user in one file."""
    channels = _channels(part)
    name = variable or next(iter(channels), "")
    if name not in channels or (variable is None and len(channels) > 1):
        raise ValueError(
            f"{part.name} holds {', '.join(channels) or 'no channels'}; choose with "
            f"{option('variable')}"
        )
    cells = channels[name]
    links = [numeric("p", p) for p in (cells.flat if is_cell(cells) else [cells])]
    if any(p.size and (p.ndim != 2 or len(p) < 7 or np.iscomplexobj(p)) for p in links):
        raise ValueError(f"{part.name}: each user's p must be real and [8, path]")
    return [p[_ROWS] if p.size else np.zeros((7, 0)) for p in links]
