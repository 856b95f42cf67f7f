"""Parsing delimited text tables, such as CSV, as people, programs and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from typing import Any

from fastorch.errors import warn
from fastorch.io.text import clean

TextRow = tuple[int, list[str]]
"""A row's line number, counted from 1, and its cells."""
_DELIMITERS = " |\t;,"
_TITLE_LINES = 200
"""How far down the header is looked for, so that a long file is not scanned for each delimiter."""
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_NUMBER_LIKE = re.compile(r"\(?[+-]?\.?\d[\d.,eE+\- *]*[ijIJ]?\)?")


def column_name(cell: str) -> str:
    """Return a header's cell in lower case, with underscores for all other marks."""
    if "°" in cell and "deg" not in cell.casefold():
        cell = cell.replace("°", " deg ")
    return re.sub(r"[\W_]+", "_", cell.casefold()).strip("_")


def _rows(text: str, delimiter: str) -> Iterator[TextRow]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, [clean(cell) for cell in row]
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num}: {error}") from error


def _may_separate(line: str, delimiter: str) -> bool:
    return delimiter != " " or not set(line) & set(_DELIMITERS[1:])


def find_header(text: str, known: Callable[[str], Any]) -> tuple[int, str, list[str]] | None:
    """Return the index, delimiter and column names of the line that names most `known` columns.

    The result is None if no line names two of them.
    """
    candidates = [
        (
            sum(1 for name in set(names) if name[:1].isalpha() and known(name)),
            -number,
            delimiter,
            names,
        )
        for number, line in enumerate(text.split("\n", _TITLE_LINES)[:_TITLE_LINES])
        for delimiter in _DELIMITERS
        if _may_separate(line, delimiter)
        for _, row in _rows(re.sub(r"^[#%] +(?=\w)", "", line[:4096]), delimiter)
        if len(row) > 1
        for names in [[column_name(cell) for cell in row]]
    ]
    found, number, delimiter, names = max(candidates, default=(0, 0, "", []))
    while names and not names[-1]:
        names.pop()
    return (-number, delimiter, names) if found >= 2 else None


def find_numbers(text: str) -> tuple[int, str, int] | None:
    """Return the index, delimiter and width of the first line of which half or more is numbers."""
    for number, line in enumerate(text.split("\n", _TITLE_LINES)[:_TITLE_LINES]):
        delimiter = next((mark for mark in _DELIMITERS[1:] if mark in line), " ")
        cells = [cell for _, row in _rows(line.strip(), delimiter) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        numbers = sum(1 for cell in cells if _NUMBER_LIKE.fullmatch(cell))
        if numbers and 2 * numbers >= len(cells) and not line.startswith(("#", "%", "!")):
            return number, delimiter, len(cells)
    return None


def split(
    label: str, text: str, number: int, delimiter: str, names: list[str]
) -> tuple[list[TextRow], str]:
    """Return the rows below the header at line index `number`, and the delimiter that they use.

    `label` names the file in a warning. `number` is −1 if the first line is a row already.
    """
    header, _, body = f"\n{text}".split("\n", number + 1)[-1].partition("\n")
    first = re.search(r"^[^#\n].*", body, re.M)
    if header.startswith("#") and first and (delimiter not in first[0] or delimiter == " "):
        # `savetxt` writes the header as it was typed, whatever delimiter separates the numbers.
        delimiter = next((candidate for candidate in _DELIMITERS[1:] if candidate in first[0]), " ")
    rows = []
    for line, row in _rows("\n" * (number + 1) + body, delimiter):
        if not any(row) or ((row[0].startswith("```") or row[0] == "END") and not any(row[1:])):
            continue
        if row[0].startswith(("#", "%")):
            whole = len(row) >= len(names) and not any(row[len(names) :]) and any(row[1:])
            if not whole or (len(row[0]) == 1 and delimiter == " "):
                continue
        if column_name(row[0]) == names[0] and [column_name(c) for c in row[: len(names)]] == names:
            continue  # the header recurs where tables were joined
        if len(row) < len(names) or any(row[len(names) :]):
            hint = "; with decimal commas, separate by semicolons" if len(row) > len(names) else ""
            raise ValueError(f"row {line}: {len(row)} cells under {len(names)} columns{hint}")
        rows.append((line, row))
    return _without_comments(label, rows), delimiter


def _without_comments(label: str, rows: list[TextRow]) -> list[TextRow]:
    """Drop the rows that are commented out with # or %, unless the mark is part of a label."""
    plain = {row[0] for _, row in rows if not row[0].startswith(("#", "%"))}
    marked = {row[0]: line for line, row in reversed(rows) if row[0] not in plain}
    if not marked or not plain:
        return rows
    numbered = all(_NUMBER_LIKE.fullmatch(cell) for cell in plain)
    for cell, line in marked.items():
        if not numbered and cell.lstrip("#%") not in plain and cell[1:2] != " ":
            plain.add(cell)
            warn(
                f"{label}, row {line}: {cell!r} is read as a name; if the row is commented out, "
                "delete it or put a space after the mark"
            )
    return [(line, row) for line, row in rows if row[0] in plain]


def has_decimal_commas(lines: list[int], columns: dict[str, list[str]], delimiter: str) -> bool:
    """Whether the numbers use decimal commas. Raises if a mark might group thousands instead."""

    def cells_with(mark: str) -> list[tuple[int, str]]:
        pairs = (zip(lines, cells, strict=True) for cells in columns.values())
        return sorted((line, cell) for pair in pairs for line, cell in pair if mark in cell)

    commas = cells_with(",")
    if not commas:
        return False
    if points := cells_with("."):
        (line, cell), (other_line, other) = (
            found[0] for found in sorted((commas, points), key=len)
        )
        raise ValueError(
            f"row {line}: {cell!r} does not go with {other!r} in row {other_line}; use one "
            "decimal mark throughout, and no thousands separator"
        )
    if delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        line, cell = commas[0]
        raise ValueError(f"row {line}: {cell!r} is ambiguous; write it with a decimal point")
    return True
