"""Path tables, with one row a path: text, Excel or Parquet."""

import itertools
import math
import re
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.channels.paths import MOST_ANGLE, MOST_COSINE
from fastorch.errors import check_choice, check_integer, warn
from fastorch.io import units
from fastorch.io.containers.delimited import find_header, has_decimal_commas, split
from fastorch.io.files import PathLike
from fastorch.io.options import option
from fastorch.io.paths import COSINES, FORMULA, paths_from_arrays
from fastorch.io.reading import Labelled, Source

NAME, TITLE = "paths", "a path table"
OPTIONS = ("sheet", "index", "angles", "angle_unit", "phase_unit", "gain_unit", "delay_unit")

_GAINS = (("gain_db", "phase_deg"), ("gain_db", "phase_rad"), ("gain_re", "gain_im"))
_PHASES = ("phase_deg", "phase_rad", "phase")
_ANGLES = ("aoa_deg", "aod_deg", "aoa_rad", "aod_rad")
_KNOWN = {"sample", "user", "gain", *COSINES, *_ANGLES, *itertools.chain(*_GAINS)}
_INDEXES = ("unnamed_0", "index_level_0")
"""What pandas calls an index without a name, once it has been read back or stored in Parquet."""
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
_UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}", re.ASCII)
_COMPLEX = re.compile(
    rf"[+-]?(?:{_UNSIGNED}(?:[+-](?:{_UNSIGNED})?)?)?j|{_NUMBER.pattern}", re.ASCII
)
_REAL_AS_COMPLEX = re.compile(r"\((.+)[+-]0(?:\.0*)?(?:e\+00)?j\)")
"""Beside one complex column, `savetxt` writes all of them so."""


def recognises(source: Source) -> bool:
    return bool(source.file) and source.variables is None


def read(source: Source) -> Labelled:
    """Samples and users are sorted by label, numbers by value, whatever the rows' order."""
    lines, cells, delimiter = _columns(source)
    wanted = _choose_columns(source, list(cells))
    comma = has_decimal_commas(
        lines, {n: cells[n] for n in wanted if n not in units.DELAYS}, delimiter
    )
    values = {name: _numbers(source, lines, name, cells[name], comma) for name in wanted}
    if COSINES[0] in values:
        for end in ("arrival", "departure"):
            values[end] = np.stack([values.pop(f"{end}_x"), values.pop(f"{end}_y")], -1)
    users, user = _labels(source.label, lines, "user", cells["user"])
    if "sample" not in cells and "" in cells and _index_is_sample(source, cells[""], user):
        source.assume("the unnamed index is the sample")
        cells["sample"] = cells[""]
    samples, sample = _labels(
        source.label, lines, "sample", cells.get("sample", ["0"] * len(lines))
    )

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


def _text(source: Source) -> str:
    """The table. This format is tried last, so it also says why nothing else fitted."""
    if source.folder:
        raise ValueError(
            "it is a folder, but not a scenario of DeepMIMO, InSite, NIST Q-D or NYUSIM"
        )
    if source.variables is not None:
        raise ValueError(
            "it lacks gain, aoa and aod, and any ray tracer's arrays; it holds "
            f"{', '.join(source.variables) or 'nothing'}"
        )
    sheets, chosen = source.sheets, source.options.sheet
    if chosen is not None:
        return (sheets or {})[check_choice("sheet", chosen, sheets or {})]
    if sheets is None:
        return source.text
    tables = [name for name, text in sheets.items() if find_header(text, _KNOWN)]
    if len(tables) > 1:
        raise ValueError(
            f"the sheets {', '.join(tables)} each hold paths; choose with "
            + option("sheet", tables[0])
        )
    return sheets[tables[0]] if tables else ""


def _columns(source: Source) -> tuple[list[int], dict[str, list[str]], str]:
    """The rows' numbers, each column's cells, and the delimiter. An unnamed index is under ""."""
    text = _text(source)
    if not (header := find_header(text, _KNOWN)):
        raise ValueError(
            "it has no header row; a path table needs the columns user, aoa_deg, aod_deg, "
            "and gain_db with phase_deg or gain_re with gain_im"
        )
    number, _, names = header
    if repeated := [name for name in _KNOWN if names.count(name) > 1]:
        raise ValueError(f"row {number + 1}: the column {repeated[0]} appears twice")
    rows, delimiter = split(text, *header)
    if not rows:
        raise ValueError("it has a header but no paths")
    cells: dict[str, list[str]] = {}
    for place, name in reversed(list(enumerate(names))):
        own = [row[place] for _, row in rows]
        if name != "gain" and own[0].startswith("("):
            own = [_REAL_AS_COMPLEX.sub(r"\1", cell) for cell in own]
        if name or (place == 0 and any(own)):
            cells.setdefault("" if name in _INDEXES else name, own)
    return [line for line, _ in rows], dict(reversed(cells.items())), delimiter


