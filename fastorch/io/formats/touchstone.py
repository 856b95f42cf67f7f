"""A folder of Touchstone files, one for each port, whose names give the positions."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from fastorch.io.containers import touchstone
from fastorch.io.files import naming
from fastorch.io.interpret import file_names
from fastorch.io.interpret.port_entries import assemble
from fastorch.io.interpret.port_names import KEYS
from fastorch.io.interpret.sweeps import pick_point
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Labelled, Source
from fastorch.io.text import decode

NAME, TITLE = "touchstone", "Touchstone files of channels by port"
OPTIONS = ("frequency", "subcarrier", "length_unit", "s_parameters", "file_names")

_SUFFIX = re.compile(r"\.(s\d+p|ts)(\.gz)?$", re.I)
_ANY_SUFFIX = re.compile(r"\.([syzhg]\d+p|ts)(\.gz)?$", re.I)
_UNMEASURED = 1.001e-10
"""The magnitude, −200 dB, at or below which analysers write what they did not measure."""


def _files(folder: Path) -> list[Path]:
    """List the files of S-parameters, or if there are none, those of other parameters."""
    files = sorted(f for f in folder.glob("[!.]*") if _ANY_SUFFIX.search(f.name) and f.is_file())
    return [file for file in files if _SUFFIX.search(file.name)] or files


def recognises(source: Source) -> bool:
    return bool(_files(source.folder) if source.folder else _ANY_SUFFIX.search(source.name))


def read(source: Source) -> Labelled:
    if not source.folder or not (files := _files(source.folder)):
        raise ValueError("name a folder that has a Touchstone file, such as .s2p, for each port")
    fields = file_names.parse(source, [file.name for file in files])
    asked, frequency, matrices, gains = source.options.s_parameters, None, [], []
    for file in files:
        with naming(file):
            frequency, matrix = _network(source, file, frequency)
            matrices.append(matrix)
            gains.append(_gains(matrix, asked))
    if asked is None:
        _check_measured(np.array(matrices))
    source.taken.append(f"{asked or 'S21'} of {len(files)} files")
    source.assume(f"the channel is {asked or 'S21'} at {frequency:.12g} Hz")
    if others := sorted(f.name for f in {*source.folder.glob("[!.]*")} - {*files}):
        source.assume(f"these other files are left out: {', '.join(others)}")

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
    remedy = (
        "only a position and the words sample, user, antenna and port tell names apart, unless "
        f"{option('file_names')} says what they hold"
    )
    gain = np.ravel(gains)
    return assemble(
        source, gain, keys, values, frequency, lambda i: files[i // per_file].name, remedy
    )


def _network(source: Source, file: Path, earlier: float | None) -> tuple[float, Any]:
    """Return the chosen frequency, which must be the `earlier` files', and its matrix `[P, P]`."""
    part = Source(file)
    # Instruments write their comments in any code page, so those are dropped before decoding.
    data = decode(file, part.data).encode() if 0 in part.data[:4] else part.data
    hertz, matrices = touchstone.read(decode(file, re.sub(rb"![^\r\n]*", b"", data)), part.name)
    if not np.isfinite(hertz).all():
        raise ValueError("a frequency is NaN or infinite")
    frequency = pick_point(source, hertz)
    assert frequency is not None
    if earlier and abs(frequency - earlier) > 1e-6 * earlier:
        raise ValueError(f"it is for {frequency:.12g} Hz, but other files for {earlier:.12g} Hz")
    chosen = matrices[hertz == frequency]
    if not np.allclose(chosen, chosen[0], rtol=1e-9, atol=0, equal_nan=True):
        source.warn(
            f"its files list {frequency:.12g} Hz several times, and the first row is read; for "
            "all of them, save a table in which each is a sample"
        )
    return frequency, chosen[0]


def _check_measured(matrices: Any) -> None:
    """Refuse two-port networks `[file, 2, 2]` whose S21 is a placeholder, while S12 is not."""

    def is_placeholder(values: Any) -> bool:
        repeated = len(values) > 1 and (values == values[0]).all()
        return bool(repeated or (np.abs(values) <= _UNMEASURED).all())

    if is_placeholder(matrices[:, 1, 0]) and not is_placeholder(matrices[:, 0, 1]):
        raise ValueError(
            f"S21 is {20 * np.log10(np.abs(matrices[:, 1, 0]).max()):.0f} dB in every file, so "
            f"only S12 seems to be measured; give {option('s_parameters', 'S12')}, or S21"
        )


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
