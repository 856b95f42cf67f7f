"""Parsing Touchstone files of versions 1 and 2 into S-parameters."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.io.text import clean

Row = tuple[int, list[float]]
"""A line's number, counted from 1, and the numbers on it."""
Keywords = dict[str, list[str]]
"""The words that follow each of version 2's keywords, all in lower case."""

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_OUTPUTS = {"z": (1,), "y": (-1,), "h": (1, -1), "g": (-1, 1)}
"""For each port, 1 where a kind of parameter gives its voltage, and −1 where its current."""
_KEYWORDS = (
    *("version", "number of ports", "two-port data order", "number of frequencies", "reference"),
    *("number of noise frequencies", "matrix format", "mixed-mode order", "network data"),
    *("noise data", "begin information", "end information", "end"),
)
_NOISE_WIDTH = 5


@dataclass(frozen=True)
class _OptionLine:
    """What the line that starts with # says. The defaults are the specification's."""

    unit: str = "ghz"
    parameter: str = "s"
    form: str = "ma"
    ohms: tuple[float, ...] = (50.0,)


def read(text: str, name: str) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the frequencies `[F]` in Hz and the S-parameters `[F, P, P]`, in the file's order.

    `text` has no comments. In version 1 the file's `name` gives the number of ports.
    """
    options, keywords, rows = _sections(text)
    version_1 = keywords.get("version", ["1"])[0].startswith("1")
    suffix = re.search(r"\.[a-z](\d+)p$", name.lower())
    ports = _count(keywords, "number of ports") or (int(suffix[1]) if suffix else 0)
    if not ports:
        raise ValueError("it lacks [Number of Ports]; add that, or name the file as .s2p")
    layout = _choice(keywords, "matrix format", "full", "lower", "upper")
    pairs = ports**2 if layout == "full" else ports * (ports + 1) // 2
    if version_1 and ports == 2:
        rows = _without_noise(rows)
    stated = _count(keywords, "number of frequencies")
    records = np.array(_records(rows, pairs, ports, whole_pairs=not stated))
    if stated and stated != len(records):
        raise ValueError(
            f"[Number of Frequencies] is {stated}, but it has {len(records)}; is it complete?"
        )
    first, second = records[:, 1::2], records[:, 2::2]
    size = 10 ** (first / 20) if options.form == "db" else first
    values = first + 1j * second if options.form == "ri" else size * np.exp(1j * np.deg2rad(second))
    if layout == "full":
        matrices = values.reshape(-1, ports, ports)
        if ports == 2 and _choice(keywords, "two-port data order", "21_12", "12_21") == "21_12":
            matrices = matrices.swapaxes(1, 2)
    else:
        row, column = (np.tril_indices if layout == "lower" else np.triu_indices)(ports)
        matrices = np.zeros((len(values), ports, ports), complex)
        matrices[:, row, column] = matrices[:, column, row] = values
    order, impedance_scale = _modes(keywords, ports)
    if options.parameter != "s":
        # Version 1 has divided its impedances by the reference, and multiplied its admittances.
        ohms = np.ones(ports) if version_1 else _references(options, keywords, ports)
        matrices = _scattering(matrices, options.parameter, ohms[order] * impedance_scale)
    by_port = np.argsort(order)
    return records[:, 0] * _HERTZ[options.unit], matrices[:, by_port][:, :, by_port]


def _sections(text: str) -> tuple[_OptionLine, Keywords, list[Row]]:
    """Split the file into its option line, its keywords and its rows of network data."""
    options, section, rows = None, "", []
    keywords: Keywords = {}
    for number, line in enumerate(map(clean, text.lower().split("\n")), 1):
        keyword = re.fullmatch(r"\[(.*?)\](.*)", line)
        name = " ".join(keyword[1].replace("_", " ").split()) if keyword else ""
        if not line or (section == "begin information" and name != "end information"):
            continue
        if keyword:
            if name not in _KEYWORDS:
                raise ValueError(f"line {number}: [{name}] is no keyword of Touchstone 2.0")
            section, keywords[name] = name, keyword[2].split()
        elif line.startswith("#"):
            options = options or _option_line(number, line)  # only the first one counts
        elif _continues(section, keywords):
            keywords[section] += line.split()
        elif section not in ("noise data", "end"):
            rows.append((number, _numbers(number, line)))
    if not rows:
        raise ValueError("it has no rows of network data; is it complete?")
    return options or _OptionLine(), keywords, rows


def _continues(section: str, keywords: Keywords) -> bool:
    """Whether the last keyword takes a word for each port, and still lacks some."""
    listed = section in ("reference", "mixed-mode order")
    return listed and len(keywords[section]) < _count(keywords, "number of ports")


def _numbers(number: int, line: str) -> list[float]:
    # White space separates the numbers, so a comma within one can only be its decimal mark.
    words = (line if "." in line else line.replace(",", ".")).split()
    try:
        return [float(word) for word in words]
    except ValueError:
        marks = "; use one decimal mark, and spaces between the numbers" * ("," in line)
        raise ValueError(
            f"line {number}: cannot be read as Touchstone, since {line[:60]!r} is not a row of "
            f"numbers{marks}"
        ) from None


def _option_line(number: int, line: str) -> _OptionLine:
    """Parse the option line, whose words may come in any order or be left out."""
    found: dict[str, Any] = {}
    if ohms := re.search(r"(?<![a-z])r\s*((?:[\d.][\d.,e+-]*\s*)+)", line):
        found["ohms"] = tuple(_numbers(number, ohms[1]))
        line = line.replace(ohms[0], " ")
    words = line[1:].split()
    kinds = {"unit": _HERTZ, "parameter": ("s", *_OUTPUTS), "form": ("ri", "ma", "db")}
    for word in words:
        kind = next((kind for kind, choices in kinds.items() if word in choices), "")
        if word in ("ms", "us", "ns", "sec") or (word == "s" and words.count("s") > 1):
            raise ValueError(
                f"line {number}: it is a sweep over time, in seconds, and states no frequency; "
                "save a sweep over frequency, or a table in which the time is the sample"
            )
        if not kind or found.setdefault(kind, word) != word:
            raise ValueError(
                f"line {number}: the option line has {word!r}, but takes one each of a unit from "
                "Hz to GHz; S, Y, Z, H or G; RI, MA or DB; and R with a resistance"
            )
    return _OptionLine(**found)


def _count(keywords: Keywords, name: str) -> int:
    """Return the whole number that follows a keyword, or 0 if the keyword is absent."""
    text = " ".join(keywords.get(name, ["0"]))
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise ValueError(f"[{name.title()}] must be a whole number, not {text!r}")
    return int(text)


def _choice(keywords: Keywords, name: str, *choices: str) -> str:
    """Return the word that follows a keyword. The first of the `choices` is the default."""
    word = " ".join(keywords.get(name, choices[:1]))
    if word not in choices:
        raise ValueError(f"[{name.title()}] must be {' or '.join(choices)}, not {word!r}")
    return word


def _without_noise(rows: list[Row]) -> list[Row]:
    """Drop version 1's noise data: last rows of five numbers, whose frequency starts again.

    A falling frequency alone does not mark them, since some analysers sweep downwards.
    """
    end = len(rows)
    while end and len(rows[end - 1][1]) == _NOISE_WIDTH:
        end -= 1
    swept = [numbers[0] for _, numbers in rows[:end] if len(numbers) % 2]
    return rows[:end] if swept and end < len(rows) and rows[end][1][0] <= max(swept) else rows


def _records(rows: list[Row], pairs: int, ports: int, whole_pairs: bool) -> list[list[float]]:
    """Join the rows into one record for each frequency, which must start on a new line.

    With `whole_pairs`, no line may end within a pair, which tells short rows from wrapped ones.
    """
    width, start = 1 + 2 * pairs, 0
    records: list[list[float]] = []
    for number, numbers in rows:
        if not records or len(records[-1]) == width:
            records.append(list(numbers))
            start = number
        elif (whole_pairs and len(numbers) % 2) or len(records[-1]) + len(numbers) > width:
            break
        else:
            records[-1] += numbers
    if len(records[-1]) != width:
        raise ValueError(
            f"line {start}: a {ports}-port network needs {width} numbers for each frequency, but "
            f"this one has {len(records[-1])}; is the file whole, and is its number of ports right?"
        )
    return records


def _modes(keywords: Keywords, ports: int) -> tuple[list[int], list[float]]:
    """Return the port that each row of the matrix stands for, and the factor on its reference.

    A pair's differential mode takes the lower of its two numbers, and its common mode the higher.
    """
    if "mixed-mode order" not in keywords:
        return list(range(ports)), [1.0] * ports
    words = keywords["mixed-mode order"]
    modes = [word for word in words if re.fullmatch(r"s\d+|[dc]\d+,\d+", word)]
    order = [(max if m[0] == "c" else min)(map(int, m[1:].split(","))) - 1 for m in modes]
    if sorted(order) != list(range(ports)):
        raise ValueError(f"[Mixed-Mode Order] must list {ports} modes, not {' '.join(words)!r}")
    return order, [{"s": 1.0, "d": 2.0, "c": 0.5}[mode[0]] for mode in modes]


def _references(options: _OptionLine, keywords: Keywords, ports: int) -> NDArray[Any]:
    """Return each port's reference resistance in ohms."""
    try:
        ohms = np.broadcast_to(np.array(keywords.get("reference", options.ohms), float), ports)
    except ValueError:
        ohms = np.zeros(1)
    if not (ohms > 0).all():
        raise ValueError(f"it needs a positive reference resistance for each of its {ports} ports")
    return ohms


def _scattering(matrices: NDArray[Any], parameter: str, ohms: NDArray[Any]) -> NDArray[Any]:
    """Convert Z, Y, H or G to S = Σ (P + I)⁻¹ (P − I), with P normalised and Σ from `_OUTPUTS`."""
    if len(_OUTPUTS[parameter]) not in (1, len(ohms)):
        raise ValueError(f"{parameter.upper()}-parameters are only for networks of two ports")
    signs = np.broadcast_to(_OUTPUTS[parameter], len(ohms))
    scale, identity = ohms ** (-signs / 2), np.eye(len(ohms))
    normalised = scale[:, None] * matrices * scale
    try:
        return signs[:, None] * np.linalg.solve(normalised + identity, normalised - identity)
    except np.linalg.LinAlgError:
        raise ValueError(f"its {parameter.upper()}-parameters have no S-parameters") from None
