"""`fastorch solve`: its arguments."""

import argparse
import tomllib
from collections.abc import Callable
from textwrap import fill
from typing import Any

from fastorch.cli.figures import configure_look
from fastorch.cli.reading import FILE_HELP, configure_reading
from fastorch.solvers.registry import METHODS

_DESCRIPTION = """\
Find the best antenna positions, and print their value beside that of fixed antennas.

examples:
  Random channels, with antennas that stay half a wavelength apart:
    fastorch solve --min-spacing 0.5
  Ray-traced channels that ship with fastorch, saved for MATLAB and drawn:
    fastorch solve munich --min-spacing 0.5 --snr-db 110 --out best.mat --plot best.png
  A zero-forcing downlink from a fluid base station to three single antennas:
    fastorch solve --users 3 --antennas 1 --fixed-users --downlink --objective zf \\
        --bs-antennas 4 --bs-size 6 --bs-min-spacing 0.5

methods, for --method:
"""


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
_size, _count = _one_or_pair(float), _one_or_pair(int)


def _corners(text: str) -> Any:
    listed = [*map(_size, text.split(","))]
    return listed if listed[1:] else listed[0]


_corners.__name__ = "corners"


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
    parser.usage = "fastorch solve [FILE] [options]"
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    methods = (f"  {name:19}{method.summary}" for name, method in METHODS.items())
    parser.description = _DESCRIPTION + "\n".join(methods)
    parser.add_argument(
        "file",
        nargs="?",
        help=f"{FILE_HELP}. A file of pilots works too. Without a file, channels are random",
    )
    for title, description, add_flags in _GROUPS:
        add_flags(
            parser.add_argument_group(title, description and fill(description, 76)).add_argument
        )
    configure_reading(parser)


def _add_arrays(add: Callable[..., Any]) -> None:
    add(
        "--antennas",
        type=_count,
        default=4,
        metavar="N",
        help="each user's number of antennas (default %(default)s)",
    )
    add(
        "--size",
        type=_size,
        default=10.0,
        metavar="W",
        help="the length of a user's aperture, or a plane such as 3x3 (default 10)",
    )
    add(
        "--min-spacing",
        type=float,
        default=0.0,
        metavar="D",
        help="the smallest distance between a user's antennas (default 0; 0.5 is usual)",
    )
    add(
        "--ports", type=_count, metavar="K", help="allow only K evenly spaced ports; 7x7 on a plane"
    )
    add(
        "--fixed-users", action="store_true", help="fix the users' antennas half a wavelength apart"
    )
    add(
        "--bs-antennas",
        type=_count,
        default=64,
        metavar="M",
        help="the base station's number of antennas, or a grid such as 8x8 (default %(default)s)",
    )
    add(
        "--bs-spacing",
        type=float,
        default=0.5,
        metavar="D",
        help="the distance between a fixed base station's antennas (default %(default)s)",
    )
    add("--bs-size", type=_size, metavar="W", help="make the base station fluid, on this aperture")
    add(
        "--bs-min-spacing",
        type=float,
        default=0.0,
        metavar="D",
        help="the smallest distance between a fluid base station's antennas (default 0)",
    )
    add(
        "--bs-ports",
        type=_count,
        metavar="K",
        help="allow a fluid base station only K evenly spaced ports",
    )
    add(
        "--bs-feeds",
        type=int,
        metavar="K",
        help="the number of signals that drive its antennas, and so the rows of your --channel",
    )
    add(
        "--corner",
        type=_corners,
        metavar="X",
        help="where a user's aperture begins: 2, or 2x0 on a plane; or a,b,... for each user",
    )
    add(
        "--bs-corner",
        type=_corners,
        metavar="X",
        help="where the base station's aperture begins; a,b,... gives it an array at each place",
    )
    add(
        "--bs-arrays",
        type=int,
        metavar="K",
        help="give the base station K arrays, each as the other --bs- flags describe",
    )


