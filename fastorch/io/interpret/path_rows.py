"""Grouping the rows of a path table by sample and user, whatever form their directions have."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.io.interpret import path_names, port_names, units, vocabulary
from fastorch.io.interpret.columns import Table, read_table
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Source

_BOOLEANS = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}


@dataclass(frozen=True)
class PathRows:
    """The numeric columns of a path table, with one entry for each row, and their labels."""

    values: units.Values
    used: units.Mask
    """False where a mask rules the row out."""
    samples: list[str] | None
    users: list[str]
    padded: Callable[[NDArray[Any]], NDArray[Any]]
    """A function that lays a column out as `[sample, user, path]` or `[user, path]`, with zeros."""


def read_rows(source: Source) -> tuple[Table, vocabulary.Spellings]:
    """Return the table with canonical column names, and the file's spellings of those names."""
    table = read_table(source, path_names.canonical_name, _translated)
    return table, table.spellings


def _translated(names: Iterable[str]) -> vocabulary.Spellings:
    """Translate a header. `H_re` or `S21` is the gain if there is no other; `h` may be a height."""
    spellings = path_names.translated(names := list(names))
    if vocabulary.first(spellings, "gain"):
        return spellings
    parts = [name for name in names if port_names.names_the_channel(name) and name != "h"]
    return port_names.translated(parts) | spellings


def gather(
    table: Table, key: str, wanted: list[str], ranges: Mapping[str, tuple[float, str]]
) -> PathRows:
    """Parse the `wanted` columns, and group the rows by sample and by the users in column `key`.

    Samples and users are sorted by label, numbers by value, whatever the rows' order.
    """
    source, cells = table.source, table.cells
    used = _mask(table)
    # What a masked row holds need not be a number.
    kept = {
        name: [cell if live else "0" for cell, live in zip(cells[name], used, strict=True)]
        for name in ([] if used.all() else wanted)
    }
    values = replace(table, cells=cells | kept).numbers(wanted, ranges)
    users, user = table.labels(key)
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
    limits.check_bytes("its paths", 56 * math.prod(shape), "split the table")

    def padded(column: NDArray[Any]) -> NDArray[Any]:
        full = np.zeros(shape + column.shape[1:], column.dtype)
        full[sample, user, slots] = column
        return full if "sample" in cells else full[0]

    hint = "; a column that tells channels apart must be named sample, or be given as that with "
    hint = "" if "sample" in cells else hint + option("columns")
    table.use("mask", *wanted, keys=("sample", key), hint=hint)
    source.use(*values.values())
    return PathRows(values, used, samples if "sample" in cells else None, users, padded)


def _mask(table: Table) -> units.Mask:
    if "mask" not in table.cells:
        return np.ones(len(table.lines), bool)
    name = table.spellings["mask"]
    for line, cell in zip(table.lines, table.cells["mask"], strict=True):
        if cell.casefold() not in _BOOLEANS:
            raise ValueError(f"row {line}: {name} is {cell!r}; it must be 1 or 0, or true or false")
    table.source.assume(f"rows whose {name} is false are no paths")
    return np.array([_BOOLEANS[cell.casefold()] for cell in table.cells["mask"]])


def _index_is_sample(source: Source, index: list[str], user: list[int]) -> bool:
    """Whether an unnamed index is the sample, which stays constant over runs of rows."""
    if source.options.index:
        return source.options.index == "sample"
    if "" in index:
        source.warn("ignoring its first column, which has gaps and no name; is it the sample?")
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
    source.warn(
        "its unnamed index repeats, and is ignored, so all rows are one sample; if tables were "
        f"joined, add a sample column; or give {option('index', 'sample')}, or row"
    )
    return False
