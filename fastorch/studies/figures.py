"""A study's figures and TensorBoard scalars. Markers and dashes tell curves apart in grey."""

import itertools
import math
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fastorch.plots.saving import literal, save_figure
from fastorch.studies.results import Results, Row

_MARKERS = "os^vDPX<>*hp"
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_AXES = {
    "users": "users U",
    "paths": "paths L",
    "antennas": "antennas of each user N",
    "bs_antennas": "base station antennas M",
    "size": "aperture W (wavelengths)",
    "min_spacing": "minimum spacing (wavelengths)",
    "snr_db": "SNR (dB)",
    "pilot_snr_db": "pilot SNR (dB)",
    "aod_error_deg": "error of departure angles (degrees)",
    "aoa_error_deg": "error of arrival angles (degrees)",
    "rate": "each user's rate (bit/s/Hz)",
    "streams": "streams of each user",
    "bandwidth": "bandwidth (MHz)",
    "subcarriers": "subcarriers",
    "delay_spread": "delay spread (ns)",
    "frequency": "carrier (GHz)",
    "gain_error": "relative error of gains",
    "efficiency": "antenna efficiency",
    "bs_efficiency": "base station's antenna efficiency",
    "members": "members S",
    "quantile": "outage probability",
    "case": "",
}
_INCHES_A_NAME, _LETTERS_A_LINE = 0.8, 10
"""For each tick of a sweep over names."""
_UNITS = {"bandwidth": 1e6, "delay_spread": 1e-9, "frequency": 1e9}
"""In the units of `_AXES`."""


def write_figures(results: Results, folder: Path, paired: bool = False) -> None:
    """With `paired`, the main figure shows differences from the baseline."""
    rows = results.summary()
    for name, figure in (
        ("capacity", _capacity(results, rows, paired)),
        ("time", _against_time(results, rows)),
    ):
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # laid out once, for both files
        for suffix in ("png", "pdf"):
            save_figure(figure, folder / f"{name}.{suffix}")


def _value_label(results: Results, rows: list[Row], paired: bool) -> str:
    """For rows in one unit."""
    places = [results.points.index(row.point) for row in rows]
    quantities, unit = (
        dict.fromkeys(results.quantities[p] for p in places),
        results.units[places[0]],
    )
    quantity = next(iter(quantities)) if len(quantities) == 1 else "value"
    return literal(
        (f"gain over {results.baseline}" if paired else f"mean {quantity}")
        + (f" ({unit})" if unit else "")
    )


def _shown(name: str, value: Any) -> Any:
    scaled = name in _UNITS and isinstance(value, int | float)
    return round(value / _UNITS[name], 9) if scaled else value


def _style(results: Results, method: str) -> dict[str, Any]:
    index = results.methods.index(method)
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": ":" if method in results.bounds else _DASHES[index % len(_DASHES)],
        "markerfacecolor": "none",
        "linewidth": 1.2,
    }


def _label(method: str, rows: list[Row]) -> str:
    own = [row for row in rows if row.method == method]
    notes = [f"{own[0].draws} draws"] * (own[0].draws < max(row.draws for row in rows))
    notes += [f"{failed} failed" for failed in [sum(row.failed for row in own)] if failed]
    text = literal(method) + (f" ({', '.join(notes)})" if notes else "")
    return f" {text}" if text.startswith("_") else text  # or the legend would drop it


def _legend(
    figure: Figure, results: Results, handles: dict[str, Any], rows: list[Row], beside: bool = False
) -> None:
    labels = [_label(method, rows) for method in handles]
    figure.suptitle(literal(results.title), fontsize="medium")
    if labels:
        columns = int(figure.get_figwidth() / (0.7 + 0.07 * max(map(len, labels))))
        figure.legend(
            list(handles.values()),
            labels,
            loc="outside right center" if beside else "outside lower center",
            ncols=1 if beside else max(1, min(5, columns)),
            fontsize="small",
            frameon=False,
            handlelength=3,
        )


