"""The figure that training logs: where each method puts the antennas."""

from matplotlib.figure import Figure
from torch import Tensor

from fastorch.model.work import Work

_MOST_USERS = 4
_MARKERS = "s^oDx"


def placement_figure(problem: Work, layouts: dict[str, tuple[Tensor, Tensor]]) -> Figure:
    """Plot one sample's points `[A, 2]` and value for each method, in a panel per fluid array."""
    layout, users, unit = problem.layout, len(problem.users), problem.goal.describe()[1]
    shown = [i for i in range(users) if layout.regions[i]][:_MOST_USERS]
    shown = shown + [users] * layout.fluid_base_station or [0]
    figure = Figure(figsize=(3 + 3 * len(shown), 2.8), layout="constrained")
    for index, axis in zip(shown, figure.subplots(1, len(shown), squeeze=False)[0], strict=True):
        planar = layout.arrays[index].planar
        for row, (name, (points, value)) in enumerate(layouts.items()):
            x, y = points[layout.slices[index]].numpy(force=True).T
            marker, label = _MARKERS[row % len(_MARKERS)], f"{name}: {value:.2f} {unit}"
            axis.plot(x, y if planar else [row] * len(x), marker, fillstyle="none", label=label)
        title = "base station" if index == users else f"user {index}"
        title = title if index == users or problem.has_users else "no antenna moves"
        axis.set(title=title, xlabel="position (wavelengths)")
        if planar:
            axis.set_aspect("equal", "datalim")
        else:
            axis.set_yticks(range(len(layouts)), list(layouts))
            axis.grid(axis="y")
    figure.legend(*axis.get_legend_handles_labels(), loc="outside right center")
    return figure