def _choose_columns(source: Source, names: list[str]) -> list[str]:
    """The numeric columns to read."""

    def one_of(*choices: tuple[str, ...], otherwise: tuple[str, ...] = ()) -> tuple[str, ...]:
        present = [choice for choice in choices if set(choice) <= set(names)]
        if len(present) == 1:
            return present[0]
        if not present and otherwise and set(otherwise) <= set(names):
            return otherwise
        listed = " or ".join(" with ".join(choice) for choice in present or choices)
        trouble = (
            f"keep only one of {listed}" if present else f"a column is missing; it needs {listed}"
        )
        hint = f"; or give {option('angle_unit')}" * (
            choices[0][0][:3] in {"aoa", "aod"} & {*names}
        )
        raise ValueError(f"{trouble} (the header has {', '.join(filter(None, names))}){hint}")

    one_of(("user",))
    if COSINES[0] in names:
        wanted = list(one_of(COSINES))
    else:
        told = source.options.angle_unit or source.options.angles == "cosine"
        wanted = [
            one_of((f"{end}_deg",), (f"{end}_rad",), otherwise=(end,) if told else ())[0]
            for end in ("aoa", "aod")
        ]
    phase = [name for name in _PHASES if name in names][:1]
    wanted += one_of(
        *_GAINS, otherwise=("gain_db", "phase") if "gain" not in names else ("gain", *phase)
    )
    wanted += [name for name in units.DELAYS if name in names][:1]
    known = ("", "index_level_1", "sample", "user", *wanted)
    if unused := [name for name in names if name not in known]:
        hint = (
            "" if "sample" in names else "; a column that tells channels apart must be named sample"
        )
        source.doubt(f"ignoring the columns {', '.join(unused)}{hint}")
    return wanted


def _numbers(
    source: Source, lines: list[int], name: str, cells: list[str], comma: bool
) -> NDArray[Any]:
    checked = name in COSINES or source.options.angle_unit is None
    most, reason = (_LIMITS if checked else {}).get(name, (1e100, "that is too large"))
    values: list[complex] = []
    for line, cell in zip(lines, cells, strict=True):
        text = cell.replace(",", ".") if comma else cell
        if name == "gain":  # pandas writes (a+bj), and MATLAB a+bi or a + bi
            text = re.sub(r" ?([+-]) ?", r"\1", text.strip("()")).replace("+-", "-")
            text = re.sub(r"\*?[iIJ]$", "j", text)
        if name == "gain_db" and text.casefold() in ("-inf", "-infinity"):
            values.append(-math.inf)
        elif name in units.DELAYS:  # a bad one costs the delays, and not the table
            good = _NUMBER.fullmatch(text) and not (comma and "." in cell)
            values.append(float(text) if good else math.nan)
        elif (_COMPLEX if name == "gain" else _NUMBER).fullmatch(text):
            values.append(complex(text) if name == "gain" else float(text))
            size = max(abs(values[-1].real), abs(values[-1].imag))
            if size > most or (name == "gain_db" and values[-1].real > 600):
                raise ValueError(f"row {line}: {name} is {cell}; {reason}")
        else:
            state = f"is {cell!r}, not a finite number" if cell else "is empty"
            raise ValueError(f"row {line}: {name} {state}")
    return np.array(values)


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


def _labels(
    path: PathLike, lines: list[int], name: str, cells: list[str]
) -> tuple[list[str], list[int]]:
    """The distinct labels in natural order, and each row's place among them."""

    def key(cell: str) -> tuple[float, tuple[str, ...]]:
        if re.fullmatch(r"[+-]?\d{1,15}([.,]0+)?", cell, re.ASCII):
            return float(cell.replace(",", ".")), ()
        return math.inf, (re.sub(r"\d+", lambda m: m[0].zfill(30), cell.casefold()),)

    def plain(cell: str) -> str:
        if re.fullmatch(r"[+-]?\d\.\d+e\+\d\d", cell, re.ASCII) and float(cell).is_integer():
            return str(int(float(cell)))  # as `savetxt` writes a whole number
        return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell

    spelt = {cell: plain(cell) for cell in set(cells)}
    cells = [spelt[cell] for cell in cells]
    if "" in cells:
        raise ValueError(f"{path}, row {lines[cells.index('')]}: {name} is empty")
    keys = {cell: key(cell) for cell in sorted(set(cells), reverse=True)}
    spelling = {value: cell for cell, value in keys.items()}
    words: dict[tuple[str, ...], str] = {}
    for cell in spelling.values():
        twin = words.setdefault(tuple(re.findall(r"-?\w+", cell.casefold())), cell)
        if twin != cell:
            warn(
                f"{path}, row {lines[cells.index(twin)]}: {name} {twin!r} is not {cell!r}; a slip?"
            )
    places = {value: place for place, value in enumerate(sorted(spelling))}
    return [spelling[value] for value in places], [places[keys[cell]] for cell in cells]
