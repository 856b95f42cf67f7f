"""Records the ranges of the quantities that a model was trained on, and warns outside them."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from fastorch.errors import warn
from fastorch.geometry.arrays import Region

Ranges = dict[str, tuple[float, float]]
"""The least and the greatest value of each quantity."""

ARRAY_QUANTITIES = ("users", "antennas", "size", "min_spacing", "bs_antennas")
"""The quantities that describe the arrays, whose ranges every built-in model records."""
_KEY = "_extra_state"


class Ranged(nn.Module):
    """A model whose `ranges` are in its `state_dict`, as one tensor that casts leave alone."""

    _QUANTITIES: ClassVar[tuple[str, ...]]
    """The quantity in each row of that tensor. Stored state_dicts depend on this order."""

    def __init__(self) -> None:
        super().__init__()
        self.ranges: Ranges = {}

    def get_extra_state(self) -> Tensor:
        """Return the ranges as `[quantities, 2]`. A quantity never seen has the range ∞ to −∞."""
        rows = [self.ranges.get(name, (math.inf, -math.inf)) for name in self._QUANTITIES]
        return torch.tensor(rows, dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        rows = zip(self._QUANTITIES, state.tolist(), strict=False)
        self.ranges = {name: (low, high) for name, (low, high) in rows if low <= high}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        """Keep the model's ranges if the state_dict has none, as in earlier releases."""
        known = {prefix + _KEY: self.get_extra_state()}
        super()._load_from_state_dict(known | state_dict, prefix, *others)


def without_ranges(model: Any) -> dict[str, Any]:
    """Return the model's `state_dict` without ranges. Stored digests depend on this older form."""
    parts = model.named_modules(remove_duplicate=False) if isinstance(model, nn.Module) else ()
    keys = {f"{name}.{_KEY}".removeprefix(".") for name, part in parts if isinstance(part, Ranged)}
    return {name: value for name, value in model.state_dict().items() if name not in keys}


def ranges_of(lines: list[Region], bs_antennas: int, others: dict[str, list[float]]) -> Ranges:
    """Return the ranges of the arrays' quantities and of `others`, leaving out any empty list."""
    values: dict[str, list[float]] = {
        "users": [len(lines)],
        "antennas": [line.antennas for line in lines],
        "size": [max(line.extent) for line in lines],
        "min_spacing": [round(line.gap, 4) for line in lines],
        "bs_antennas": [bs_antennas],
        **others,
    }
    return {name: (min(found), max(found)) for name, found in values.items() if found}


def widen_ranges(trained: Ranges, seen: Ranges) -> None:
    """Extend the ranges in `trained`, in place, so that they include `seen`."""
    for name, (low, high) in seen.items():
        least, most = trained.get(name, (low, high))
        trained[name] = (min(low, least), max(high, most))


def warn_outside(trained: Ranges, seen: Ranges, instead: str) -> None:
    """Warn if `seen` exceeds the `trained` ranges. `instead` names the alternative to suggest."""
    outside = [
        f"{name} {low if low < least else high:.3g} (trained on {least:.3g} to {most:.3g})"
        for name, (low, high) in seen.items()
        for least, most in [trained.get(name, (low, high))]
        if low < least - 1e-9 or high > most + 1e-9
    ]
    if outside:
        warn(
            f"the predictor is outside its trained range: {'; '.join(outside)}. Its answers "
            f"are feasible but may be poor; use {instead}, or train for this setting"
        )
