"""The objective's landscape round a solution."""

import math
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from fastorch.errors import check_integer
from fastorch.geometry import packing
from fastorch.geometry.arrays import Region
from fastorch.io.files import PathLike
from fastorch.model.channel import read_positions
from fastorch.model.problem import title_of, working_copy
from fastorch.model.scorer import Scorer
from fastorch.model.solution import Solution
from fastorch.plots.saving import literal, save_figure

_MOST_ARRAYS, _MOST_ANTENNAS = 8, 8


def plot_solution(
    solution: Solution,
    path: PathLike | None = None,
    sample: int = 0,
    names: list[str] | None = None,
) -> Figure:
    """One panel for each fluid array, up to eight: the objective as one antenna moves and all
    others stay. A line has a curve for each antenna; a plane shows the best of them.
    """
    problem = working_copy(solution.problem)
    sample = check_integer("sample", sample, 0, len(problem) - 1)
    scorer = Scorer(problem[sample : sample + 1])
    layout = scorer.layout
    points = layout.join(*read_positions(problem, solution.positions, solution.bs_positions))
    points = points.reshape(len(problem), -1, 2)[sample]
    reached = solution.value.reshape(-1)[sample].item()
    titles = [f"user {name}" for name in names or range(len(problem.users))] + ["base station"]
    moving = [i for i, region in enumerate(layout.regions) if region]
    if not moving:
        raise ValueError("there is no landscape to plot, because no array is a FluidArray")
    shown = moving if len(moving) <= _MOST_ARRAYS else [*moving[: _MOST_ARRAYS - 1], moving[-1]]
    columns = min(len(shown), 2)
    rows = -(-len(shown) // columns)
    tall = 4.2 if any(region.axis is None for region, _ in layout.fluid()) else 2.8
    figure = Figure(figsize=(1 + 5 * columns, 0.6 + tall * rows), layout="constrained")
    for panel, index in enumerate(shown):
        axes, region = figure.add_subplot(rows, columns, panel + 1), layout.regions[index]
        assert region
        draw = _plane if region.axis is None else _line
        draw(axes, scorer, points, region, layout.slices[index], reached)
        axes.set_title(literal(titles[index]), fontsize="medium")
    part = f" ({len(shown)} of {len(moving)} arrays)" if len(shown) < len(moving) else ""
    unit = scorer.goal.describe()[1]
    amount = f"{reached:.2f} {unit}" if unit else f"{reached:.4g}"
    figure.suptitle(
        f"{literal(title_of(problem))} as one antenna moves{part}\n"
        f"sample {sample}; dots mark the answer of {literal(solution.method)}: "
        f"{amount}",
        fontsize="medium",
    )
    if path is not None:
        save_figure(figure, path)
    return figure


def _axis_label(scorer: Scorer) -> str:
    quantity, unit = scorer.goal.describe()
    return unit or literal(quantity)


def _survey(
    scorer: Scorer, points: Tensor, region: Region, part: slice, counts: tuple[int, int]
) -> tuple[Tensor, Tensor]:
    """Places `[G, 2]`, and the value `[antenna, G]` there; NaN where there is none."""
    places = torch.from_numpy(packing.grid(region.extent, counts)).to(points)
    curves, own = [], points[part]
    for n in range(min(region.antennas, _MOST_ANTENNAS)):
        others = torch.cat([own[:n], own[n + 1 :]])
        free = ((places[:, None] - others).norm(dim=-1) >= region.gap - 1e-9).all(-1)
        trials = points.repeat(int(free.sum()), 1, 1)
        trials[:, part.start + n] = places[free]
        scores = scorer.scores(trials, torch.zeros_like(trials[:, 0, 0], dtype=torch.int64), 1e-7)
        values = (scorer.goal.sign * scores).nan_to_num(math.nan, math.nan, math.nan)
        curves.append(torch.full_like(places[:, 0], math.nan).masked_scatter(free, values))
    return places.cpu(), torch.stack(curves).cpu()


def _line(
    axes: Any, scorer: Scorer, points: Tensor, region: Region, part: slice, reached: float
) -> None:
    count, axis = min(2001, 201 + int(30 * max(region.extent))), region.axis
    places, curves = _survey(scorer, points, region, part, (1, count) if axis else (count, 1))
    for n, position in enumerate(points[part, axis].tolist()):
        if n < len(curves):
            axes.plot(places[:, axis], curves[n], color=f"C{n}", linewidth=1)
        axes.plot(
            position,
            reached,
            "o",
            color=f"C{n}" if n < len(curves) else "grey",
            mec="black",
            zorder=3,
        )
    axes.set(xlabel="position (wavelengths)", ylabel=_axis_label(scorer))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(alpha=0.3)


def _plane(
    axes: Any, scorer: Scorer, points: Tensor, region: Region, part: slice, reached: float
) -> None:
    x, y = (min(121, 31 + int(12 * length)) for length in region.extent)
    places, curves = _survey(scorer, points, region, part, (x, y))
    sign = scorer.goal.sign
    best = sign * (sign * curves).nan_to_num(-math.inf).amax(0).view(x, y)
    mesh = axes.pcolormesh(
        *places.view(x, y, 2).permute(2, 0, 1).numpy(),
        best.numpy(),
        cmap="viridis" if sign > 0 else "viridis_r",
        shading="nearest",
        rasterized=True,
    )
    axes.figure.colorbar(mesh, ax=axes, label=_axis_label(scorer))
    axes.plot(
        *points[part].cpu().T.numpy(), "o", color="red", mec="white", markersize=8, clip_on=False
    )
    axes.set(xlabel="first axis (wavelengths)", ylabel="second axis (wavelengths)", aspect="equal")
