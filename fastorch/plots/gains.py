"""One sample's gain against the port, for channels by port."""

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fastorch.channels.ports import PortChannels
from fastorch.io.files import PathLike
from fastorch.plots.saving import save_figure
from fastorch.plots.style import Look

_MOST_USERS = 6
_MOST_MARKERS = 60


def plot_gains(
    channels: PortChannels,
    path: PathLike,
    *,
    sample: int = 0,
    names: list[str] | None = None,
    style: str = "default",
    dpi: int = 150,
    math: bool = False,
) -> Figure:
    """Draw the mean power over the base station's antennas: a curve or a plane's map per user.

    Users with a single port are drawn against the base station's ports instead.
    """
    look = Look(style, dpi, math)
    power = channels.as_batch().values[sample].to(torch.complex128).abs().square()
    users, at_station = len(power), power.shape[-1] == 1
    places = channels.bs_places if at_station else channels.places
    gain_db = 10 * power[:_MOST_USERS].mean(-1 if at_station else -2).log10().numpy(force=True)
    labels = [look.text(f"user {names[u] if names else u}") for u in range(len(gain_db))]
    title = f"Gain at {'the base station' if at_station else 'each port'}, sample {sample}"
    title += f", the first {_MOST_USERS} of {users} users" * (users > _MOST_USERS)
    points = None if places is None else places.numpy(force=True).reshape(len(places), -1)
    with look.applied():
        if points is not None and points.shape[1] == 2 and np.ptp(points[:, 1]):
            figure = _maps(look, title, labels, gain_db, points)
        else:
            figure = _curves(look, title, labels, gain_db, points)
    save_figure(figure, path)
    return figure


def _curves(
    look: Look, title: str, labels: list[str], gain_db: np.ndarray, points: np.ndarray | None
) -> Figure:
    figure = look.figure((8, 3.8), 2.2, title)
    axes = figure.subplots()
    x = np.arange(gain_db.shape[1]) if points is None else points[:, 0]
    order = x.argsort()
    for user, label in enumerate(labels):
        curve = look.curve(user)
        curve["marker"] *= len(x) <= _MOST_MARKERS
        axes.plot(x[order], gain_db[user, order], label=label, **curve)
    axes.set(xlabel="port" if points is None else "position (wavelengths)", ylabel="mean gain (dB)")
    if points is None:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    look.legend(figure, *axes.get_legend_handles_labels(), beside=True)
    return figure


def _maps(
    look: Look, title: str, labels: list[str], gain_db: np.ndarray, points: np.ndarray
) -> Figure:
    columns = 1 if look.column else min(len(labels), 3)
    rows = -(-len(labels) // columns)
    figure = look.figure((1.4 + 3.4 * columns, 0.4 + 3.2 * rows), 2.4 * rows, title)
    finite = gain_db[np.isfinite(gain_db)]
    scale = {"vmin": finite.min(), "vmax": finite.max()} if finite.size else {}
    area = min(120, 8000 / len(points))
    for user, label in enumerate(labels):
        axes = figure.add_subplot(rows, columns, user + 1)
        dots = axes.scatter(points[:, 0], points[:, 1], s=area, c=gain_db[user], **scale)
        axes.set(title=label, xlabel="x (wavelengths)", ylabel="y (wavelengths)")
    figure.colorbar(dots, ax=figure.axes, label="mean gain (dB)")
    return figure
