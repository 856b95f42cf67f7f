"""The figure that training logs: where each method puts the antennas."""

from matplotlib.figure import Figure
from torch import Tensor

from fastorch.model.capacity import capacity
from fastorch.model.work import Work


def placement_figure(problem: Work, positions: dict[str, Tensor]) -> Figure:
    """The first sample's layouts: one panel a user, and one row a method."""
    users = min(len(problem.users), 4)
    figure = Figure(figsize=(2 + 3 * users, 2.6), layout="constrained")
    axes = figure.subplots(1, users, sharey=True, squeeze=False)[0]
    for user, axis in enumerate(axes):
        for row, layout in enumerate(positions.values()):
            axis.plot(layout[0, user], [row] * problem.antennas, "o")
        axis.set(title=f"user {user}", xlabel="position (wavelengths)")
        axis.grid(axis="y")
    labels = [f"{name}: {capacity(problem[0], p[0]):.2f} bit/s/Hz" for name, p in positions.items()]
    axes[0].set_yticks(range(len(positions)), labels)
    return figure
