"""The options that say how to read a file. The command line's flags are generated from them."""

import argparse
import json
import re
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from fastorch.errors import check_choice, check_integer, check_number, check_positive

LEAST_HZ = 1e6
"""The lowest carrier frequency accepted. A smaller one was surely given in MHz or GHz."""


def _option(help: str, *choices: str, parse: Callable[[str], Any] = str, **flag: Any) -> Any:
    """Declare an option. `parse` converts its command-line text, and `flag` goes to argparse."""
    metadata = {"help": help, "choices": choices or None, "type": parse, **flag}
    return field(default=None, metadata=metadata)


def whole_numbers(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def letters_or_vector(text: str) -> str | list[float]:
    return numbers(text) if "," in text else text


def name_pairs(text: str) -> dict[str, str]:
    """Parse `ours=theirs,ours=theirs`. A file's name for a column may itself hold commas."""
    pairs = [pair.partition("=") for pair in re.split(r",\s*(?=\w+=)", text)]
    if not all(equals for _, equals, _ in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} must be like x_mm=NAME,gain_db=NAME")
    return {ours.strip(): theirs.strip() for ours, _, theirs in pairs}


class _Merge(argparse.Action):
    """Collects the pairs of a flag that is given several times."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        setattr(namespace, self.dest, (getattr(namespace, self.dest) or {}) | values)


@dataclass(frozen=True)
class Options:
    """The options of `load_paths` and `load_channels`. None leaves the choice to the reader."""

    format: str | None = _option("the file's format (default: it is recognised)", metavar="NAME")
    variable: str | None = _option(
        "which struct or array to read, if there are several", metavar="NAME"
    )
    sheet: str | None = _option("which Excel sheet to read, if there are several", metavar="NAME")
    columns: Any = _option(
        "which column or array of the file holds each quantity, as in x_mm=Weg,gain_db=Pegel",
        parse=name_pairs,
        action=_Merge,
        metavar="OURS=THEIRS,...",
    )
    file_names: str | None = _option(
        "what the names of Touchstone files hold, such as run*_{x_mm}mm", metavar="PATTERN"
    )
    index: str | None = _option("what a table's unnamed index counts", "sample", "row")
    axis_order: str | None = _option(
        "the arrays' axes: b for samples, u for users, l for paths; or for H, m for base station "
        "antennas, n for ports or x and y for a grid of them, f for frequencies; c for real and "
        "imaginary parts, and 1 for an axis of length 1",
        metavar="ULB",
    )
    angles: str | None = _option(
        "what the angles measure; the last two are for the vertical angles of rays or Sigma",
        *("axis", "broadside", "cosine", "zenith", "elevation"),
    )
    angle_unit: str | None = _option("the unit of the angles", "rad", "deg")
    phase_unit: str | None = _option("the unit of the phases", "rad", "deg")
    gain_unit: str | None = _option(
        "the unit of gains that are real numbers", "amplitude", "power", "db", "loss-db"
    )
    delay_unit: str | None = _option("the unit of the delays", "s", "us", "ns")
    length_unit: str | None = _option(
        "the unit of the ports' positions", "wavelengths", "m", "cm", "mm"
    )
    s_parameters: str | None = _option(
        "the S-parameter of each base station antenna in Touchstone files (default S21)",
        metavar="S21,S31",
    )
    link: str | None = _option("the direction that was traced", "uplink", "downlink")
    base_station: int | None = _option(
        "which node is the base station, if there are several", parse=int, metavar="NODE"
    )
    users: Any = _option("the numbers of the users to read", parse=whole_numbers, metavar="A,B,...")
    user_set: int | None = _option("DeepMIMO's receiver set", parse=int, metavar="SET")
    user_array: int | None = _option(
        "which of a user's arrays to read from NIST Q-D", parse=int, metavar="PAA"
    )
    bs_array: int | None = _option(
        "which of the base station's arrays to read from NIST Q-D", parse=int, metavar="PAA"
    )
    user_axes: Any = _option(
        "the axes of a user's array in the scene, as letters or as a line's x,y,z (default yz)",
        parse=letters_or_vector,
        metavar="AXES",
    )
    bs_axes: Any = _option(
        "the axes of the base station's array, as for --user-axes",
        parse=letters_or_vector,
        metavar="AXES",
    )
    user_rotation: Any = _option(
        "turn each user's array by these degrees about the scene's axes",
        parse=numbers,
        metavar="X,Y,Z",
    )
    bs_rotation: Any = _option(
        "turn the base station's array, as for --user-rotation", parse=numbers, metavar="X,Y,Z"
    )
    user_origin: Any = _option(
        "the point of a user's aperture at which the rays were traced", parse=numbers, metavar="X,Y"
    )
    bs_origin: Any = _option(
        "the point of the base station's aperture at which the rays were traced",
        parse=numbers,
        metavar="X,Y",
    )
    frequency: Any = _option(
        "the carrier frequency if the file lacks it, or the frequency to take from a sweep",
        parse=float,
        metavar="HZ",
    )
    subcarrier: int | None = _option(
        "the point to take from a frequency sweep, by its index from 0", parse=int, metavar="INDEX"
    )
    carrier: str | None = _option(
        "whether the file's phases include the carrier phase", "included", "missing", "conjugate"
    )
    traced_power_dbm: float | None = _option(
        "the transmit power with which the file's received powers were traced",
        parse=float,
        metavar="DBM",
    )
    draw_phases: int | None = _option(
        "for paths that have no phases, draw them from this seed", parse=int, metavar="SEED"
    )
    strongest: int | None = _option(
        "keep only this many of each user's strongest paths", parse=int, metavar="L"
    )

    def __post_init__(self) -> None:
        for entry in fields(self):
            value, metadata = getattr(self, entry.name), entry.metadata
            if value is None:
                continue
            if metadata["choices"]:
                check_choice(entry.name, value, metadata["choices"])
            elif metadata["type"] is int:
                check_integer(entry.name, value, 1 if entry.name == "strongest" else 0)
            elif metadata["type"] is str and not isinstance(value, str):
                raise ValueError(f"{entry.name} must be text, not {value!r}")
        if self.columns is not None and not (
            isinstance(self.columns, Mapping)
            and all(isinstance(name, str) for name in self.columns)
            and all(name is None or type(name) in (str, int) for name in self.columns.values())
        ):
            raise ValueError(
                "columns must map our names to the file's names or column numbers, such as "
                f'{{"x_mm": "Distance"}}, not {self.columns!r}'
            )
        if self.traced_power_dbm is not None:
            check_number("traced_power_dbm", self.traced_power_dbm)

    @property
    def given(self) -> list[str]:
        """The names of the options that are set."""
        return [name for name, value in vars(self).items() if value is not None]


def flag_name(name: str) -> str:
    """Return an option's name on the command line, where `--users` already counts random users."""
    return "select_users" if name == "users" else name


def option(name: str, value: Any = None) -> str:
    """Format an option for a message, in both its Python and its command-line spelling."""
    flag = "--" + flag_name(name).replace("_", "-")
    if value is None:
        return f"{name} ({flag})"
    text = ",".join(map("=".join, value.items())) if isinstance(value, dict) else str(value)
    return f"{name}={json.dumps(value, ensure_ascii=False)} ({flag} {shlex.quote(text)})"


def check_frequency(value: Any) -> float:
    """Return a frequency in Hz as a float, and refuse one that looks like GHz or MHz."""
    hertz = check_positive("frequency", value)
    if hertz < LEAST_HZ:
        raise ValueError(
            f"a frequency of {hertz:g} Hz looks like GHz or MHz; give {option('frequency')} in Hz, "
            f"such as {hertz:g}e{9 if hertz < 400 else 6}"
        )
    return hertz
