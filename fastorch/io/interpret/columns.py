"""A table's columns as numbers and labels, from text, Excel or Parquet, whatever a row means."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.errors import check_choice, warn
from fastorch.io.containers.delimited import find_header, has_decimal_commas, split
from fastorch.io.interpret import units
from fastorch.io.reading.options import option
from fastorch.io.reading.refusals import refuse_unread
from fastorch.io.reading.source import Source
from fastorch.io.store.channels import FORMULA

Known = Callable[[str], str | None]
"""The name that a spelling stands for, if it is one of a format's columns."""

_INDEXES = ("unnamed_0", "index_level_0")
"""What pandas calls an index without a name, once it has been read back or stored in Parquet."""
_ANY_SIZE = (1e100, "that is too large")
_UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}", re.ASCII)
_COMPLEX = re.compile(
    rf"[+-]?(?:{_UNSIGNED}(?:[+-](?:{_UNSIGNED})?)?)?j|{_NUMBER.pattern}", re.ASCII
)
_REAL_AS_COMPLEX = re.compile(r"\((.+)[+-]0(?:\.0*)?(?:e\+00)?j\)")
"""Beside one complex column, `savetxt` writes all of them so."""
_MILLIONS = re.compile(r"[1-9]\d{0,2}([,. ])\d{3}(\1\d{3})+")
"""As a spreadsheet shows a frequency in Hz. A mark that comes twice is no decimal mark."""


@dataclass(frozen=True)
class Table:
    source: Source
    lines: list[int]
    """The rows' numbers."""
    cells: dict[str, list[str]]
    """By column. An unnamed index is under ""."""
    delimiter: str
    spelt: Mapping[str, str] = field(default_factory=dict)
    """The file's own names, where the columns lie under ours."""

    def one_of(
        self, *choices: tuple[str, ...], otherwise: tuple[str, ...] = (), hint: str = ""
    ) -> tuple[str, ...]:
        """The one choice of columns that the table has."""
        present = [choice for choice in choices if set(choice) <= set(self.cells)]
        if len(present) == 1:
            return present[0]
        if not present and otherwise and set(otherwise) <= set(self.cells):
            return otherwise
        listed = " or ".join(" with ".join(choice) for choice in present or choices)
        trouble = (
            f"keep only one of {listed}" if present else f"a column is missing; it needs {listed}"
        )
        raise ValueError(f"{trouble} (the header has {', '.join(self.held)}){hint}")

    @property
    def held(self) -> dict[str, list[str]]:
        """The columns besides pandas' indexes, under the file's own names."""
        named = (name for name in self.cells if name not in ("", "index_level_1"))
        return {self.spelt.get(name, name): self.cells[name] for name in named}

    def use(self, *names: str, hint: str = "") -> None:
        """Say which columns are read, where it has them. The source will account for the others."""
        self.source.use(*map(self.cells.get, names))
        self.source.columns = self.held, hint

    def numbers(
        self, names: list[str], ranges: Mapping[str, tuple[float, str]] | None = None
    ) -> units.Values:
        """`ranges` give a column's greatest size, and what to say of a value past it."""
        strict = {name: _ungrouped(self.cells[name]) for name in names if name not in units.DELAYS}
        comma, ranges = has_decimal_commas(self.lines, strict, self.delimiter), ranges or {}
        cells = self.cells | strict
        return {
            name: _numbers(self, name, cells[name], comma, *ranges.get(name, _ANY_SIZE))
            for name in names
        }

    def labels(self, name: str) -> tuple[list[str], list[int]]:
        """The distinct labels in natural order, and each row's place among them.

        Without such a column, all rows have one label.
        """
        cells = self.cells.get(name, ["0"] * len(self.lines))
        return _labels(self.source.label, self.lines, self.spelt.get(name, name), cells)


def header_names(source: Source, known: Known) -> list[str]:
    """The names in the header of each sheet that could be read. Empty if this is no table."""
    headers = [_header(source, text, known) for text in _sheets(source).values()]
    return [name for header in headers if header for name in header[2]]


def _header(source: Source, text: str, known: Known) -> tuple[int, str, list[str]] | None:
    if (text, known) not in source.headers:
        source.headers[text, known] = find_header(text, known)
    return source.headers[text, known]


