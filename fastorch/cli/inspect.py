"""`fastorch inspect`: show what is read from a file of channels, and what is assumed."""

import argparse
import json
import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from fastorch.cli.figures import configure_look, read_look
from fastorch.cli.reading import FILE_HELP, configure_reading, read_file
from fastorch.errors import check_integer, check_number

if TYPE_CHECKING:
    from torch import Tensor

    from fastorch.io.reading.source import Labelled

_MOST_LABELS = 12


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("file", help=FILE_HELP)
    add("--snr-db", type=float, metavar="DB", help="transmit power over noise (default 10)")
    add("--power-dbm", type=float, metavar="DBM", help="the transmit power, in place of --snr-db")
    add("--noise-dbm", type=float, metavar="DBM", help="the noise power, for --power-dbm")
    add("--json", action="store_true", help="print one JSON object instead of a table")
    add("--plot", metavar="FILE", help="draw the gains by angle, or by port (.png, .pdf or .svg)")
    add("--plot-sample", type=int, default=0, metavar="I", help="which sample to draw (default 0)")
    configure_look(add)
    configure_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    """Print the file's summary as a table or as JSON, and draw a sample if asked to."""
    from fastorch.channels.capabilities import capabilities

    snr_db, look = _snr_db(arguments), read_look(arguments)
    if arguments.plot:
        from fastorch.io.files import check_suffix
        from fastorch.plots.saving import SUFFIXES

        check_suffix("--plot", arguments.plot, SUFFIXES)
    read = read_file(vars(arguments))
    check_integer("--plot-sample", arguments.plot_sample, 0, max(len(read.paths) - 1, 0))
    by_port = capabilities(read.paths).table
    facts = _facts(read, snr_db, _port_facts if by_port else _path_facts)
    print(json.dumps(facts, allow_nan=False) if arguments.json else _as_table(facts))
    if arguments.plot:
        from fastorch.plots.gains import plot_gains
        from fastorch.plots.paths import plot_paths

        plot = plot_gains if by_port else plot_paths
        plot(read.paths, arguments.plot, sample=arguments.plot_sample, names=read.users, **look)
        print(f"wrote {arguments.plot}", file=sys.stderr)


def _snr_db(arguments: argparse.Namespace) -> float:
    snr, power, noise = arguments.snr_db, arguments.power_dbm, arguments.noise_dbm
    if power is None and noise is None:
        return check_number("--snr-db", 10.0 if snr is None else snr)
    if power is None or noise is None or snr is not None:
        raise ValueError("give the power as --snr-db, or as --power-dbm with --noise-dbm")
    return check_number("--power-dbm less --noise-dbm", power - noise)


def _span(values: "Tensor") -> list[Any] | None:
    return [values.min().item(), values.max().item()] if values.numel() else None


def _facts(
    read: "Labelled", snr_db: float, channel_facts: Callable[..., dict[str, Any]]
) -> dict[str, Any]:
    """Summarise a file. Each range is `[least, greatest]` over what is not padding or blocked."""
    import torch

    batch = read.paths.as_batch().to(torch.float64)
    return {
        "format": read.format,
        "samples": _labels(read.samples, len(batch)),
        "users": _labels(read.users, batch.shape[1]),
        "blocked": int(batch.blocked.sum()),
        "frequency": read.frequency,
        **channel_facts(read, batch, snr_db),
        "snr_db": snr_db,
        "reading": read.reading,
        "conventions": read.conventions,
    }


def _labels(labels: list[str] | None, count: int) -> list[str]:
    return labels or [str(i) for i in range(count)]


def _path_facts(read: "Labelled", paths: Any, snr_db: float) -> dict[str, Any]:
    size = paths.gain.abs()
    nonzero = size > 0
    total_db = (2 * size.log()).logsumexp(-1)[nonzero.any(-1)] * 10 / math.log(10)
    return {
        "paths": _span(nonzero.sum(-1)),
        "base_station": read.base_station,
        "planar": paths.planar,
        "gain_db": _span(20 * size[nonzero].log10()),
        "delay_ns": None if paths.delay is None else _span(paths.delay[nonzero] * 1e9),
        "received_snr_db": _span(total_db + snr_db),
    }


def _port_facts(read: "Labelled", channels: Any, snr_db: float) -> dict[str, Any]:
    size = channels.values.abs()
    mean_db = 10 * size.square().mean((-2, -1)).log10()
    places = {name: getattr(channels, name) for name in ("places", "bs_places")}
    return {
        "ports": _labels(read.ports, size.shape[-1]),
        "bs_ports": _labels(read.bs_ports, size.shape[-2]),
        **{
            name: None if coordinates is None else coordinates.tolist()
            for name, coordinates in places.items()
        },
        "gain_db": _span(20 * size[size > 0].log10()),
        "received_snr_db": _span(mean_db[mean_db.isfinite()] + snr_db),
    }


def _extent(places: list[Any] | None) -> str:
    if places is None:
        return "with no positions"
    axes = zip(*places, strict=True) if isinstance(places[0], list) else [places]
    return f"at {' by '.join(f'{min(axis):.4g} to {max(axis):.4g}' for axis in axes)} wavelengths"


def _as_table(facts: dict[str, Any]) -> str:
    def labels(name: str) -> str:
        ids = facts[name]
        return f"{len(ids)} ({', '.join(ids[:_MOST_LABELS] + ['...'] * (len(ids) > _MOST_LABELS))})"

    def span(name: str, unit: str, digits: int = 1) -> str:
        ends = dict.fromkeys(f"{value:.{digits}f}" for value in facts[name] or ())
        return f"{' to '.join(ends)} {unit}" if ends else "none"

    blocked = f"; {facts['blocked']} blocked" * bool(facts["blocked"])
    carrier = f"{facts['frequency'] / 1e9:g} GHz" if facts["frequency"] else "not stated"
    if "ports" in facts:
        channel_rows = {
            "users": labels("users") + blocked,
            "ports": f"{labels('ports')}, {_extent(facts['places'])}",
            "base station": f"{labels('bs_ports')}, {_extent(facts['bs_places'])}",
            "carrier": carrier,
            "gains": span("gain_db", "dB an entry"),
        }
    else:
        along = "two axes" if facts["planar"] else "one axis, so for lines only"
        channel_rows = {
            "users": labels("users"),
            "paths": span("paths", "a user", 0) + blocked,
            "base station": facts["base_station"],
            "directions": f"along {along}",
            "carrier": carrier,
            "gains": span("gain_db", "dB a path"),
            "delays": span("delay_ns", "ns"),
        }
    rows = {
        "format": facts["format"],
        "samples": labels("samples"),
        **channel_rows,
        "received SNR": span(
            "received_snr_db", f"dB a user and antenna pair, at --snr-db {facts['snr_db']:g}"
        ),
    }
    lines = [f"{name:<14}{value}" for name, value in rows.items()]
    return "\n".join(
        [
            *lines,
            "",
            facts["reading"],
            "",
            "Assumed",
            *(f"  {convention}" for convention in facts["conventions"]),
        ]
    )
