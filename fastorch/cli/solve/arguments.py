"""`fastorch solve`: its arguments."""

import argparse
import tomllib
from collections.abc import Callable
from typing import Any

from fastorch.cli.figures import configure_look
from fastorch.cli.reading import FILE_HELP, configure_reading


def _one_or_pair(kind: Callable[[str], Any]) -> Callable[[str], Any]:
    def number_or_pair(text: str) -> Any:
        values = tuple(kind(part) for part in text.lower().split("x"))
        return values[0] if len(values) == 1 else values

    return number_or_pair


def _one_or_list(text: str) -> float | list[float]:
    values = [float(part) for part in text.split(",")]
    return values[0] if len(values) == 1 else values


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} must be NAME=VALUE")
    try:
        return name.replace("-", "_"), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name.replace("-", "_"), value


_one_or_list.__name__ = "number or list"


class _Typed(argparse.Action):
    """Store a value, and list its name in `typed`, to tell it from a default.

    A file or an objective may override a default, but not a value that the user typed.
    """

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        setattr(namespace, self.dest, values)
        namespace.typed += (self.dest,)


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.register("action", None, _Typed)
    parser.set_defaults(typed=())
    size, count = _one_or_pair(float), _one_or_pair(int)

    def corners(text: str) -> Any:
        listed = [*map(size, text.split(","))]
        return listed if listed[1:] else listed[0]

    parser.add_argument(
        "file",
        nargs="?",
        help=f"{FILE_HELP}, or a file of pilots; without it, random channels",
    )
    add = parser.add_argument_group(
        "arrays (lengths in wavelengths)",
        "A file of channels by port gives the ports and sizes. Its base station uses all of its "
        "antennas, unless --bs-antennas chooses fewer.",
    ).add_argument
    add(
        "--antennas", type=count, default=4, metavar="N", help="for each user (default %(default)s)"
    )
    add(
        "--size",
        type=size,
        default=10.0,
        metavar="W",
        help="a line, or a plane such as 3x3 (default 10)",
    )
    add("--min-spacing", type=float, default=0.0, metavar="D", help="(default 0)")
    add("--ports", type=count, metavar="K", help="allow only K evenly spaced ports; 7x7 on a plane")
    add("--fixed-users", action="store_true", help="hold users half a wavelength apart")
    add(
        "--bs-antennas",
        type=count,
        default=64,
        metavar="M",
        help="8x8 is a planar array (default %(default)s)",
    )
    add(
        "--bs-spacing",
        type=float,
        default=0.5,
        metavar="D",
        help="of a fixed base station (default %(default)s)",
    )
    add("--bs-size", type=size, metavar="W", help="make the base station fluid, on this aperture")
    add("--bs-min-spacing", type=float, default=0.0, metavar="D")
    add("--bs-ports", type=count, metavar="K")
    add(
        "--bs-feeds",
        type=int,
        metavar="K",
        help="the rows of your --channel, if not one an antenna",
    )
    add(
        "--corner",
        type=corners,
        metavar="X",
        help="where a user's aperture begins: 2, or 2x0 on a plane; or a,b,... for each user",
    )
    add("--bs-corner", type=corners, metavar="X", help="the same; a,b,... gives an array at each")
    add("--bs-arrays", type=int, metavar="K", help="so many arrays, each as the --bs- flags say")

    add = parser.add_argument_group("objective").add_argument
    add(
        "--objective",
        metavar="NAME",
        help="capacity (default), zf, mmse, min-rate, least-power, mrt, fama, or FILE.py:FUNCTION",
    )
    add("--downlink", action="store_true", help="the base station transmits, with --snr-db in all")
    add("--weights", type=_one_or_list, metavar="A,B,...", help="of the users' rates in a sum")
    add("--streams", type=int, metavar="S", help="the most for each user")
    add("--rate", type=_one_or_list, metavar="R", help="each user's bit/s/Hz, for least-power")

    add = parser.add_argument_group(
        "a model of your own (see docs/own.md)",
        "Each function is FILE.py:FUNCTION or MODULE:FUNCTION.",
    ).add_argument
    many: dict[str, Any] = {"action": "append", "type": _option}
    add(
        "--channel",
        metavar="FUNCTION",
        help="a function or a Channel subclass in place of random paths. With none, there are no "
        "users unless you give --antennas, and --bs-antennas 0 leaves out the base station",
    )
    add("--data", metavar="FUNCTION", help="draws what your functions name, from batch and seed")
    add(
        "--constant",
        **many,
        dest="constants",
        metavar="NAME=VALUE",
        help="the same for all samples",
    )
    add(
        "--optimise",
        **many,
        dest="variables",
        metavar="NAME=TABLE",
        help="""a variable, as in 'phases={kind="phases",shape=32,levels=4}'. The kinds are """
        "phases, box, beams, choice and subset, and the other keys are their arguments",
    )
    add("--subject-to", action="append", metavar="FUNCTION", help="must be 0 or more")
    add("--rates", metavar="FUNCTION", help="each user's rate under your objective")
    add("--minimise", action="store_true", help="less of your objective is better")
    add("--quantity", metavar="TEXT", help="what to call your objective")
    add("--unit", metavar="TEXT", help="its unit")

    add = parser.add_argument_group("the real channel (see docs/ensembles.md)").add_argument
    add(
        "--bandwidth",
        type=float,
        metavar="HZ",
        help="one layout for a band; with --frequency, beam squint too",
    )
    add("--subcarriers", type=int, metavar="K", help="(default 32)")
    add("--fading", action="store_true", help="one layout for any phases of the paths")
    add("--aod-error-deg", type=float, metavar="DEG", help="hedge against errors in the paths")
    add("--aoa-error-deg", type=float, metavar="DEG")
    add("--gain-error", type=float, metavar="SHARE")
    add(
        "--csi",
        choices=("perfect", "estimate"),
        help="with errors or pilots: make powers, precoders and receivers for each channel that "
        "may be the true one (default), or once for the estimate",
    )
    add("--members", type=int, metavar="S", help="draws of the fading or the errors (default 32)")
    add("--pooled", action="store_true", help="one layout for all samples")
    add("--quantile", type=float, metavar="Q", help="optimise this outage value, and not the mean")
    add("--efficiency", type=float, metavar="ETA", help="couple the users' antennas; 0.95, say")
    add("--bs-efficiency", type=float, metavar="ETA", help="couple the base station's")

    add = parser.add_argument_group(
        "a file of pilots (see docs/pilots.md)",
        "The layout is chosen for --members draws from the posterior, or by --method "
        "pilot-predictor. --paths gives each user's number of paths, if you know it.",
    ).add_argument
    add("--plug-in", action="store_true", help="trust one estimate instead, which is quicker")
    add("--pilots", action="store_true", help="read the pilots of a file that has paths too")

    add = parser.add_argument_group("power (one value, or a,b,... for each user)").add_argument
    add("--snr-db", type=_one_or_list, metavar="DB", help="transmit power over noise (default 10)")
    add(
        "--power-dbm",
        type=_one_or_list,
        metavar="DBM",
        help="with --noise-dbm, instead of --snr-db",
    )
    add("--noise-dbm", type=float, metavar="DBM")

    add = parser.add_argument_group("method").add_argument
    add(
        "--method",
        default="auto",
        help="see docs/methods.md (default %(default)s); or FILE.py:FUNCTION, or FILE.py:CLASS "
        "with --option model=RUN",
    )
    add("--effort", default="balanced", help="fast, balanced or thorough (default %(default)s)")
    add("--seed", type=int, default=0)
    add(
        "--search-paths",
        type=int,
        metavar="L",
        help="search with the strongest paths; score with all",
    )
    add(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="one of the method's own",
    )

    add = parser.add_argument_group("random channels").add_argument
    add("--batch", type=int, metavar="B", help="(default 5)")
    add("--users", type=int, metavar="U", help="(default 2)")
    add("--paths", type=int, metavar="L", help="(default 5)")
    add("--delay-spread", type=float, metavar="SECONDS", help="draw delays too, for --bandwidth")
    add("--rician-k", type=float, metavar="K", help="the first path's power over the others'")
    add(
        "--correlation",
        choices=("jakes", "clarke"),
        help="draw rich scattering at the --ports, in place of paths",
    )

    configure_reading(parser)

    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object instead of a table")
    add(
        "--bound",
        choices=("sharp", "tight", "paper", "none"),
        help="how much any layout could add (see docs/bounds.md). The default is tight for the "
        "sum capacity of one channel's uplink over paths to a fixed base station, and otherwise "
        "none",
    )
    add("--out", metavar="FILE", help="save the solution (.npz or .mat), or a table of it (.csv)")
    add("--plot", metavar="FILE", help="draw one sample (.png, .pdf or .svg)")
    add(
        "--plot-kind",
        choices=("landscape", "pattern", "layout"),
        help="the value as each antenna moves (default), the beam pattern, or the antennas and "
        "variables themselves (default if no antenna moves)",
    )
    add("--plot-conjugate", action="store_true", help="mirror the pattern of your own beams")
    add("--history", action="store_true", help="report the method's value at each iteration")
    add("--plot-sample", type=int, default=0, metavar="I", help="which sample to draw (default 0)")
    configure_look(add)
