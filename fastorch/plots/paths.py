"""The angles and powers of one sample's paths."""

import torch
from matplotlib.figure import Figure

from fastorch.channels.paths import Paths
from fastorch.errors import check_integer
from fastorch.io.files import PathLike
from fastorch.plots.saving import literal, save_figure

_MOST_USERS = 10
_MARKERS = "os^vDPX<>*"


def plot_paths(
    paths: Paths, path: PathLike | None = None, *, sample: int = 0, names: list[str] | None = None
) -> Figure:
    """Each path's power against its arrival, its departure and any delay, for up to ten users.

    The figure is written to `path`, if that is given. `names` label the users.
    """
    if not isinstance(paths, Paths):
        raise ValueError(f"paths must be a Paths, not {type(paths).__name__}; see load_paths")
    sample = check_integer("sample", sample, 0, len(paths) - 1)
    own = paths[sample].detach().to("cpu").to(torch.float64)
    users = own.shape[0]
    if names is not None and len(names) != users:
        raise ValueError(f"names has {len(names)} labels for {users} users")
    panels = {
        "arrival, ° from the base station's axis": own.aoa.cos().acos().rad2deg(),
        "departure, ° from the user's axis": own.aod.cos().acos().rad2deg(),
    }
    if own.delay is not None:
        panels["delay, ns"] = own.delay * 1e9
    figure = Figure(figsize=(1.6 + 3.8 * len(panels), 3.8), layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True)
    power = 20 * own.gain.abs().log10()
    for axes, (title, values) in zip(row, panels.items(), strict=True):
        for user in range(min(users, _MOST_USERS)):
            live = own.gain[user] != 0
            label = f"user {names[user] if names else user}" + " (blocked)" * (not live.any())
            style = {"marker": _MARKERS[user], "alpha": 0.75, "label": literal(label)}
            axes.plot(values[user, live], power[user, live], linestyle="none", **style)
        axes.set_xlabel(title)
        axes.grid(alpha=0.3)
    for axes in row[:2]:
        axes.set(xlim=(-4, 184), xticks=range(0, 181, 30))
    row[0].set_ylabel("path gain, dB")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right center")
    part = f", the first {_MOST_USERS} of {users} users" * (users > _MOST_USERS)
    figure.suptitle(f"Paths of sample {sample}{part}", fontsize="medium")
    if path is not None:
        save_figure(figure, path)
    return figure
