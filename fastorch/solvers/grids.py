"""The grids that exhaustive and one-dimensional searches try."""

import math

import torch
from torch import Tensor

from fastorch import limits
from fastorch.errors import check_integer, check_positive
from fastorch.geometry.arrays import Region

GRID_ROUNDING = 1e-10
"""Places that are up to this many wavelengths short of the spacing still count as keeping it."""


def grid_size(region: Region, intervals: int, step: float | None) -> tuple[int, int]:
    """The number of places on each axis: the ports, else enough for `step`, else intervals + 1."""
    intervals = check_integer("intervals", intervals, 1, limits.PORTS)
    if region.ports:
        return region.ports
    if step is not None:
        step = check_positive("step", step)
        x, y = (math.ceil(min(length / step, 1e18) * (1 - 1e-12)) + 1 for length in region.extent)
    else:
        x, y = (intervals + 1 if length else 1 for length in region.extent)
    return x, y


def line_grid(region: Region, intervals: int, step: float | None, like: Tensor) -> Tensor:
    """The quantised line {0, ε, ..., W}, `[G]`."""
    count = grid_size(region, intervals, step)[0]
    if count > limits.PORTS + 1:
        raise ValueError(f"step={step} gives {count:,} places, past {limits.PORTS:,}; raise step")
    return torch.linspace(0, region.extent[0], count, dtype=torch.float64, device=like.device)


def check_search_size(method: str, layouts: int, max_layouts: int, has_ports: bool) -> None:
    """Refuse a search of more than `max_layouts` layouts per channel."""
    if layouts > check_integer("max_layouts", max_layouts, 1, 2**62):
        option = "ports" if has_ports else "intervals (or raise step)"
        size = f"{layouts:,}" if layouts < 10**15 else f"about 10^{math.log10(layouts):.0f}"
        raise ValueError(
            f"method {method!r} would try {size} layouts for each channel, past "
            f"max_layouts={max_layouts:,}; lower {option}, raise "
            "max_layouts, or use method='auto'"
        )


def too_near(places: Tensor, others: Tensor, region: Region) -> Tensor:
    """Which of the `places` `[G]` are too near to any of `others` `[..., n]`, as `[..., G]`."""
    return ((places[:, None] - others[..., None, :]).abs() < region.gap - GRID_ROUNDING).any(-1)


def no_room(method: str) -> ValueError:
    """Return the error for a grid on which no layout keeps the spacing."""
    return ValueError(
        f"method {method!r} found no layout on its grid that keeps min_spacing; choose intervals "
        "or step so that the grid divides min_spacing, or use method='auto'"
    )
