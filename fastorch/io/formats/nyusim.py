"""NYUSIM's DirPDPInfo, as text or .mat. Each simulation run is a user."""

import math
import re
from pathlib import Path

import numpy as np

from fastorch.io.containers.cells import numeric, scalar
from fastorch.io.interpret import rays, units
from fastorch.io.interpret.carrier import Carrier
from fastorch.io.reading.source import Labelled, Source
from fastorch.io.text import content_lines, numbers_of

NAME, TITLE = "nyusim", "NYUSIM's DirPDPInfo"
OPTIONS = (
    *(name for name in rays.RAY_OPTIONS if name not in ("angle_unit", "delay_unit")),
    "traced_power_dbm",
)

_HEADER = re.compile(r"Run Number.{1,8}T.R Separation", re.I)
_COLUMNS = 9
"""How many columns are read: run, distance, delay in ns, power in dBm and phase, then azimuth and
elevation at departure and at arrival."""
_KNOWN_COLUMNS = 11
"""The number of columns with the path loss and the delay spread, which follow from the others."""


def recognises(source: Source) -> bool:
    if source.folder:
        return any(source.folder.glob("DirPDPInfo.*"))
    named = source.name.startswith("DirPDPInfo") and source.text
    return bool(named or source.scope_with("dirpdpinfo") or _HEADER.search(source.text[:1024]))


def read(source: Source) -> Labelled:
    folder = source.folder or Path(source.origin).parent
    # The .mat file sorts first, and is not rounded as the text is.
    file = (
        Source(min(folder.glob("DirPDPInfo.*"), default=folder / "DirPDPInfo.mat"))
        if source.folder
        else source
    )
    rows = _rows(source, file)
    if rows.ndim != 2 or rows.shape[1] < _COLUMNS or not len(rows) or np.iscomplexobj(rows):
        raise ValueError(f"DirPDPInfo must have a row of {_COLUMNS} or more numbers for each path")
    # A path below the receiver's threshold keeps its run and distance, and the rest is NaN.
    dropped = np.isnan(rows[:, 3])
    if not np.isfinite(rows[~dropped, :_COLUMNS]).all() or (rows[:, 0] % 1).any():
        raise ValueError(
            "DirPDPInfo must hold a whole number for each run, and finite numbers for each path "
            "that has a power"
        )
    if dropped.any():
        source.assume(f"{dropped.sum()} rows have no power, and are paths below the threshold")
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    runs, starts = np.unique(rows[:, 0], return_index=True)
    values = rays.stack_links(
        [run_rows.T for run_rows in np.split(rows[:, 2:_COLUMNS], starts[1:])]
    )
    nanoseconds, power, phase, aod_azimuth, aod_elevation, aoa_azimuth, aoa_elevation = values

    params_file = folder / "BasicParameters.mat"
    params = Source(params_file).scope_with("txpower") if params_file.exists() else {}
    lack = "has no number TXPower" if params_file.exists() else "is not beside it"
    stated_power = scalar(params.get("txpower"))
    power = power - units.traced_power(source, stated_power, f"{params_file.name} {lack}")
    gigahertz = scalar(params.get("frequency"))
    carrier = Carrier("included", "as NYUSIM writes them", frequency=gigahertz and gigahertz * 1e9)
    source.assume("each run is a user, and elevations count from the horizon")
    source.assume("elevation turns a path's phase too, although NYUSIM's own lines ignore it")
    traced = rays.Rays(
        rays.from_decibels(power, phase),
        nanoseconds * 1e-9,
        [aod_elevation, aod_azimuth, aoa_elevation, aoa_azimuth],
        "deg",
        [int(run) for run in runs],
        "the transmitter",
        False,
        carrier,
        verticals=("elevation", "elevation"),
    )
    return rays.assemble_transmitter(source, traced)


def _rows(source: Source, file: Source) -> rays.Floats:
    """Return the table `[path, column]`, from a .mat or a text file."""
    if file.variables is not None:
        source.use(value := file.scope_with("dirpdpinfo").get("dirpdpinfo", []))
        if file is not source:
            source.report_unused(True, file.variables)
        table = numeric("DirPDPInfo", value)
        if table.ndim == 2 and table.shape[1] > _KNOWN_COLUMNS:
            source.warn(f"ignoring the columns of DirPDPInfo after the {_KNOWN_COLUMNS}th")
        return table
    lines = content_lines(file.text)
    header = next((index for index, line in enumerate(lines[:20]) if _HEADER.search(line[1])), -1)
    rows, widths = [], set()
    for number, line in lines[header + 1 :]:
        if "," in line and "." not in line:
            raise ValueError(f"line {number}: write its numbers with decimal points")
        words = re.findall(r'[^\s,;"]+', line)
        widths.add(len(words))
        if len(words) < _COLUMNS or len(widths) > 1:
            raise ValueError(f"line {number}: a row is cut, or unlike the first; is it complete?")
        if words[3].lower() == "nan":
            rows.append(numbers_of(number, words[0])[:1] + [math.nan] * (_COLUMNS - 1))
        else:
            rows.append(numbers_of(number, " ".join(words[:_COLUMNS])))  # words may follow them
    return np.array(rows)