def _add_power(add: Callable[..., Any]) -> None:
    add(
        "--snr-db",
        type=_one_or_list,
        metavar="DB",
        help="the transmit power over the noise power (default 10). If the gains include "
        "the path loss, it is often above 100",
    )
    add(
        "--power-dbm",
        type=_one_or_list,
        metavar="DBM",
        help="the transmit power, in place of --snr-db",
    )
    add("--noise-dbm", type=float, metavar="DBM", help="the noise power, for --power-dbm")


def _add_objective(add: Callable[..., Any]) -> None:
    add(
        "--objective",
        metavar="NAME",
        help="capacity (default), zf, mmse, min-rate, least-power, mrt, fama, or FILE.py:FUNCTION",
    )
    add(
        "--downlink",
        action="store_true",
        help="the base station transmits, and --snr-db is its total power",
    )
    add(
        "--weights",
        type=_one_or_list,
        metavar="A,B,...",
        help="the weight of each user's rate in the sum",
    )
    add("--streams", type=int, metavar="S", help="the largest number of streams for each user")
    add(
        "--rate",
        type=_one_or_list,
        metavar="R",
        help="the rate that least-power must give each user, in bit/s/Hz",
    )


def _add_method(add: Callable[..., Any]) -> None:
    add(
        "--method",
        default="auto",
        help="one of the methods above (default %(default)s). Your own is "
        "FILE.py:FUNCTION, or FILE.py:CLASS with --option model=RUN",
    )
    add(
        "--effort",
        default="balanced",
        help="how long auto searches: fast, balanced or thorough (default %(default)s)",
    )
    add(
        "--seed",
        type=int,
        default=0,
        help="the seed of the random channels and of the search (default %(default)s)",
    )
    add(
        "--search-paths",
        type=int,
        metavar="L",
        help="search with each user's L strongest paths, and score the answer with all",
    )
    add(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option of the method, such as particles=20 for pso; may be repeated",
    )


def _add_output(add: Callable[..., Any]) -> None:
    add("--json", action="store_true", help="print one JSON object instead of a table")
    add(
        "--bound",
        choices=("sharp", "tight", "paper", "none"),
        help="an upper bound on the value of any layout; sharp is the closest. The default is "
        "tight for the sum capacity of one channel's uplink over paths to a fixed base station, "
        "and otherwise none",
    )
    add("--out", metavar="FILE", help="save the solution (.npz or .mat), or a table of it (.csv)")
    add("--plot", metavar="FILE", help="draw one sample (.png, .pdf or .svg)")
    add(
        "--plot-kind",
        choices=("landscape", "pattern", "layout"),
        help="draw the value as each antenna moves (default), the beam pattern, or the antennas "
        "and variables themselves (default if no antenna moves)",
    )
    add("--plot-conjugate", action="store_true", help="mirror the pattern of your own beams")
    add("--history", action="store_true", help="report the method's value at each iteration")
    add("--plot-sample", type=int, default=0, metavar="I", help="which sample to draw (default 0)")
    configure_look(add)


def _add_random_channels(add: Callable[..., Any]) -> None:
    add("--batch", type=int, metavar="B", help="the number of channels to draw (default 5)")
    add("--users", type=int, metavar="U", help="the number of users (default 2)")
    add("--paths", type=int, metavar="L", help="each user's number of paths (default 5)")
    add("--delay-spread", type=float, metavar="SECONDS", help="draw delays too, for --bandwidth")
    add("--rician-k", type=float, metavar="K", help="the first path's power over the others'")
    add(
        "--correlation",
        choices=("jakes", "clarke"),
        help="draw rich scattering at the --ports, in place of paths",
    )


