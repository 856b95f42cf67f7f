"""Reading a table's columns as numbers and labels, from text, Excel or Parquet."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.errors import check_choice, warn
from fastorch.io.containers.delimited import (
    column_name,
    find_header,
    find_numbers,
    has_decimal_commas,
    split,
)
from fastorch.io.interpret import units
from fastorch.io.interpret.vocabulary import Spellings
from fastorch.io.reading.options import option
from fastorch.io.reading.refusals import refuse_unread
from fastorch.io.reading.source import Source
from fastorch.io.reading.stated import is_replaced
from fastorch.io.store.channels import FORMULA

Known = Callable[[str], str | None]
"""A function from a column's spelling to its canonical name, or to None for an unknown column."""
Header = tuple[int, str, list[str]]
"""The index of a header's line, its delimiter, and its names."""

_INDEXES = ("unnamed_0", "index_level_0")
"""What pandas calls an index without a name, once it has been read back or stored in Parquet."""
_ANY_SIZE = (1e100, "that is too large")
_UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}", re.ASCII)
_COMPLEX = re.compile(
    rf"[+-]?(?:{_UNSIGNED}(?:[+-](?:{_UNSIGNED})?)?)?j|{_NUMBER.pattern}", re.ASCII
)
_REAL_AS_COMPLEX = re.compile(r"\((.+)[+-]0(?:\.0*)?(?:e\+00)?j\)")
"""A real number in complex form, as `savetxt` writes every column if one of them is complex."""
_MILLIONS = re.compile(r"[1-9]\d{0,2}([,. ])\d{3}(\1\d{3})+")
"""A number with two or more thousands separators, as a spreadsheet shows a frequency in Hz."""


@dataclass(frozen=True)
class Table:
    """The cells of a table as text, with methods that parse its columns."""

    source: Source
    lines: list[int]
    """Each row's line number in the file."""
    cells: dict[str, list[str]]
    """The cells of each column, by its name. An unnamed index has the empty name."""
    delimiter: str
    spellings: Spellings = field(default_factory=dict)
    """The file's spelling of each column that is stored under its canonical name."""

    def one_of(
        self,
        *choices: tuple[str, ...],
        otherwise: tuple[str, ...] = (),
        hint: str = "",
        example: str = "",
    ) -> tuple[str, ...]:
        """Return the one of the `choices` whose columns are all present, or else `otherwise`.

        If several fit, or nothing does, the error message ends with `hint`. It shows the
        `columns` option for the first choice, or for the name `example`.
        """
        present = [choice for choice in choices if set(choice) <= set(self.cells)]
        if len(present) == 1:
            return present[0]
        if not present and otherwise and set(otherwise) <= set(self.cells):
            return otherwise
        listed = " or ".join(" with ".join(choice) for choice in present or choices)
        trouble = (
            f"keep only one of {listed}" if present else f"a column is missing; it needs {listed}"
        )
        names = dict.fromkeys([example] if example else (present or choices)[0], "NAME")
        raise ValueError(
            f"{trouble} (the header has {', '.join(self.file_columns)}); say which to read, as in "
            f"{option('columns', names)}{hint}"
        )

    @property
    def file_columns(self) -> dict[str, list[str]]:
        """The columns other than pandas' indexes, under the file's names."""
        named = (name for name in self.cells if name not in ("", "index_level_1"))
        return {self.spellings.get(name, name): self.cells[name] for name in named}

    def use(self, *names: str, keys: Sequence[str], hint: str = "") -> None:
        """Mark these columns and the `keys`, which tell links or entries apart, as used if present.

        `hint` ends the warning about the others.
        """
        self.source.use(*map(self.cells.get, (*names, *keys)))
        self.source.ledger.keys = [self.cells[name] for name in keys if name in self.cells]
        self.source.columns = self.file_columns, hint

    def numbers(
        self, names: list[str], ranges: Mapping[str, tuple[float, str]] | None = None
    ) -> units.Values:
        """Parse these columns as numbers.

        `ranges` gives a column's greatest magnitude, and the message for a value that exceeds it.
        """
        strict = {name: _ungrouped(self.cells[name]) for name in names if name not in units.DELAYS}
        comma, ranges = has_decimal_commas(self.lines, strict, self.delimiter), ranges or {}
        values = {
            name: _numbers(self, name, cells, comma, *ranges.get(name, _ANY_SIZE))
            for name, cells in strict.items()
        }
        for name in (name for name in names if name not in strict):
            cells = self.cells[name]
            try:
                # Beside decimal points, a comma in the delays may group thousands in any table.
                pointed = not comma and any("." in cell for c in strict.values() for cell in c)
                together = (strict if comma else {}) | {name: cells}
                marks = has_decimal_commas(self.lines, together, "" if pointed else self.delimiter)
            except ValueError as error:
                self.source.warn(f"{self.spellings.get(name, name)} is left out; {error}")
            else:
                values[name] = _numbers(self, name, cells, marks, *_ANY_SIZE)
        return values

    def labels(self, name: str) -> tuple[list[str], list[int]]:
        """Return the column's distinct labels in natural order, and each row's index into them.

        Without such a column, all rows have one label.
        """
        cells = self.cells.get(name, ["0"] * len(self.lines))
        return _labels(self.source.label, self.lines, self.spellings.get(name, name), cells)


