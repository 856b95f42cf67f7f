"""Long tables of channels by port, with one row for each entry: text, Excel or Parquet."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastorch.io.interpret import port_names, sweeps, units
from fastorch.io.interpret.columns import Table, header_names, read_table
from fastorch.io.interpret.port_entries import assemble
from fastorch.io.interpret.port_names import ENDS, KEYS, canonical_name
from fastorch.io.interpret.vocabulary import quantity, stem
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Labelled, Source

NAME, TITLE = "channels", "a table of channels by port"
OPTIONS = (
    *("sheet", "columns", "index", "frequency", "subcarrier", "traced_power_dbm"),
    *("phase_unit", "gain_unit", "length_unit"),
)

_PORTS = {*ENDS.values(), *(f"{prefix}x" for prefix in ENDS)}


def recognises(source: Source) -> bool:
    header = header_names(source, canonical_name)
    return any(
        quantity(canonical_name(name) or "") in _PORTS or port_names.names_the_channel(name)
        for name in header
    )


def read(source: Source) -> Labelled:
    table = read_table(source, canonical_name, port_names.translated)
    cells, spellings = table.cells, table.spellings
    if source.options.index == "sample" and "" in cells:
        cells.setdefault("sample", cells[""])
    positions = [name for prefix in ENDS for name in port_names.position_names(spellings, prefix)]
    if not _PORTS & set(map(quantity, spellings)):
        table.one_of(("port",), ("x",), example="x_mm")
    gains = port_names.gain_names(spellings, f"the header has {', '.join(table.file_columns)}")
    others = [n for n in spellings if quantity(n) in (*sweeps.QUANTITIES, "wavelength")]
    # A setting in words, such as "28 GHz", is a note, and an offset means nothing by itself.
    others = [n for n in others if stem(n) == "frequency" or not cells[n][0][-1:].isalpha()]
    if not port_names.named(others, "carrier_frequency"):
        others = [n for n in others if quantity(n) != "frequency_offset" or n in source.stated]
    table.use(*gains, keys=(*KEYS, "subcarrier", *positions, *others))
    values = table.numbers([*gains, *positions, *others])
    gain = units.port_gains(source, {name: values.pop(name) for name in gains}, spellings)
    source.report_unused(of_paths=False)  # now, since an ignored column may explain a doubled entry

    rows, frequency = _rows(source, table, sweeps.frequencies(source, values, spellings))
    if len(rows) < len(table.lines):
        values = {name: column[rows] for name, column in values.items()}
        cells = {name: [column[row] for row in rows] for name, column in cells.items()}
        table = replace(table, lines=[table.lines[row] for row in rows], cells=cells)

    remedy = (
        "only the columns sample, user, antenna, port, positions, frequency and subcarrier tell "
        f"rows apart, and {option('columns')} gives another column one of those names"
    )
    if "" in cells and "sample" not in cells:
        remedy += f"; if the unnamed index is the sample, give {option('index', 'sample')}"
    return assemble(
        source,
        gain[rows],
        {name: table.labels(name) for name in KEYS if name in cells},
        values,
        frequency,
        lambda row: f"row {table.lines[row]}",
        remedy,
    )


def _rows(source: Source, table: Table, hertz: Any) -> tuple[Any, float | None]:
    """Return the rows of the chosen frequency or subcarrier, and the frequency if it is stated."""
    labels, index = table.labels("subcarrier")
    if len(labels) > 1 and (source.options.subcarrier is not None or len(np.unique(hertz)) < 2):
        chosen = sweeps.pick_index(source, len(labels))
        source.assume(f"the file calls that subcarrier {labels[chosen]}", shown=True)
        rows = np.flatnonzero(np.array(index) == chosen)
        listed = hertz[rows] if hertz.size else hertz
        frequency = sweeps.pick_frequency(listed, source.options.frequency)
    else:
        rows, frequency = np.arange(len(index)), sweeps.pick_point(source, hertz)
    return rows[hertz[rows] == frequency] if hertz.size else rows, frequency
