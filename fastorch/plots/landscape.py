"""The objective's landscape around a solution."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fastorch.io.files import PathLike
from fastorch.model.descriptions import title_of
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.solution import Answer, gap_to
from fastorch.plots.sample import array_names, outcome_text, sample_of
from fastorch.plots.saving import save_figure
from fastorch.plots.stack import Stack, wrapped
from fastorch.plots.style import COLUMN_INCHES, Look, literal
from fastorch.plots.survey import Survey, survey

_MOST_ARRAYS = 8
_MOST_ACROSS = 6
"""The most curves in one row of a column's legend."""
_PORT_TICKS = 7, 4
"""How many port numbers label a full panel, and a panel of half a column."""
_MOST_DOTS = 200
"""The most ports that are drawn as dots. More would run together into their line."""
_LEAST_RANGE, _LEAST_RANGE_DB = 0.05, 0.2
"""The scale's least span, as a share of the value or in dB, so that a flat landscape looks flat."""
_MOST_SKEW = 6
"""The largest ratio of a plane's sides at which it is still drawn to scale."""
_VIOLATED_STYLE: dict[str, Any] = {"alpha": 0.3, "linewidth": 0.8}
_HATCH: dict[str, Any] = {"hatch": "///", "facecolor": (1, 1, 1, 0.45), "edgecolor": "0.25"}
_DOT: dict[str, Any] = {"marker": "o", "linestyle": "none", "mec": "black", "clip_on": False}


@torch.no_grad()
def plot_solution(
    solution: Answer,
    path: PathLike | None = None,
    sample: int = 0,
    names: list[str] | None = None,
    *,
    style: str = "default",
    dpi: int = 150,
    math: bool = False,
) -> Figure:
    """Draw the objective as one antenna moves and all others stay, for up to eight fluid arrays.

    Each array has a panel. A line has a curve for each antenna; a plane shows the best of them. All
    panels have one scale. Tables and listed places are shown port by port. Any variables are held,
    and values that break a constraint are faint or hatched.
    """
    look, (problem, points, held, _) = Look(style, dpi, math), sample_of(solution, sample)
    scorer, points = Scorer(problem.bound(held)), points[0]
    layout, titles = scorer.layout, array_names(problem, names)
    reached = solution.value.reshape(-1)[sample].item()
    moving = [i for i, region in enumerate(layout.regions) if region]
    if not moving:
        raise ValueError(
            'there is no landscape to plot, because no array is a FluidArray; use kind="layout"'
        )
    shown = moving if len(moving) <= _MOST_ARRAYS else [*moving[: _MOST_ARRAYS - 1], moving[-1]]
    panels = [(look.text(titles[index]), survey(scorer, points, index)) for index in shown]
    part = f" ({len(shown)} of {len(moving)} arrays)" if len(shown) < len(moving) else ""
    part += f", with {', '.join(held)} held" * bool(held)
    outcome = outcome_text(solution, sample)
    if solution.optimal.reshape(-1)[sample]:
        outcome += ", proven optimal"
    elif solution.upper_bound is not None:
        gap = gap_to(solution, solution.upper_bound).reshape(-1)[sample]
        outcome += f", within {gap:.2f} of any layout"
    title = f"{title_of(problem)} as one antenna moves{part}\n{outcome}"
    with look.applied():
        figure = _draw(panels, scorer, reached, literal(title), look)
    if path is not None:
        save_figure(figure, path)
    return figure


def _draw(
    panels: list[tuple[str, Survey]], scorer: Scorer, reached: float, title: str, look: Look
) -> Figure:
    quantity, unit = map(literal, scorer.goal.describe())
    surveys, sign = [panel for _, panel in panels], scorer.goal.sign
    planes = any(panel.axis is None for panel in surveys)
    measure = quantity + f" ({unit})" * bool(unit)
    shared = bool(unit) and not planes and not look.column
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    figure = look.figure((1 + 5 * columns, 0.9 + (4.2 if planes else 2.8) * rows), 1, title)
    stack = _stack(figure, surveys) if look.column else None
    low, high = _scale([v for panel in surveys for v in _shown(panel)], reached, unit, sign)
    curves: list[Any] = []
    for number, (name, panel) in enumerate(panels):
        axes = stack.slots[number].axes if stack else figure.add_subplot(rows, columns, number + 1)
        axes.set_title(name if panel.ports is None else f"ports of {name}", fontsize="medium")
        if panel.axis is None:
            mesh = _plane(axes, panel, sign, (low, high))
            if not stack:
                figure.colorbar(mesh, ax=axes, label=measure)
        else:
            ticks = _PORT_TICKS[bool(stack and stack.slots[number].narrow)]
            curves = max(curves, _line(axes, panel, reached, look, ticks), key=len)
            margin = 0.05 * (high - low)
            axes.set(ylim=(low - margin, high + margin), ylabel=unit if shared else measure)
    if shared:
        figure.supylabel(quantity, fontsize="medium")
    _legend(figure, curves, surveys, look)
    if stack:
        if planes:
            label = wrapped(measure, COLUMN_INCHES)
            figure.colorbar(mesh, cax=stack.bar, orientation="horizontal", label=label)
        _fit_labels(stack, surveys, look)
        stack.fit()
    return figure


