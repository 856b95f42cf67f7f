"""Path tables: CSV files with one row a path, as people and spreadsheets save them."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.channels.paths import Paths
from fastorch.errors import check_integer, warn
from fastorch.io.files import PathLike, write_bytes
from fastorch.io.text import read_text

_COSINES = ("arrival_x", "arrival_y", "departure_x", "departure_y")
_GAINS = (("gain_db", "phase_deg"), ("gain_db", "phase_rad"), ("gain_re", "gain_im"))
_ANGLES = ("aoa_deg", "aod_deg", "aoa_rad", "aod_rad")
_KNOWN = {"sample", "user", *_COSINES, *_ANGLES, *(name for pair in _GAINS for name in pair)}
_LIMITS = {
    **dict.fromkeys(_COSINES, (1 + 1e-5, "direction cosines lie in [-1, 1]")),
    **dict.fromkeys(_ANGLES[:2], (360, "an angle in degrees lies within ±360")),
    **dict.fromkeys(
        _ANGLES[2:], (2 * math.pi + 1e-5, "that looks like degrees; name the column _deg")
    ),
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Labelled:
    """Paths, with what their source calls each sample and user."""

    paths: Paths
    samples: list[str] | None = None
    users: list[str] | None = None


def read_table(path: PathLike) -> Labelled:
    """Samples and users are sorted by label, numbers by value, whatever the rows' order."""
    names, rows, delimiter = _split(path, read_text(path, code_page_ok=True))
    wanted = _choose_columns(path, names)
    cells = {name: [row[names.index(name)] for _, row in rows] for name in _KNOWN & set(names)}
    lines = [line for line, _ in rows]
    comma = _has_decimal_commas(path, lines, {name: cells[name] for name in wanted}, delimiter)
    values = {name: _numbers(path, lines, name, cells[name], comma) for name in wanted}
    users, user = _labels(path, lines, "user", cells["user"])
    samples, sample = _labels(path, lines, "sample", cells.get("sample", ["0"] * len(rows)))

    seen: Counter[tuple[int, int]] = Counter()
    slots = []
    for link in zip(sample, user, strict=True):
        slots.append(seen[link])
        seen[link] += 1
    shape = (len(samples), len(users), max(seen.values()))
    check_integer(f"the number of users in {path}", shape[1], 1, limits.USERS)
    limits.check_bytes(f"the paths of {path}", 48 * math.prod(shape), "split the table")

    def padded(column: NDArray[np.generic]) -> NDArray[np.generic]:
        full = np.zeros(shape, column.dtype)
        full[sample, user, slots] = column
        return full if "sample" in cells else full[0]

    def radians(stem: str) -> NDArray[np.float64]:
        return (
            np.deg2rad(values[f"{stem}_deg"]) if f"{stem}_deg" in values else values[f"{stem}_rad"]
        )

    if "gain_re" in values:
        gain = padded(values["gain_re"] + 1j * values["gain_im"])
    else:
        gain = padded(10 ** (values["gain_db"] / 20) * np.exp(1j * radians("phase")))
    if _COSINES[0] in values:
        cosines = np.stack([padded(values[name]) for name in _COSINES], -1)
        paths = Paths.from_cosines(gain, cosines[..., :2], cosines[..., 2:])
    else:
        paths = Paths(gain, padded(radians("aoa")), padded(radians("aod")))
    return Labelled(paths, samples if "sample" in cells else None, users)


def _clean(cell: str) -> str:
    """Without padding, invisible marks, full-width digits or a typographic minus."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
        cell = "".join(c for c in cell if unicodedata.category(c) != "Cf")
    return cell.strip()


def _column_name(cell: str) -> str:
    return re.sub(r"[\W_]+", "_", cell.casefold()).strip("_")


def _rows(path: PathLike, text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, [_clean(cell) for cell in row]
    except csv.Error as error:
        raise ValueError(f"{path}, row {reader.line_num}: {error}") from error


def _split(path: PathLike, text: str) -> tuple[list[str], list[Row], str]:
    """The header's names, the rows below it, and the delimiter. What stands above is a title."""
    text = text.rstrip("\x1a")
    top = text.split("\n", 200)[:200]
    tries = [
        (len(_KNOWN & set(names)), -number, delimiter, names)
        for number, line in enumerate(top)
        for delimiter in " |\t;,"
        for _, row in _rows(path, line[:4096], delimiter)
        for names in [[_column_name(cell) for cell in row]]
        if delimiter != " " or not set(line) & set(",;\t|")
    ]
    found, number, delimiter, names = max(tries, default=(0, 0, "", []))
    if found < 2:
        raise ValueError(
            f"{path} has no header row; a path table needs the columns user, aoa_deg, aod_deg, "
            "and gain_db with phase_deg or gain_re with gain_im"
        )
    if repeated := [name for name in _KNOWN if names.count(name) > 1]:
        raise ValueError(f"{path}, row {1 - number}: the column {repeated[0]} appears twice")
    while not names[-1]:
        names.pop()
    rows, body = [], "\n" * -number + text.split("\n", -number)[-1]
    for line, row in _rows(path, body, delimiter):
        if not any(row) or (row[0].startswith("#") and not any(row[1:])):
            continue
        if (
            _column_name(row[0]) == names[0]
            and [_column_name(c) for c in row[: len(names)]] == names
        ):
            continue  # the header, which also recurs where tables were joined
        if len(row) < len(names) or any(row[len(names) :]):
            hint = "; with decimal commas, separate by semicolons" if len(row) > len(names) else ""
            raise ValueError(
                f"{path}, row {line}: {len(row)} cells under {len(names)} columns{hint}"
            )
        rows.append((line, row))
    if not rows:
        raise ValueError(f"{path} has a header but no paths")
    return names, rows, delimiter


