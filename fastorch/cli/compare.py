"""`fastorch compare`: run a study from its TOML file."""

import argparse
import sys
import tomllib
from typing import Any

from fastorch.cli.figures import configure_look, read_look


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _numbers(text: str) -> list[float]:
    try:
        return [float(number) for number in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be a number, or NUMBER,NUMBER") from None


def _axis(text: str) -> tuple[str, list[Any]]:
    name, equals, values = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} must be NAME=VALUE,VALUE")
    try:
        return name.replace("-", "_"), tomllib.loads(f"values = [{values}]")["values"]
    except tomllib.TOMLDecodeError:
        return name.replace("-", "_"), _names(values)


def configure_running(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `compare` and `reproduce` share."""
    add = parser.add_argument
    add("--out", metavar="FOLDER", help="the folder for the results (default: under runs/)")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="run on N local Dask workers")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--draws", type=int, metavar="N", help="the number of channels for each point of the sweep")
    add(
        "--keep",
        type=_names,
        metavar="WHAT",
        help="also save these for every draw: any of positions,rates,variables,slack,history",
    )
    add(
        "--plot",
        type=_names,
        metavar="KINDS",
        help="the figures to draw: any of value,difference,cdf,outage,convergence",
    )
    add(
        "--threshold",
        type=_numbers,
        metavar="A,B",
        help="find the outage at these values; write --threshold=-5,0 if the first is negative",
    )
    add(
        "--threshold-on",
        choices=("value", "rate", "sinr_db"),
        help="what the threshold applies to: the objective (default), or "
        "each user's rate or SINR in dB",
    )
    add("--xlabel", metavar="TEXT", help="the label of the figures' horizontal axis")
    configure_look(add)
    parser.epilog = (
        "Flags replace the study's own keys. The same command resumes a study that was stopped, "
        "and one with more draws, methods or points adds to it."
    )


def read_running(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the shared flags that were given, except `--out`, as keyword arguments."""
    names = ("workers", "scheduler", "draws", "keep", "plot", "threshold", "threshold_on", "xlabel")
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    return given | read_look(arguments)


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument(
        "study", help="a TOML file, whose keys help(fastorch.compare) lists in Python"
    )
    parser.add_argument(
        "--sweep",
        type=_axis,
        action="append",
        metavar="NAME=A,B",
        help="sweep these values of a setting or of a method's option; may be repeated",
    )
    parser.add_argument(
        "--csi",
        choices=("perfect", "estimate"),
        help="with pilots or errors: make powers, precoders and receivers from the true channel, "
        "or from the estimate",
    )
    parser.add_argument(
        "--device", metavar="NAME", help="the torch device on which methods run, such as cuda"
    )
    configure_running(parser)


def run(arguments: argparse.Namespace) -> None:
    """Run the study with the flags in place of its keys, and print its results."""
    from fastorch.config.tables import read_config, run_folder
    from fastorch.studies.run.runner import compare

    study = read_config(arguments.study, "")[0]
    folder, changes = run_folder(study["name"], arguments.out), read_running(arguments)
    sweep = dict(arguments.sweep or ())
    if arguments.csi and "csi" in sweep:
        raise ValueError("give --csi or --sweep csi=..., not both")
    if (
        arguments.csi
        and isinstance(stored_sweep := study.get("sweep"), dict)
        and "csi" in stored_sweep
    ):
        sweep["csi"] = [arguments.csi]
    elif arguments.csi and isinstance(setting := study.get("setting", {}), dict):
        changes["setting"] = setting | {"csi": arguments.csi}
    if arguments.device:
        changes["device"] = arguments.device
    if sweep:
        changes["sweep"] = sweep
    print(compare(arguments.study, folder, progress=True, **changes))
    print(f"wrote {folder}", file=sys.stderr)
