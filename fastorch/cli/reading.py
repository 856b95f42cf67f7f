"""The flags that say how to read a file of paths."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fastorch.io.table import Labelled

FILE_HELP = "a path table (.csv), .npz, .mat, NIST Q-D output (.json) or a DeepMIMO folder"
_IMPORT_FLAGS = ("link", "base_station", "select_users", "user_axes", "bs_axes", "frequency")
READING_FLAGS = ("format", *_IMPORT_FLAGS)


def _numbers(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


_numbers.__name__ = "list of whole numbers"


def configure_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("ray tracers' files").add_argument
    add("--format", choices=("paths", "sionna", "deepmimo", "nist-qd"), help="(default: detected)")
    add(
        "--traced",
        "--link",
        dest="link",
        choices=("uplink", "downlink"),
        help="the direction that was traced",
    )
    add("--base-station", type=int, metavar="NODE")
    add("--select-users", type=_numbers, metavar="A,B,...")
    add("--user-axes", metavar="AXES", help="the array's axes in the scene (default yz)")
    add("--bs-axes", metavar="AXES")
    add("--frequency", type=float, metavar="HZ", help="add the carrier phase at this frequency")


def refuse_flags(given: dict[str, Any], names: tuple[str, ...], reason: str) -> None:
    if extra := [name for name in names if name in given]:
        raise ValueError(f"--{extra[0].replace('_', '-')} is only for {reason}")


def read_file(given: dict[str, Any]) -> "Labelled":
    """`given` holds the arguments that are not None."""
    from fastorch.io import raytracers
    from fastorch.io.paths import load_labelled

    importers: dict[str, Any] = {
        "sionna": raytracers.read_sionna,
        "deepmimo": raytracers.read_deepmimo,
        "nist-qd": raytracers.read_nist_qd,
    }
    kind = given.get("format") or _detect(Path(given["file"]))
    if kind == "paths":
        refuse_flags(given, _IMPORT_FLAGS, "a ray tracer's file")
        return load_labelled(given["file"])
    flags = {name.removeprefix("select_"): given[name] for name in _IMPORT_FLAGS if name in given}
    return importers[kind](given["file"], **flags)


def _detect(file: Path) -> str:
    from fastorch.io import archives

    if file.is_dir():
        return "deepmimo"
    if file.suffix.lower() in archives.SUFFIXES:
        names = archives.read_arrays(file)
        return "sionna" if "theta_t" in names else "deepmimo" if "aoa_az" in names else "paths"
    return "nist-qd" if file.suffix.lower() == ".json" else "paths"