def _stack(figure: Figure, surveys: list[Survey]) -> Stack:
    """Lay out a column. The last array, often the base station, gets a row if it is the largest."""
    shapes = [_shape(panel) if panel.axis is None else None for panel in surveys]
    *others, last = (len(panel.chosen) for panel in surveys)
    return Stack(figure, shapes, wide_last=last > max(others, default=0))


def _shape(panel: Survey) -> float:
    """A plane's height over its width. Listed places may lie in one row."""
    width, height = np.ptp(panel.places.reshape(-1, 2), axis=0).clip(1e-9)
    return float(height / width)


def _fit_labels(stack: Stack, surveys: list[Survey], look: Look) -> None:
    for (axes, width, height, left), panel in zip(stack.slots, surveys, strict=True):
        axes.set_xlabel(wrapped(axes.get_xlabel(), width), labelpad=2)
        axes.set_ylabel(wrapped(axes.get_ylabel(), height + 0.15), labelpad=2)
        if not look.math:  # a line break would cut a formula in two
            axes.title.set_text(wrapped(axes.get_title(), width))
        if left is not None and (panel.axis is None) == (surveys[left].axis is None):
            axes.set_ylabel("")
            axes.tick_params(labelleft=panel.axis is None)  # curves have one scale


def _legend(figure: Figure, curves: list[Any], surveys: list[Survey], look: Look) -> None:
    kind = "position" if all(panel.ports is None for panel in surveys) else "port"
    keys = {f"chosen {kind}": Line2D([], [], color="white", **_DOT)}
    keys |= {label: key for panel in surveys for label, key in _keys(panel)}
    moving = {f"antenna {n} moves": curve for n, curve in enumerate(curves)}
    if not look.column or len(curves) < 2:
        look.legend(figure, [*moving.values(), *keys.values()], [*moving, *keys])
        return
    # In a column the curves get numbers alone, and a legend that long keys cannot stretch.
    look.legend(figure, [*keys.values()], [*keys])
    across = len(curves) if len(curves) <= _MOST_ACROSS else -(-len(curves) // 2)
    order = sorted(range(len(curves)), key=lambda n: n % across)  # Matplotlib fills downwards
    most = max(len(panel.chosen) for panel in surveys if panel.axis is not None)
    figure.legend(
        [curves[n] for n in order],
        list(map(str, order)),
        title="antenna that moves" + f" (the first {len(curves)} of {most})" * (most > len(curves)),
        loc="outside upper center",
        ncols=across,
        frameon=False,
        handlelength=2.8,
        handletextpad=0.4,
        columnspacing=1,
        labelspacing=0.25,
        borderpad=0,
    )


def _shown(panel: Survey) -> list[Any]:
    return (
        [panel.values] if panel.worst is None or panel.axis is None else [panel.values, panel.worst]
    )


def _keys(panel: Survey) -> list[tuple[str, Any]]:
    """Return the legend's labels and handles for what a panel shows besides its curves."""
    keys: list[tuple[str, Any]] = []
    if panel.unmet.any() and panel.axis is not None:
        keys.append(
            ("faint: a constraint is not met", Line2D([], [], color="black", **_VIOLATED_STYLE))
        )
    elif panel.unmet.any():
        cross = Line2D([], [], color="black", marker="x", linestyle="none")
        keys.append(("a constraint is not met", Patch(**_HATCH) if panel.ports is None else cross))
    if panel.worst is not None and panel.axis is not None:
        keys.append(("range of places nearby", Patch(color="black", alpha=0.15, linewidth=0)))
    elif panel.worst is not None:
        keys.append(("each cell: the best of some places in it", Patch(color="none")))
    return keys


def _scale(values: list[Any], reached: float, unit: str, sign: float) -> tuple[float, float]:
    """Return the scale's ends: the range of the values, widened on the worse side if narrow."""
    every = np.concatenate([[reached], *(array.ravel() for array in values)])
    every = every[np.isfinite(every)]
    low, high = (every.min(), every.max()) if len(every) else (0.0, 0.0)
    least = _LEAST_RANGE_DB if unit == "dB" else _LEAST_RANGE * max(abs(low), abs(high)) or 1.0
    return (min(low, high - least), high) if sign > 0 else (low, max(high, low + least))


def _line(axes: Any, panel: Survey, reached: float, look: Look, port_ticks: int) -> list[Any]:
    curves = []
    for n, position in enumerate(panel.chosen[:, panel.axis]):
        colour = "grey"
        if n < len(panel.values):
            style = look.curve(n) | {"marker": "none"} | ({} if look.column else {"linestyle": "-"})
            if panel.ports is not None and len(panel.ports) <= _MOST_DOTS:
                style |= {"marker": ".", "markersize": 3, "markevery": None, "linewidth": 0.7}
            along, colour = panel.places[:, panel.axis], style["color"]
            curves += axes.plot(along, np.where(panel.unmet[n], np.nan, panel.values[n]), **style)
            if panel.unmet[n].any():
                axes.plot(along, panel.values[n], **style | _VIOLATED_STYLE)
            if panel.worst is not None:
                axes.fill_between(
                    along, panel.worst[n], panel.values[n], color=colour, alpha=0.15, lw=0
                )
        axes.plot(position, reached, color=colour, zorder=3, **_DOT)
    across = panel.chosen[0, 0 if panel.axis else 1]
    aside = f", at {across:g} on the other axis" * bool(across)
    axes.set_xlabel(f"position (wavelengths){aside}")
    if panel.ports is not None:
        along = panel.places[:, panel.axis]
        ticks = np.unique(np.searchsorted(along, np.linspace(along[0], along[-1], port_ticks)))
        ticks = ticks.clip(0, len(along) - 1)
        top = axes.secondary_xaxis("top")
        top.set_xticks(along[ticks], panel.ports[ticks].astype(str))
        _number_ports(axes, panel, [(at, reached) for at in panel.chosen[:, panel.axis]], -12)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(alpha=0.3)
    return curves


def _plane(axes: Any, panel: Survey, sign: float, scale: tuple[float, float]) -> Any:
    colours = {"vmin": scale[0], "vmax": scale[1], "cmap": "viridis" if sign > 0 else "viridis_r"}
    x, y = np.moveaxis(panel.places, -1, 0)
    if panel.ports is None:
        mesh = axes.pcolormesh(x, y, panel.values, shading="nearest", rasterized=True, **colours)
        if panel.unmet.any():
            look = {"colors": [_HATCH["facecolor"]], "hatches": [_HATCH["hatch"]]}
            hatching = axes.contourf(x, y, panel.unmet * 1.0, [0.5, 1.5], **look)
            hatching.set(edgecolor=_HATCH["edgecolor"], linewidth=0)
    else:
        size = min((0.5 * axes.bbox.width * 72 / axes.figure.dpi) ** 2 / len(x), 150)
        axes.scatter(x, y, size, "0.9")  # shows the ports that the minimum spacing rules out
        mesh = axes.scatter(x, y, size, panel.values, **colours)
        if panel.unmet.any():
            axes.scatter(
                x[panel.unmet], y[panel.unmet], size / 3, "black", marker="x", linewidths=0.7
            )
        _number_ports(axes, panel, panel.chosen, 7)
        axes.margins(0.12)  # for the outermost dots, and their numbers
    axes.plot(*panel.chosen.T, color="white", **_DOT)
    axes.set(xlabel="first axis (wavelengths)", ylabel="second axis (wavelengths)")
    short, long = sorted([np.ptp(x), np.ptp(y)])
    axes.set_aspect("equal" if long <= _MOST_SKEW * short else "auto")
    return mesh


def _number_ports(axes: Any, panel: Survey, spots: Any, rise: float) -> None:
    """Write each chosen port's number at its spot, `rise` points above."""
    assert panel.ports is not None
    nearest = np.linalg.norm(panel.places - panel.chosen[:, None], axis=-1).argmin(-1)
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5}
    look = {"textcoords": "offset points", "ha": "center", "fontsize": "small", "bbox": box}
    for number, spot in zip(panel.ports[nearest], spots, strict=True):
        axes.annotate(str(number), spot, (0, rise), **look)