def header_names(source: Source, known: Known) -> list[str]:
    """Return the column names in the headers of all sheets, or no names if this is not a table."""
    headers = [_header(source, text, known) for text in _sheets(source).values()]
    return [name for header in headers if header for name in _restated(source, header[2]) if name]


def _header(source: Source, text: str, known: Known) -> Header | None:
    if (text, known) not in source.headers:
        theirs = {column_name(name) for name in source.stated.values() if name}
        header = find_header(text, lambda name: name in theirs or known(name))
        if not header and any(map(str.isdecimal, theirs)):
            header = _numbered_header(text)
        source.headers[text, known] = header
    return source.headers[text, known]


def _numbered_header(text: str) -> Header | None:
    """Make up a header for the line above a table's first row of numbers."""
    if not (found := find_numbers(text)):
        return None
    number, delimiter, width = found
    return number - 1, delimiter, [f"number {place}" for place in range(1, width + 1)]


def _stated_places(source: Source, names: list[str]) -> dict[str, list[int]]:
    """For each of our names in the `columns` option, return the places in the header that fit."""
    return {
        ours: [place for place, name in enumerate(names) if name and name == column_name(theirs)]
        or [place for place in range(len(names)) if str(place + 1) == theirs]
        for ours, theirs in source.stated.items()
        if theirs
    }


def _restated(source: Source, names: list[str]) -> list[str | None]:
    """Give the stated columns our names. A column that one of them replaces gets None."""
    if not source.stated:
        return list(names)
    ours = {p: name for name, places in _stated_places(source, names).items() for p in places}
    return [
        ours.get(place, None if is_replaced(name, source.stated) else name)
        for place, name in enumerate(names)
    ]


def read_table(
    source: Source, known: Known, translated: Callable[[Iterable[str]], Spellings]
) -> Table:
    """Read the source's table. The columns that are `translated` get their canonical names."""
    text = _text(source, known)
    if not (header := _header(source, text, known)):
        raise ValueError(_lack_of_header(source))
    number, _, spelt = header
    for ours, places in _stated_places(source, spelt).items():
        if len(places) != 1:
            raise ValueError(
                f"{option('columns')} names {source.stated[ours]!r}, but it has "
                f"{'several such columns' if places else 'no such column'}; give a number from 1, "
                f"or one of {', '.join(spelt)}"
            )
    names = _restated(source, spelt)
    for twice in (name for name in names if name and known(name) and names.count(name) > 1):
        raise ValueError(
            f"row {number + 1}: the column {twice} appears twice; choose by its number, as in "
            + option("columns", {twice: str(names.index(twice) + 1)})
        )
    rows, delimiter = split(source.label, text, *header)
    if not rows:
        raise ValueError("it has a header but no paths or entries")
    spellings = translated(name for name in names if name)
    canonical = {spelling: name for name, spelling in spellings.items()}
    cells: dict[str, list[str]] = {}
    for position, name in reversed(list(enumerate(names))):
        if name is None:
            continue
        column = [row[position] for _, row in rows]
        name = canonical.get(name, f"{name} (another)" if name in spellings else name)
        if name != "gain" and column[0].startswith("("):
            column = [_REAL_AS_COMPLEX.sub(r"\1", cell) for cell in column]
        if not name and any(spelt[:position]) and any(column):  # only leading ones are indexes
            name = f"number {position + 1}"
        if name or (position == 0 and any(column)):
            cells.setdefault("" if name in _INDEXES else name, column)
    lines = [line for line, _ in rows]
    return Table(source, lines, dict(reversed(cells.items())), delimiter, spellings)