def _choose_columns(path: PathLike, names: list[str]) -> list[str]:
    """The numeric columns to read."""

    def one_of(*choices: tuple[str, ...]) -> tuple[str, ...]:
        present = [choice for choice in choices if set(choice) <= set(names)]
        if len(present) == 1:
            return present[0]
        listed = " or ".join(" with ".join(choice) for choice in present or choices)
        trouble = (
            f"keep only one of {listed}" if present else f"a column is missing; it needs {listed}"
        )
        raise ValueError(f"{path}: {trouble} (the header has {', '.join(filter(None, names))})")

    one_of(("user",))
    if _COSINES[0] in names:
        directions = one_of(_COSINES)
    else:
        directions = one_of(("aoa_deg",), ("aoa_rad",)) + one_of(("aod_deg",), ("aod_rad",))
    wanted = [*one_of(*_GAINS), *directions]
    if unused := [name for name in names if name and name not in ("sample", "user", *wanted)]:
        hint = (
            "" if "sample" in names else "; a column that tells channels apart must be named sample"
        )
        warn(f"{path}: ignoring the columns {', '.join(unused)}{hint}")
    return wanted


def _has_decimal_commas(
    path: PathLike, lines: list[int], columns: dict[str, list[str]], delimiter: str
) -> bool:
    """Refuses to guess where a comma or a point might group thousands instead."""

    def holding(mark: str) -> list[tuple[int, str]]:
        pairs = (zip(lines, cells, strict=True) for cells in columns.values())
        return sorted((line, cell) for pair in pairs for line, cell in pair if mark in cell)

    commas = holding(",")
    if not commas:
        return False
    if points := holding("."):
        (line, cell), (other_line, other) = (
            found[0] for found in sorted((commas, points), key=len)
        )
        raise ValueError(
            f"{path}, row {line}: {cell!r} does not go with {other!r} in row {other_line}; use one "
            "decimal mark throughout, and no thousands separator"
        )
    if delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        line, cell = commas[0]
        raise ValueError(
            f"{path}, row {line}: {cell!r} is ambiguous; write it with a decimal point"
        )
    return True


def _numbers(
    path: PathLike, lines: list[int], name: str, cells: list[str], comma: bool
) -> NDArray[np.float64]:
    most, reason = _LIMITS.get(name, (1e100, "that is too large"))
    values = []
    for line, cell in zip(lines, cells, strict=True):
        text = cell.replace(",", ".") if comma else cell
        if name == "gain_db" and text.casefold() in ("-inf", "-infinity"):
            values.append(-math.inf)
            continue
        if not _NUMBER.fullmatch(text):
            state = f"is {cell!r}, not a finite number" if cell else "is empty"
            raise ValueError(f"{path}, row {line}: {name} {state}")
        values.append(float(text))
        if abs(values[-1]) > most or (name == "gain_db" and values[-1] > 600):
            raise ValueError(f"{path}, row {line}: {name} is {cell}; {reason}")
    return np.array(values)


def _labels(
    path: PathLike, lines: list[int], name: str, cells: list[str]
) -> tuple[list[str], list[int]]:
    """The distinct labels in natural order, and each row's place among them."""

    def key(cell: str) -> tuple[float, tuple[str, ...]]:
        if re.fullmatch(r"[+-]?\d{1,15}([.,]0+)?", cell, re.ASCII):
            return float(cell.replace(",", ".")), ()
        return math.inf, (re.sub(r"\d+", lambda m: m[0].zfill(30), cell.casefold()),)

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


def write_table(path: PathLike, paths: Paths) -> None:
    """Every path, padding too, to the last digit."""
    batch = paths.detach().to("cpu").as_batch()
    directions = (
        [*batch.arrival.unbind(-1), *batch.departure.unbind(-1)]
        if paths.planar
        else [batch.aoa, batch.aod]
    )
    columns = [t.flatten().tolist() for t in (batch.gain.real, batch.gain.imag, *directions)]
    skip = 0 if paths.batched else 1
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        ["sample", "user", *_GAINS[2], *(_COSINES if paths.planar else _ANGLES[2:])][skip:]
    )
    for index, *numbers in zip(np.ndindex(*batch.shape), *columns, strict=True):
        writer.writerow([*index[skip:2], *numbers])
    write_bytes(path, text.getvalue().encode())