def read_table(source: Source, known: Known, rename: bool = True) -> Table:
    """With `rename`, each known column lies under the name that it stands for."""
    text = _text(source, known)
    if not (header := _header(source, text, known)):
        raise ValueError(
            "it has no header row; a path table needs the columns user, aoa_deg, aod_deg, and "
            "gain_db with phase_deg or gain_re with gain_im; channels by port need such a gain, "
            "and port or x"
        )
    number, _, spelt = header
    names = [(rename and known(name)) or name for name in spelt]
    if repeated := [
        n for n, own in zip(names, spelt, strict=True) if known(own) and names.count(n) > 1
    ]:
        twins = {own: 0 for n, own in zip(names, spelt, strict=True) if n == repeated[0]}
        how = f", as {' and '.join(twins)}" * (len(twins) > 1)
        raise ValueError(f"row {number + 1}: the column {repeated[0]} appears twice{how}")
    rows, delimiter = split(text, *header)
    if not rows:
        raise ValueError("it has a header but no paths or entries")
    cells: dict[str, list[str]] = {}
    for place, name in reversed(list(enumerate(names))):
        own = [row[place] for _, row in rows]
        if name != "gain" and own[0].startswith("("):
            own = [_REAL_AS_COMPLEX.sub(r"\1", cell) for cell in own]
        if not name and any(names[:place]) and any(own):  # only leading ones are indexes
            name = f"number {place + 1}"
        if name or (place == 0 and any(own)):
            cells.setdefault("" if name in _INDEXES else name, own)
    return Table(source, [line for line, _ in rows], dict(reversed(cells.items())), delimiter)


def _sheets(source: Source) -> dict[str, str]:
    sheets, chosen = source.sheets or {}, source.options.sheet
    if chosen in sheets:
        return {chosen: sheets[chosen]}
    return sheets or {"": source.text}


def _text(source: Source, known: Known) -> str:
    """Tables are tried last, so this also says why nothing else fitted."""
    refuse_unread(source)
    if source.options.sheet is not None:
        check_choice("sheet", source.options.sheet, source.sheets or {})
    sheets = _sheets(source)
    tables = [name for name, text in sheets.items() if _header(source, text, known)]
    if len(tables) > 1:
        raise ValueError(
            f"the sheets {', '.join(tables)} each hold channels; choose with "
            + option("sheet", tables[0])
        )
    return sheets[tables[0]] if tables else ""


def _ungrouped(cells: list[str]) -> list[str]:
    return [re.sub(r"\D", "", cell) if _MILLIONS.fullmatch(cell) else cell for cell in cells]


def _numbers(
    table: Table, name: str, cells: list[str], comma: bool, most: float, reason: str
) -> NDArray[Any]:
    values: list[complex] = []
    spelt = table.spelt.get(name, name)
    for line, cell in zip(table.lines, cells, strict=True):
        text = cell.replace(",", ".") if comma else cell
        if name == "gain":  # pandas writes (a+bj), and MATLAB a+bi or a + bi
            text = re.sub(r" ?([+-]) ?", r"\1", text.strip("()")).replace("+-", "-")
            text = re.sub(r"\*?[iIJ]$", "j", text)
        if name == "gain_db" and text.casefold() in ("-inf", "-infinity"):
            values.append(-math.inf)
        elif name == "gain_loss" and text.casefold() in ("inf", "infinity"):
            values.append(math.inf)
        elif name in units.DELAYS:  # a bad one costs the delays, and not the table
            good = _NUMBER.fullmatch(text) and not (comma and "." in cell)
            values.append(float(text) if good else math.nan)
        elif (_COMPLEX if name == "gain" else _NUMBER).fullmatch(text):
            values.append(complex(text) if name == "gain" else float(text))
            size = max(abs(values[-1].real), abs(values[-1].imag))
            if size > most or (name == "gain_db" and values[-1].real > 600):
                raise ValueError(f"row {line}: {spelt} is {cell}; {reason}")
        else:
            state = f"is {cell!r}, not a finite number" if cell else "is empty"
            raise ValueError(f"row {line}: {spelt} {state}")
    return np.array(values)


def _labels(
    path: str, lines: list[int], name: str, cells: list[str]
) -> tuple[list[str], list[int]]:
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