def _lack_of_header(source: Source) -> str:
    """Say what a table without a known header has, and how to read it."""
    headers = (find_header(text, bool) for text in _sheets(source).values())
    names = next((header[2] for header in headers if header), [])
    if names:
        found = f" with two names that are known (the likeliest has {', '.join(names)[:400]})"
        remedy = f"say which is which, as in {option('columns', {'gain_db': 'NAME'})}"
    else:
        found = ""
        remedy = (
            f"number them from 1, as in {option('columns', {'x_mm': '1', 'gain': '2'})}, or for a "
            f"matrix H give {option('axis_order', 'mn')}"
        )
    return (
        f"it has no header row{found}; a path table needs the columns user, aoa_deg, aod_deg, and "
        "gain_db with phase_deg or gain_re with gain_im; channels by port need such a gain, and "
        f"port or x; {remedy}"
    )


def bare_matrix(source: Source) -> NDArray[Any] | None:
    """Return a table of only numbers as a matrix, if it is complex or has an `axis_order`."""
    texts = [text for text in _sheets(source).values() if text.strip()]
    if source.stated or len(texts) != 1 or not (header := _numbered_header(texts[0])):
        return None
    above = texts[0].split("\n", header[0] + 1)[: header[0] + 1]
    if any(line.strip() and not line.startswith(("%", "#")) for line in above):
        return None
    first = texts[0].split("\n", header[0] + 2)[header[0] + 1]
    is_complex = all(re.search(r"[ij]\)?\s*$", c) for c in first.strip().split(header[1]) if c)
    if find_header("\n".join(above), bool) or not (is_complex or source.options.axis_order):
        return None
    rows, delimiter = split(source.label, texts[0], *header)
    width = len(header[2])
    cells = {"gain": [cell for _, row in rows for cell in row[:width]]}
    table = Table(source, [line for line, _ in rows for _ in range(width)], cells, delimiter)
    matrix = table.numbers(["gain"])["gain"].reshape(-1, width)
    return matrix if is_complex or matrix.imag.any() else matrix.real


def _sheets(source: Source) -> dict[str, str]:
    sheets, chosen = source.sheets or {}, source.options.sheet
    if chosen in sheets:
        return {chosen: sheets[chosen]}
    return sheets or {"": source.text}


def _text(source: Source, known: Known) -> str:
    """Return the text of the one table. Tables are tried last, so this also refuses other input."""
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
    table: Table, name: str, cells: list[str], comma: bool, limit: float, reason: str
) -> NDArray[Any]:
    values: list[complex] = []
    spelling = table.spellings.get(name, name)
    for line, cell in zip(table.lines, cells, strict=True):
        text = cell.replace(",", ".") if comma else cell
        if name == "gain":  # pandas writes (a+bj), and MATLAB a+bi or a + bi
            text = re.sub(r" ?([+-]) ?", r"\1", text.strip("()")).replace("+-", "-")
            text = re.sub(r"\*?[iIJ]$", "j", text)
        if name in ("gain_db", "gain_dbm") and text.casefold() in ("-inf", "-infinity"):
            values.append(-math.inf)
        elif name == "gain_loss" and text.casefold() in ("inf", "infinity"):
            values.append(math.inf)
        elif name in units.DELAYS:  # a bad delay only drops the delays, so it is not an error
            values.append(float(text) if _NUMBER.fullmatch(text) else math.nan)
        elif (_COMPLEX if name == "gain" else _NUMBER).fullmatch(text):
            values.append(complex(text) if name == "gain" else float(text))
            size = max(abs(values[-1].real), abs(values[-1].imag))
            if size > limit or (name == "gain_db" and values[-1].real > 600):
                raise ValueError(f"row {line}: {spelling} is {cell}; {reason}")
        else:
            state = f"is {cell!r}, not a finite number" if cell else "is empty"
            raise ValueError(f"row {line}: {spelling} {state}")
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

    normalised = {cell: plain(cell) for cell in set(cells)}
    cells = [normalised[cell] for cell in cells]
    if "" in cells:
        raise ValueError(f"{path}, row {lines[cells.index('')]}: {name} is empty")
    keys = {cell: key(cell) for cell in sorted(set(cells), reverse=True)}
    spelling = {value: cell for cell, value in keys.items()}
    words: dict[tuple[str, ...], str] = {}
    for cell in spelling.values():
        similar = words.setdefault(tuple(re.findall(r"-?\w+", cell.casefold())), cell)
        if similar != cell:
            warn(
                f"{path}, row {lines[cells.index(similar)]}: {name} {similar!r} is not {cell!r}; "
                "a slip?"
            )
    indices = {value: index for index, value in enumerate(sorted(spelling))}
    return [spelling[value] for value in indices], [indices[keys[cell]] for cell in cells]
