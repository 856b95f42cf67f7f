"""The angles and powers of one sample's paths."""

import torch
from matplotlib.figure import Figure

from fastorch.channels.paths import Paths
from fastorch.errors import check_integer
from fastorch.io.files import PathLike
from fastorch.plots.saving import save_figure
from fastorch.plots.style import Look

_MOST_USERS = 10


def plot_paths(
    paths: Paths,
    path: PathLike | None = None,
    *,
    sample: int = 0,
    names: list[str] | None = None,
    style: str = "default",
    dpi: int = 150,
    math: bool = False,
) -> Figure:
    """Each path's power against its arrival, its departure and any delay, for up to ten users.

    The figure is written to `path`, if that is given. `names` label the users, and with `math`
    may hold mathematics between dollar signs. The `style` "column" fits one column of a paper.

    Examples:
        >>> len(ft.plot_paths(ft.random_paths(delay_spread=50e-9)).axes)
        3
    """
    look = Look(style, dpi, math)
    if not isinstance(paths, Paths):
        raise ValueError(f"paths must be a Paths, not {type(paths).__name__}; see load_paths")
    sample = check_integer("sample", sample, 0, len(paths) - 1)
    sample_paths = paths[sample].detach().to("cpu").to(torch.float64)
    users = sample_paths.shape[0]
    if names is not None and len(names) != users:
        raise ValueError(f"names has {len(names)} labels for {users} users")
    with look.applied():
        figure = _draw(sample_paths, sample, names, look)
    if path is not None:
        save_figure(figure, path)
    return figure


def _draw(sample_paths: Paths, sample: int, names: list[str] | None, look: Look) -> Figure:
    users = sample_paths.shape[0]
    panels = {
        "arrival (degrees from the base station's axis)": sample_paths.aoa.cos().acos().rad2deg(),
        "departure (degrees from the user's axis)": sample_paths.aod.cos().acos().rad2deg(),
    }
    if sample_paths.delay is not None:
        panels["delay (ns)"] = sample_paths.delay * 1e9
    part = f", the first {_MOST_USERS} of {users} users" * (users > _MOST_USERS)
    figure = look.figure(
        (1.6 + 3.8 * len(panels), 3.8), 1.5 * len(panels), f"Paths of sample {sample}{part}"
    )
    grid = (len(panels), 1) if look.column else (1, len(panels))
    row = figure.subplots(*grid, sharey=True)
    power, nonzero = (
        t.numpy(force=True) for t in (20 * sample_paths.gain.abs().log10(), sample_paths.gain != 0)
    )
    for axes, (title, values) in zip(row, panels.items(), strict=True):
        for user in range(min(users, _MOST_USERS)):
            label = f"user {names[user] if names else user}" + " (blocked)" * (
                not nonzero[user].any()
            )
            style = look.curve(user) | {"linestyle": "none", "label": look.text(label)}
            axes.plot(
                values[user].numpy(force=True)[nonzero[user]], power[user, nonzero[user]], **style
            )
        axes.set_xlabel(title)
        axes.grid(alpha=0.3)
    for axes in row[:2]:
        axes.set(xlim=(-4, 184), xticks=range(0, 181, 30))
    for axes in row if look.column else row[:1]:
        axes.set_ylabel("path gain (dB)")
    handles, labels = row[0].get_legend_handles_labels()
    look.legend(figure, handles, labels, beside=True)
    return figure
