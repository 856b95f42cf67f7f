"""Long tables of channels by port, with one row for each entry: text, Excel or Parquet."""

from dataclasses import replace

import numpy as np

from fastorch.io.interpret import units
from fastorch.io.interpret.columns import header_names, read_table
from fastorch.io.interpret.places import (
    ENDS,
    HERTZ,
    LENGTHS,
    in_hertz,
    pick_frequency,
    position_names,
)
from fastorch.io.interpret.port_entries import KEYS, assemble
from fastorch.io.interpret.port_names import SPELLINGS, gain_names
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Labelled, Source

NAME, TITLE = "channels", "a table of channels by port"
OPTIONS = ("sheet", "index", "phase_unit", "gain_unit", "length_unit", "frequency")

_PORTS = {*ENDS.values(), *(f"{prefix}x{unit}" for prefix in ENDS for unit in LENGTHS)}


def recognises(source: Source) -> bool:
    return any(SPELLINGS.get(name) in _PORTS for name in header_names(source, SPELLINGS.get))


def read(source: Source) -> Labelled:
    table = read_table(source, SPELLINGS.get)
    cells = table.cells
    if source.options.index == "sample" and "" in cells:
        cells.setdefault("sample", cells[""])
    if not _PORTS & set(cells):
        table.one_of(("port",), ("x",))
    gains = gain_names(cells)
    positions = [name for prefix in ENDS for name in position_names(cells, prefix)]
    sweep = [name for name in HERTZ if name in cells][:1]
    table.use(*KEYS, *gains, *positions, *sweep)
    source.report_unused(of_paths=False)  # now, since an ignored column may explain a doubled entry
    values = table.numbers([*gains, *positions, *sweep])

    hertz = in_hertz(sweep[0], values[sweep[0]]) if sweep else np.zeros(0)
    frequency = pick_frequency(hertz, source.options.frequency)
    if sweep:
        rows = np.flatnonzero(hertz == frequency)
        values = {name: column[rows] for name, column in values.items()}
        cells = {name: [column[row] for row in rows] for name, column in cells.items()}
        table = replace(table, lines=[table.lines[row] for row in rows], cells=cells)

    remedy = "only the columns sample, user, antenna, port, positions and frequency tell rows apart"
    if "" in cells and "sample" not in cells:
        remedy += f"; if the unnamed index is the sample, give {option('index', 'sample')}"
    return assemble(
        source,
        units.port_gains(source, {name: values[name] for name in gains}),
        {name: table.labels(name) for name in KEYS if name in cells},
        values,
        frequency,
        lambda row: f"row {table.lines[row]}",
        remedy,
    )