def _add_ensembles(add: Callable[..., Any]) -> None:
    add(
        "--bandwidth",
        type=float,
        metavar="HZ",
        help="choose one layout for a whole band; with --frequency, beam squint is included",
    )
    add(
        "--subcarriers",
        type=int,
        metavar="K",
        help="the number of subcarriers in that band (default 32)",
    )
    add("--fading", action="store_true", help="choose one layout for random phases of the paths")
    add(
        "--aod-error-deg",
        type=float,
        metavar="DEG",
        help="choose a layout that is robust to this standard deviation in the departure angles",
    )
    add(
        "--aoa-error-deg",
        type=float,
        metavar="DEG",
        help="the standard deviation of the error in the arrival angles",
    )
    add(
        "--gain-error",
        type=float,
        metavar="SHARE",
        help="the standard deviation of the relative error in the gains, such as 0.1",
    )
    add(
        "--csi",
        choices=("perfect", "estimate"),
        help="with errors or pilots: make powers, precoders and receivers for each channel that "
        "may be the true one (default), or once for the estimate",
    )
    add(
        "--members",
        type=int,
        metavar="S",
        help="the number of draws of the fading or the errors (default 32)",
    )
    add("--pooled", action="store_true", help="choose one layout for all samples")
    add(
        "--quantile",
        type=float,
        metavar="Q",
        help="optimise this quantile (the outage value) instead of the mean",
    )
    add(
        "--efficiency",
        type=float,
        metavar="ETA",
        help="model the mutual coupling of the users' antennas, with an efficiency such as 0.95",
    )
    add(
        "--bs-efficiency",
        type=float,
        metavar="ETA",
        help="model the mutual coupling of the base station's antennas",
    )


def _add_own_model(add: Callable[..., Any]) -> None:
    many: dict[str, Any] = {"action": "append", "type": _option}
    add(
        "--channel",
        metavar="FUNCTION",
        help="a function or a Channel subclass in place of random paths. With none, there are no "
        "users unless you give --antennas, and --bs-antennas 0 leaves out the base station",
    )
    add(
        "--data",
        metavar="FUNCTION",
        help="a function of batch and seed that draws the data for your other functions",
    )
    add(
        "--constant",
        **many,
        dest="constants",
        metavar="NAME=VALUE",
        help="data that are the same for all samples; may be repeated",
    )
    add(
        "--optimise",
        **many,
        dest="variables",
        metavar="NAME=TABLE",
        help="""a variable, as in 'phases={kind="phases",shape=32,levels=4}'. The kinds are """
        "phases, box, beams, choice and subset, and the other keys are their arguments",
    )
    add(
        "--subject-to",
        action="append",
        metavar="FUNCTION",
        help="a constraint, which is met where the function is 0 or more; may be repeated",
    )
    add("--rates", metavar="FUNCTION", help="each user's rate under your objective")
    add("--minimise", action="store_true", help="minimise your objective instead of maximising it")
    add("--quantity", metavar="TEXT", help="the name of your objective in tables and figures")
    add("--unit", metavar="TEXT", help="the unit of your objective")


def _add_pilots(add: Callable[..., Any]) -> None:
    add(
        "--plug-in",
        action="store_true",
        help="use one estimate of the paths instead, which is quicker",
    )
    add("--pilots", action="store_true", help="read the pilots of a file that has paths too")


_GROUPS = (
    (
        "arrays (lengths in wavelengths)",
        "A file of channels by port gives the ports and sizes. Its base station uses all of its "
        "antennas, unless --bs-antennas chooses fewer.",
        _add_arrays,
    ),
    ("power (one value, or a,b,... for each user)", None, _add_power),
    ("objective", None, _add_objective),
    ("method", None, _add_method),
    ("output", None, _add_output),
    ("random channels", None, _add_random_channels),
    ("wide bands, fading, errors and coupling", None, _add_ensembles),
    (
        "a model of your own",
        "Each function is FILE.py:FUNCTION or MODULE:FUNCTION, and gets its arguments by name.",
        _add_own_model,
    ),
    (
        "a file of pilots",
        "The layout is chosen for --members draws from the posterior of the paths, or by --method "
        "pilot-predictor. --paths gives each user's number of paths, if you know it.",
        _add_pilots,
    ),
)
"""The title, the description and the flags of each part of the help."""
