"""`fastorch inspect`."""

import argparse
import json
import math
import sys
from typing import TYPE_CHECKING, Any

from fastorch.cli.figures import configure_look, read_look
from fastorch.cli.reading import FILE_HELP, configure_reading, read_file
from fastorch.errors import check_integer, check_number

if TYPE_CHECKING:
    from fastorch.io.reading import Labelled

_MOST_LABELS = 12


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", help=FILE_HELP)
    add("--snr-db", type=float, metavar="DB", help="transmit power over noise (default 10)")
    add("--power-dbm", type=float, metavar="DBM", help="with --noise-dbm, instead of --snr-db")
    add("--noise-dbm", type=float, metavar="DBM")
    add("--json", action="store_true", help="print one JSON object instead of a table")
    add("--plot", metavar="FILE", help="draw the paths' angles and powers (.png, .pdf or .svg)")
    add("--plot-sample", type=int, default=0, metavar="I", help="which sample to draw (default 0)")
    configure_look(add)
    configure_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    snr_db, look = _snr_db(arguments), read_look(arguments)
    if arguments.plot:
        from fastorch.io.files import check_suffix
        from fastorch.plots.saving import SUFFIXES

        check_suffix("--plot", arguments.plot, SUFFIXES)
    read = read_file(vars(arguments))
    check_integer("--plot-sample", arguments.plot_sample, 0, max(len(read.paths) - 1, 0))
    facts = _facts(read, snr_db)
    print(json.dumps(facts, allow_nan=False) if arguments.json else _as_table(facts))
    if arguments.plot:
        from fastorch.plots.paths import plot_paths

        plot_paths(
            read.paths, arguments.plot, sample=arguments.plot_sample, names=read.users, **look
        )
        print(f"wrote {arguments.plot}", file=sys.stderr)


def _snr_db(arguments: argparse.Namespace) -> float:
    snr, power, noise = arguments.snr_db, arguments.power_dbm, arguments.noise_dbm
    if power is None and noise is None:
        return check_number("--snr-db", 10.0 if snr is None else snr)
    if power is None or noise is None or snr is not None:
        raise ValueError("give the power as --snr-db, or as --power-dbm with --noise-dbm")
    return check_number("--power-dbm less --noise-dbm", power - noise)


def _facts(read: "Labelled", snr_db: float) -> dict[str, Any]:
    """Ranges are the least and the greatest, over paths and users that are not padding."""
    import torch

    def span(values: torch.Tensor) -> list[Any] | None:
        return [values.min().item(), values.max().item()] if values.numel() else None

    paths = read.paths.as_batch().to(torch.float64)
    size = paths.gain.abs()
    live = size > 0
    total_db = (2 * size.log()).logsumexp(-1)[live.any(-1)] * 10 / math.log(10)
    return {
        "format": read.format,
        "samples": read.samples or [str(i) for i in range(len(paths))],
        "users": read.users or [str(i) for i in range(paths.shape[1])],
        "paths": span(live.sum(-1)),
        "blocked": int(paths.blocked.sum()),
        "base_station": read.base_station,
        "planar": paths.planar,
        "frequency": read.frequency,
        "gain_db": span(20 * size[live].log10()),
        "delay_ns": None if paths.delay is None else span(paths.delay[live] * 1e9),
        "snr_db": snr_db,
        "received_snr_db": span(total_db + snr_db),
        "conventions": read.conventions,
    }


def _as_table(facts: dict[str, Any]) -> str:
    def labels(name: str) -> str:
        own = facts[name]
        return f"{len(own)} ({', '.join(own[:_MOST_LABELS] + ['...'] * (len(own) > _MOST_LABELS))})"

    def span(name: str, unit: str, digits: int = 1) -> str:
        ends = dict.fromkeys(f"{value:.{digits}f}" for value in facts[name] or ())
        return f"{' to '.join(ends)} {unit}" if ends else "none"

    rows = {
        "format": facts["format"],
        "samples": labels("samples"),
        "users": labels("users"),
        "paths": span("paths", "a user", 0)
        + f"; {facts['blocked']} blocked" * bool(facts["blocked"]),
        "base station": facts["base_station"],
        "directions": "along two axes" if facts["planar"] else "along one axis, so for lines only",
        "carrier": f"{facts['frequency'] / 1e9:g} GHz" if facts["frequency"] else "not stated",
        "gains": span("gain_db", "dB a path"),
        "delays": span("delay_ns", "ns"),
        "received SNR": span(
            "received_snr_db", f"dB a user and antenna pair, at --snr-db {facts['snr_db']:g}"
        ),
    }
    lines = [f"{name:<14}{value}" for name, value in rows.items()]
    return "\n".join([*lines, "", "Assumed", *(f"  {own}" for own in facts["conventions"])])