def _capacity(results: Results, rows: list[Row], paired: bool = False) -> Figure:
    """Against the first swept parameter, with a panel for each unit and value of the others."""
    if paired:
        rows = [row._replace(capacity=row.difference) for row in rows]
    if not results.parameters:
        return _one_point(results, rows, paired)

    def panel_of(point: list[Any]) -> tuple[str, str]:
        return str(point[1:]), results.unit_at(point)

    panels = list(dict.fromkeys(map(panel_of, results.points)))
    alike = len({*zip(results.quantities, results.units, strict=True)}) == 1
    columns = min(len(panels), 3)
    height = -(-len(panels) // columns)
    width = max(3.4, _INCHES_A_NAME * len({p[0] for p in results.points if isinstance(p[0], str)}))
    figure = Figure(figsize=(2 + width * columns, 1.2 + 3.2 * height), layout="constrained")
    handles = {}
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(height, columns, index + 1)
        own = [row for row in rows if panel_of(row.point) == panel]
        values = [
            _shown(results.parameters[0], row.point[0])
            for row in own
            if row.method == results.baseline
        ]
        numeric = all(type(value) in (int, float) for value in values)
        x = np.array(values if numeric else range(len(values)), float)
        order = x.argsort()
        for method in results.methods:
            mean, margin = np.array([row.capacity for row in own if row.method == method])[order].T
            style: dict[str, Any] = _style(results, method) | (
                {} if numeric else {"linestyle": "none"}
            )
            handles[method] = axes.errorbar(
                x[order], mean, margin, elinewidth=0.6, capsize=2, **style
            )[0]
        if numeric and len(x) > 3 and x.min() > 0 and np.allclose(np.diff(np.log(x[order]), 2), 0):
            axes.set_xscale("log", base=2)
        if len(x) <= 12:
            axes.set_xticks(
                x,
                [
                    literal(
                        f"{v:g}"
                        if numeric
                        else textwrap.fill(str(v), _LETTERS_A_LINE, break_long_words=False)
                    )
                    for v in values
                ],
                minor=False,
            )
        axes.margins(x=0.05 if numeric else 0.5 / len(x))
        pairs = zip(results.parameters[1:], own[0].point[1:], strict=True)
        axes.set_title(
            literal(
                ", ".join(f"{_AXES.get(n, n)} = {_shown(n, v)}".lstrip(" =") for n, v in pairs)
            ),
            fontsize="medium",
        )
        axes.set(
            xlabel=_AXES.get(results.parameters[0], results.parameters[0]),
            ylabel=_value_label(results, own, paired) * (index % columns == 0 or not alike),
        )
        axes.grid(alpha=0.3)
    _legend(figure, results, handles, rows)
    return figure


def _one_point(results: Results, rows: list[Row], paired: bool) -> Figure:
    figure = Figure(figsize=(6, 1.3 + 0.3 * len(rows)), layout="constrained")
    axes = figure.add_subplot()
    for index, row in enumerate(rows):
        axes.errorbar(
            row.capacity.mean,
            index,
            xerr=row.capacity.margin,
            capsize=2,
            **_style(results, row.method),
        )
    axes.set_yticks(range(len(rows)), [_label(row.method, rows) for row in rows])
    axes.set(xlabel=_value_label(results, rows, paired), ylim=(len(rows) - 0.5, -0.5))
    axes.grid(alpha=0.3)
    figure.suptitle(literal(results.title), fontsize="medium")
    return figure


def _against_time(results: Results, rows: list[Row]) -> Figure:
    """Each solver's paired gain and its time, both averaged over the points in one unit."""
    units = list(dict.fromkeys(map(results.unit_at, results.points)))
    figure, handles = Figure(figsize=(8, 0.8 + 2.8 * len(units)), layout="constrained"), {}
    for index, unit in enumerate(units):
        axes = figure.add_subplot(len(units), 1, index + 1, xscale="log")
        handles = _draw_times(axes, results, [r for r in rows if results.unit_at(r.point) == unit])
        axes.set_ylabel(literal(f"{unit} over {results.baseline}"))
    _legend(figure, results, handles, rows, beside=True)
    return figure


def _draw_times(axes: Any, results: Results, rows: list[Row]) -> dict[str, Any]:
    handles = {}
    for method in results.methods:
        own = [row for row in rows if row.method == method]
        if method not in results.bounds:
            seconds, gain = np.mean(
                [(row.seconds_per_channel, row.difference.mean) for row in own], 0
            )
            style: dict[str, Any] = _style(results, method) | {
                "linestyle": "none",
                "markersize": 8,
                "markeredgewidth": 1.5,
            }
            (handles[method],) = axes.plot(seconds * 1e3, gain, **style)
    # Plain labels, because typesetting powers of ten takes longer than all the rest.
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    low, high = axes.get_xlim()
    axes.set_xlim(10 ** math.floor(math.log10(low)), 10 ** math.ceil(math.log10(high)))
    axes.set_xlabel("time for each channel (ms)")
    axes.grid(alpha=0.3)
    return handles


def write_scalars(results: Results, folder: Path) -> None:
    """One scalar a method and quantity, whose step is the point's number in the sweep."""
    from torch.utils.tensorboard import SummaryWriter

    earlier = list((folder / "tensorboard").glob("events.out.*"))
    steps = itertools.chain.from_iterable(
        [p] * len(results.methods) for p in range(len(results.points))
    )
    with SummaryWriter(str(folder / "tensorboard")) as writer:
        for step, row in zip(steps, results.summary(), strict=True):
            values = {
                "capacity": row.capacity.mean,
                "difference": row.difference.mean,
                "seconds_per_channel": row.seconds_per_channel,
                "failed": row.failed,
            }
            for name, value in values.items():
                writer.add_scalar(f"{name}/{row.method}", value, step)
    for file in earlier:
        file.unlink()
