"""The beam pattern of a solution over angle, beside that of the fixed array."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray
from torch import Tensor

from fastorch.geometry.arrays import on_line
from fastorch.model.descriptions import title_of
from fastorch.model.solution import Answer
from fastorch.plots.sample import Sample, outcome_text
from fastorch.plots.style import Look, literal
from fastorch.plots.weights import ArrayWeights, array_weights, shown_member

_MOST_ARRAYS, _MOST_BEAMS = 4, 8
_RANGE_DB = 35
"""How far below the highest gain the scale reaches."""
_LINE, _PLANE = (721, 40, 20_001), (121, 16, 401)
"""Grid points along an axis: the fewest, how many each wavelength of the array asks, the most."""
_ENTRIES = 2**20
"""The most entries of a steering matrix that are held at once."""


def pattern_figure(
    solution: Answer,
    sample: int,
    samples: dict[str, Sample],
    names: list[str] | None,
    conjugate: bool,
    look: Look,
) -> Figure:
    """Draw a row for each array, and a column for each of the `samples` under its label."""
    columns = {label: array_weights(shown, names, conjugate) for label, shown in samples.items()}
    arrays = next(iter(columns.values()))
    if not arrays:
        raise ValueError(
            "there is no beam pattern to plot, because no array of several antennas has weights "
            'for each of them; give a Beams variable with of="base_station" or of="users", or use '
            'kind="layout"'
        )
    problem, count = next(iter(samples.values())).problem, min(len(arrays), _MOST_ARRAYS)
    notes = [f"{count} of {len(arrays)} arrays"] * (count < len(arrays))
    notes += [f"member {shown_member(problem)}"] * problem.members.is_ensemble
    title = ", ".join([f"{title_of(problem)}: beam pattern", *notes])
    title = literal(f"{title}\n{outcome_text(solution, sample)}")
    rows = [[column[index] for column in columns.values()] for index in range(count)]
    planes = [any(array.points[:, 1].diff().any() for array in row) for row in rows]
    heights = [(1.0 if look.column else 1.4) if plane else 1.0 for plane in planes]
    size = 1 + 4.5 * len(columns), 1.2 + 2.5 * sum(heights)
    figure = look.figure(size, 0.2 + 1.7 * sum(heights), title)
    grid = figure.subplots(count, len(columns), squeeze=False, height_ratios=heights)
    colours = _colours(rows)
    keys: dict[str, Any] = {}
    for panels, row, plane in zip(grid, rows, planes, strict=True):
        keys |= (_planes if plane else _lines)(panels, row, colours, look)
        for axes, array, label in zip(panels, row, columns, strict=True):
            title = look.text(f"{array.name}: {array.source}") + (",\n" if look.column else ", ")
            axes.set_title(title + literal(label), fontsize="medium")
    labels = sorted(keys, key=lambda label: label.startswith("paths"))
    look.legend(figure, [keys[label] for label in labels], [*map(look.text, labels)])
    return figure


def _colours(rows: list[list[ArrayWeights]]) -> dict[str, int]:
    """Number the beams and the users, so that each keeps its style in every panel."""
    arrays = [array for row in rows for array in row]
    users = dict.fromkeys(name for array in arrays for name in array.paths)
    beams = dict.fromkeys(name for array in arrays for name in array.beams if name not in users)
    return {name: index for group in (users, beams) for index, name in enumerate(group)}


def _grid_size(array: ArrayWeights, sizes: tuple[int, int, int]) -> int:
    fewest, density, most = sizes
    length = (array.points.amax(0) - array.points.amin(0)).max().item()
    return min(max(fewest, int(density * length)), most) | 1


def _decibels(array: ArrayWeights, cosines: Tensor) -> dict[str, NDArray[Any]]:
    parts = [array.gains(part) for part in cosines.split(_ENTRIES // len(array.points) + 1)]
    gains = {name: torch.cat([part[name] for part in parts]) for name in array.beams}
    return {
        name: 10 * gain.clamp_min(1e-30).log10().numpy(force=True) for name, gain in gains.items()
    }


def _mark_sizes(amplitudes: Tensor, look: Look) -> NDArray[Any]:
    """The areas of the paths' marks, which grow with their amplitudes."""
    shares = amplitudes.numpy(force=True)
    return (4 + 20 * shares / shares.max(initial=1e-300)) * (1 if look.column else 2.2)


