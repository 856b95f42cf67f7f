"""Path tables, with one row for each path: text, Excel or Parquet."""

import numpy as np

from fastorch import limits
from fastorch.channels.paths import MOST_ANGLE, MOST_COSINE
from fastorch.errors import check_integer
from fastorch.io.interpret import path_names, vocabulary
from fastorch.io.interpret.axis_angles import in_model_units
from fastorch.io.interpret.columns import Table, header_names
from fastorch.io.interpret.path_rows import gather, read_rows
from fastorch.io.interpret.phases import require_draw
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Labelled, Source
from fastorch.io.store.channels import COSINES, paths_from_arrays

NAME, TITLE = "paths", "a path table"
OPTIONS = (
    *("sheet", "columns", "index", "angles", "draw_phases", "traced_power_dbm"),
    *("angle_unit", "phase_unit", "gain_unit", "delay_unit"),
)

_GAINS = (("gain_db", "phase_deg"), ("gain_db", "phase_rad"), ("gain_re", "gain_im"))
_ANGLES = ("aoa_deg", "aod_deg", "aoa_rad", "aod_rad")
_DIRECTIONS = ("aoa", "aod", "arrival", "departure")
_OR_PORTS = "; a table of channels by port needs port or x instead"
_LIMITS = {
    **dict.fromkeys(COSINES, (MOST_COSINE, "direction cosines lie in [-1, 1]")),
    **dict.fromkeys(_ANGLES[:2], (360, "an angle in degrees lies within ±360")),
    **dict.fromkeys(
        _ANGLES[2:],
        (
            MOST_ANGLE,
            f"that looks like degrees; name the column _deg, or give {option('angle_unit', 'deg')}",
        ),
    ),
}


def recognises(source: Source) -> bool:
    """Whether the header names directions, which a table of channels by port lacks."""
    header = header_names(source, path_names.canonical_name)
    return any(name.startswith(_DIRECTIONS) for name in (*header, *path_names.translated(header)))


def read(source: Source) -> Labelled:
    table, spellings = read_rows(source)
    unit_given = source.options.angle_unit is not None
    ranges = {name: limit for name, limit in _LIMITS.items() if name in COSINES or not unit_given}
    rows = gather(table, "user", _choose_columns(source, table, spellings), ranges)
    check_integer("the number of users", len(rows.users), 1, limits.USERS)
    values = dict(rows.values)
    if COSINES[0] in values:
        for end in ("arrival", "departure"):
            values[end] = np.stack([values.pop(f"{end}_x"), values.pop(f"{end}_y")], -1)
    columns = in_model_units(source, spellings, values, rows.used)
    paths = paths_from_arrays(source.label, {name: rows.padded(c) for name, c in columns.items()})
    return Labelled(paths, rows.samples, rows.users)


def _choose_columns(source: Source, table: Table, spellings: vocabulary.Spellings) -> list[str]:
    """The numeric columns to read."""
    one_of = table.one_of
    one_of(("user",))
    if COSINES[0] in spellings:
        wanted = list(one_of(COSINES))
    else:
        unit_given = source.options.angle_unit or source.options.angles == "cosine"
        wanted = []
        for end in ("aoa", "aod"):
            hint = f"; or give {option('angle_unit')}" * (end in spellings)
            hint += _OR_PORTS * (not recognises(source))
            choices = (f"{end}_deg",), (f"{end}_rad",)
            wanted += one_of(*choices, otherwise=(end,) if unit_given else (), hint=hint)
    gain = one_of(*_GAINS, otherwise=tuple(vocabulary.gain_names(spellings)))
    if len(gain) == 1 and gain != ("gain",):
        require_draw(source, "a column is missing: it has no phase_deg or phase_rad")
    return [*wanted, *gain, *vocabulary.first(spellings, "delay")]
