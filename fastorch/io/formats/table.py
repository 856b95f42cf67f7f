"""Path tables, with one row a path: text, Excel or Parquet."""

import itertools
import math
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.channels.paths import MOST_ANGLE, MOST_COSINE
from fastorch.errors import check_integer
from fastorch.io import units
from fastorch.io.columns import Table, header_names, read_table
from fastorch.io.options import option
from fastorch.io.paths import COSINES, paths_from_arrays
from fastorch.io.reading import Labelled, Source

NAME, TITLE = "paths", "a path table"
OPTIONS = ("sheet", "index", "angles", "angle_unit", "phase_unit", "gain_unit", "delay_unit")

_GAINS = (("gain_db", "phase_deg"), ("gain_db", "phase_rad"), ("gain_re", "gain_im"))
_PHASES = ("phase_deg", "phase_rad", "phase")
_ANGLES = ("aoa_deg", "aod_deg", "aoa_rad", "aod_rad")
_KNOWN = {
    name: name for name in ("sample", "user", "gain", *COSINES, *_ANGLES, *itertools.chain(*_GAINS))
}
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
    """By its directions, which a table of channels by port lacks."""
    return any(name.startswith(_DIRECTIONS) for name in header_names(source, _KNOWN))


def read(source: Source) -> Labelled:
    """Samples and users are sorted by label, numbers by value, whatever the rows' order."""
    table = read_table(source, _KNOWN)
    lines, cells = table.lines, table.cells
    told = source.options.angle_unit is not None
    ranges = {name: own for name, own in _LIMITS.items() if name in COSINES or not told}
    values = table.numbers(_choose_columns(source, table), ranges)
    if COSINES[0] in values:
        for end in ("arrival", "departure"):
            values[end] = np.stack([values.pop(f"{end}_x"), values.pop(f"{end}_y")], -1)
    users, user = table.labels("user")
    if "sample" not in cells and "" in cells and _index_is_sample(source, cells[""], user):
        source.assume("the unnamed index is the sample")
        cells["sample"] = cells[""]
    samples, sample = table.labels("sample")

    seen: Counter[tuple[int, int]] = Counter()
    slots = []
    for link in zip(sample, user, strict=True):
        slots.append(seen[link])
        seen[link] += 1
    shape = (len(samples), len(users), max(seen.values()))
    check_integer("the number of users", shape[1], 1, limits.USERS)
    limits.check_bytes("its paths", 56 * math.prod(shape), "split the table")

    def padded(column: NDArray[Any]) -> NDArray[Any]:
        full = np.zeros(shape + column.shape[1:], column.dtype)
        full[sample, user, slots] = column
        return full if "sample" in cells else full[0]

    columns = units.in_model_units(source, values, np.ones(len(lines), bool))
    paths = paths_from_arrays(source.label, {name: padded(c) for name, c in columns.items()})
    return Labelled(paths, samples if "sample" in cells else None, users)


def _choose_columns(source: Source, table: Table) -> list[str]:
    """The numeric columns to read."""

    names, one_of = list(table.cells), table.one_of
    one_of(("user",))
    if COSINES[0] in names:
        wanted = list(one_of(COSINES))
    else:
        told = source.options.angle_unit or source.options.angles == "cosine"
        wanted = []
        for end in ("aoa", "aod"):
            hint = f"; or give {option('angle_unit')}" * (end in names)
            hint += _OR_PORTS * (not recognises(source))
            choices = (f"{end}_deg",), (f"{end}_rad",)
            wanted += one_of(*choices, otherwise=(end,) if told else (), hint=hint)
    phase = [name for name in _PHASES if name in names][:1]
    wanted += one_of(
        *_GAINS, otherwise=("gain_db", "phase") if "gain" not in names else ("gain", *phase)
    )
    wanted += [name for name in units.DELAYS if name in names][:1]
    if unused := table.others("sample", "user", *wanted):
        hint = (
            "" if "sample" in names else "; a column that tells channels apart must be named sample"
        )
        source.doubt(f"ignoring the columns {', '.join(unused)}{hint}")
    return wanted


def _index_is_sample(source: Source, index: list[str], user: list[int]) -> bool:
    """An index tells samples apart if it stays put over runs of rows, and not if it counts rows."""
    if source.options.index:
        return source.options.index == "sample"
    if "" in index:
        source.doubt("ignoring its first column, which has gaps and no name; is it the sample?")
        return False
    pairs = list(zip(index, user, strict=True))
    if len(set(index)) in (1, len(index)) or len(set(pairs)) == len(set(index)) == len(set(user)):
        return False  # it tells nothing apart, or every row, or only the users
    if len(set(index)) == len(list(itertools.groupby(index))):
        return True
    if len(set(pairs)) == len(pairs):
        return False  # it counts each user's rows
    if len(set(pairs)) == len(list(itertools.groupby(pairs))):
        return True  # the rows are sorted by user first
    source.doubt(
        "its unnamed index repeats, and is ignored, so all rows are one sample; if tables were "
        f"joined, add a sample column; or give {option('index', 'sample')}, or row"
    )
    return False