def _lines(
    panels: Any, row: list[ArrayWeights], colours: dict[str, int], look: Look
) -> dict[str, Any]:
    """Draw each beam's gain against the angle, and return the legend's entries."""
    keys: dict[str, Any] = {}
    highest = 0.0
    for axes, array in zip(panels, row, strict=True):
        angles = torch.linspace(0, math.pi, _grid_size(array, _LINE), dtype=torch.float64)
        gains = [*_decibels(array, on_line(angles.cos())).items()]
        for name, gain in gains[:_MOST_BEAMS]:
            style = look.curve(colours[name]) | {"marker": "none"}
            style |= {"linewidth": 0.7} if look.column else {"linestyle": "-", "linewidth": 1}
            (keys[name],) = axes.plot(angles.rad2deg().numpy(), gain, **style)
            highest = max(highest, gain.max())
        if gains[_MOST_BEAMS:]:
            keys[f"the first {_MOST_BEAMS} of {len(gains)} beams"] = Line2D(
                [], [], linestyle="none"
            )
        for name, (cosines, amplitudes) in [*array.paths.items()][:_MOST_BEAMS]:
            where = cosines[:, 0].clamp(-1, 1).acos().rad2deg().numpy(force=True)
            style = look.curve(colours[name])
            key = {"color": style["color"], "marker": style["marker"], "linestyle": "none"}
            keys[f"paths of {name}"] = Line2D([], [], **key)
            axes.scatter(
                where,
                np.full(len(where), 0.94),
                _mark_sizes(amplitudes, look),
                style["color"],
                marker=style["marker"],
                linewidths=0,
                alpha=0.8,
                transform=axes.get_xaxis_transform(),
                clip_on=False,
            )
    headroom = 7 if row[0].paths else 2
    for axes in panels:
        axes.set(xlim=(0, 180), ylim=(highest - _RANGE_DB, highest + headroom))
        axes.set_xticks(range(0, 181, 45 if look.column else 30))
        axes.set_xlabel("angle (degrees)" if look.column else "angle from the axis (degrees)")
        axes.tick_params(labelleft=axes is panels[0])
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("array gain (dB)")
    return keys


def _planes(
    panels: Any, row: list[ArrayWeights], colours: dict[str, int], look: Look
) -> dict[str, Any]:
    """Draw the best beam's gain over the direction cosines, and return the legend's entries."""
    keys: dict[str, Any] = {}
    images = []
    for array in row:
        side = torch.linspace(-1, 1, _grid_size(array, _PLANE), dtype=torch.float64)
        cosines = torch.cartesian_prod(side, side)
        nothing = np.full(len(cosines), -np.inf)
        best = np.max([nothing, *_decibels(array, cosines).values()], 0)
        visible = (cosines.norm(dim=-1) <= 1).numpy()
        images.append(np.where(visible, best, np.nan).reshape(len(side), -1).T)
    highest = max(0.0, *map(np.nanmax, images))
    for axes, array, image in zip(panels, row, images, strict=True):
        scale = {"vmin": highest - _RANGE_DB + 10, "vmax": highest, "extent": (-1, 1, -1, 1)}
        mesh = axes.imshow(image, origin="lower", **scale)
        for name, (cosines, amplitudes) in [*array.paths.items()][:_MOST_BEAMS]:
            marker, sizes = look.curve(colours[name])["marker"], _mark_sizes(amplitudes, look)
            marks = {"marker": marker, "edgecolors": "black", "linewidths": 0.5, "clip_on": False}
            keys[f"paths of {name}"] = axes.scatter(
                *cosines.numpy(force=True).T, sizes, "white", **marks
            )
        axes.set(xlabel="cosine to the first axis", xticks=[-1, 0, 1], yticks=[-1, 0, 1])
        axes.set(xlim=(-1, 1), ylim=(-1, 1))
        axes.tick_params(labelleft=axes is panels[0])
    panels[0].set_ylabel("cosine to the second axis")
    several = any(len(array.beams) > 1 for array in row)
    label = "best beam's gain (dB)" if several else "array gain (dB)"
    panels[0].figure.colorbar(mesh, ax=list(panels), label=label, shrink=0.8)
    return keys
