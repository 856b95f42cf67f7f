"""A folder of Touchstone files, one for each port, whose names give the positions."""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastorch.io.containers import reading_as
from fastorch.io.files import naming
from fastorch.io.interpret.places import pick_frequency
from fastorch.io.interpret.port_entries import KEYS, assemble
from fastorch.io.interpret.port_names import SPELLINGS
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Labelled, Source
from fastorch.io.store.port_tables import PLACES
from fastorch.io.text import decode

NAME, TITLE = "touchstone", "Touchstone files of channels by port"
OPTIONS = ("frequency", "length_unit", "s_parameters")

_SUFFIX = re.compile(r"\.(s\d+p|ts)(\.gz)?$", re.I)
_FIELD = re.compile(
    r"(?P<word>(?:bs_)?[a-z]*)[ _=]?(?P<sign>[+-]?)(?P<number>\d+(?:[.,p]\d+)?)"
    r"(?:[ _]?(?P<unit>mm|cm|m|lambda)(?![a-z]))?"
)
_EXAMPLE = "name each file for its position, as pos_12mm.s2p or x12mm_y4mm.s2p, or as port_3.s2p"


def _files(folder: Path) -> list[Path]:
    return sorted(f for f in folder.glob("[!.]*") if _SUFFIX.search(f.name) and f.is_file())


def recognises(source: Source) -> bool:
    return bool(_files(source.folder) if source.folder else _SUFFIX.search(source.name))


def read(source: Source) -> Labelled:
    if not source.folder or not (files := _files(source.folder)):
        raise ValueError("name a folder that has a Touchstone file, such as .s2p, for each port")
    fields = _parse_file_names(source, [file.name for file in files])
    frequency, gains = source.options.frequency, []
    for file in files:
        with naming(file):
            hertz, matrices = _network(file)
            frequency = pick_frequency(hertz, frequency)
            gains.append(_gains(matrices[hertz == frequency][0], source.options.s_parameters))
    source.assume(f"the channel is {source.options.s_parameters or 'S21'} at {frequency:.12g} Hz")
    if others := sorted(f.name for f in {*source.folder.glob("[!.]*")} - {*files}):
        source.assume(f"these are not Touchstone files, and are left out: {', '.join(others)}")

    per_file = len(gains[0])
    values = {name: np.repeat(numbers, per_file) for name, numbers in fields.items()}
    if per_file > 1:
        if "antenna" in values:
            raise ValueError(f"the names give the antenna, so {option('s_parameters')} takes one")
        values["antenna"] = np.tile(np.arange(per_file), len(files))
    keys = {}
    for name in filter(values.__contains__, KEYS):
        numbers, index = np.unique(values[name], return_inverse=True)
        keys[name] = [f"{number:.15g}" for number in numbers], index.tolist()
    remedy = "only a position and the words sample, user, antenna and port tell names apart"
    gain = np.ravel(gains)
    return assemble(
        source, gain, keys, values, frequency, lambda i: files[i // per_file].name, remedy
    )


def _network(file: Path) -> tuple[Any, Any]:
    """Return one file's frequencies `[F]` in Hz, and its S-parameters `[F, P, P]`."""
    try:
        # Not `skrf.Network`, which first tries to unpickle whatever it is given.
        from skrf.io.touchstone import Touchstone
    except ImportError as error:
        raise ValueError(
            "reading Touchstone files needs scikit-rf: pip install scikit-rf (the extra "
            "`touchstone`)"
        ) from error

    source = Source(file)
    # Instruments write their comments in any code page.
    text: Any = io.StringIO(decode(file, re.sub(rb"![^\r\n]*", b"", source.data)))
    text.name = source.name
    with reading_as("Touchstone"):
        hertz, matrices = Touchstone(text).get_sparameter_arrays()
        if not len(hertz):
            raise ValueError("it has no rows")
    return hertz, matrices


def _gains(matrix: Any, asked: str | None) -> list[complex]:
    """Return the `asked` S-parameters of one matrix, one for each base station antenna."""
    size, gains = len(matrix), []
    if asked is None and size != 2:
        raise ValueError(
            f"it is a {size}-port network; name the channel to each base station antenna, such as "
            + option("s_parameters", ",".join(f"S{row + 1}1" for row in range(size > 1, size)[:3]))
        )
    for name in (asked or "S21").split(","):
        found = re.fullmatch(r"s?(\d+_\d+|\d\d)", name.strip().lower())
        ports = (
            [int(p) for p in (found[1].split("_") if "_" in name else found[1])] if found else []
        )
        if not ports or not 1 <= min(ports) <= max(ports) <= size:
            raise ValueError(f"a {size}-port network has no {name!r}; write as S21, or as S12_1")
        gains.append(matrix[ports[0] - 1, ports[1] - 1])
        if not np.isfinite(gains[-1]):
            raise ValueError(f"{name} is NaN or infinite")
    return gains


def _parse_file_names(source: Source, names: list[str]) -> dict[str, list[float]]:
    """The positions and numbers in the files' names, under the names of a table's columns."""
    parts = [list(_FIELD.finditer(_SUFFIX.sub("", name).lower())) for name in names]
    forms = [[(part["word"], part["unit"]) for part in matches] for matches in parts]
    for name, form in zip(names, forms, strict=True):
        if form != forms[0]:
            raise ValueError(f"{name} is not named as {names[0]} is; {_EXAMPLE}, and move others")
    fields: dict[str, list[float]] = {}
    unknown = []
    for (word, unit), column in zip(forms[0], zip(*parts, strict=True), strict=True):
        numbers, name = _numbers(column), SPELLINGS.get(word, "")
        varies = len(set(numbers)) > 1
        if name in PLACES or (unit and varies):
            if not (unit or source.options.length_unit):
                raise ValueError(
                    f"{names[0]} gives a position with no unit; give {option('length_unit')}, or "
                    + _EXAMPLE
                )
            name = SPELLINGS[(name if name in PLACES else "x") + f"_{unit}" * bool(unit)]
        elif name not in KEYS:
            unknown += [numbers] * varies
            continue
        if fields.setdefault(name, numbers) is not numbers:
            raise ValueError(f"{names[0]} gives {name} twice; {_EXAMPLE}")
    if not any(name.startswith(("port", "x")) for name in fields):
        if len(unknown) != 1:
            raise ValueError(f"{names[0]} gives no port or position; {_EXAMPLE}")
        fields["x" if source.options.length_unit else "port"] = unknown[0]
    source.assume(f"the files' names give {', '.join(fields)}")
    return fields


def _numbers(column: Sequence[re.Match[str]]) -> list[float]:
    """Parse the same field of every file's name as a number.

    A hyphen is a minus sign, unless all names have a sign straight after a word, as in `pos-12mm`.
    """
    is_separator = all(
        match["sign"] and match.string[: match.start("sign")][-1:].isalnum() for match in column
    )
    return [
        float(match["sign"] * (not is_separator) + re.sub("[,p]", ".", match["number"]))
        for match in column
    ]
