"""Variables that take only listed values. A search sees each entry as the number of its value."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from fastorch.errors import check_integer, warn_of_lost_graph
from fastorch.geometry.variables import Variable, is_near, straight_through
from fastorch.tensors import as_array, as_tensor, widen

_MOST_VALUES = 2**16


@dataclass(frozen=True, repr=False)
class Choice(Variable):
    """Entries that each take one of the listed values, such as the states of switches.

    It goes into a problem's `variables`. A function that names it gets `[R, *shape]`, in float64,
    or in complex128 if a value is complex.

    Args:
        shape: a number, or a tuple.
        values: the allowed numbers.
        of: as for `Phases`.
        per: as for `Phases`.
        baseline: as for `Phases`.

    Raises:
        ValueError: if `values` is empty, or lists a number twice.

    Examples:
        >>> def near_five(level):  # [R, 2]
        ...     return -(level.sum(1) - 5).abs()
        >>> one, levels = ft.FixedArray(1), ft.Choice(2, [1.0, 2.5, 6.0])
        >>> link = ft.random_paths(users=1), one, one
        >>> solution = ft.solve(ft.Problem(*link, objective=near_five, variables={"level": levels}))
        >>> solution.variables["level"].tolist(), solution.optimal.item()
        ([2.5, 2.5], True)
    """

    values: Any

    def __post_init__(self) -> None:
        warn_of_lost_graph("values", self.values)
        values = as_array(widen(as_tensor("values", self.values, complex_ok=True)))
        if values.ndim != 1 or not 0 < len(values) <= _MOST_VALUES:
            raise ValueError(
                f"values must list 1 to {_MOST_VALUES:,} numbers, not {list(values.shape)}"
            )
        if len(set(values.tolist())) < len(values):
            raise ValueError(f"values lists a number twice: {values.tolist()}")
        object.__setattr__(self, "values", tuple(values.tolist()))
        super().__post_init__()

    @property
    def is_complex(self) -> bool:  # type: ignore[override]
        return isinstance(self.values[0], complex)

    @property
    def _levels(self) -> int:
        return len(self.values)

    def decode(self, coordinates: Tensor, power: Tensor, downlink: bool) -> Tensor:
        table = torch.tensor(self.values, dtype=self._dtype, device=coordinates.device)
        return table[coordinates.long()].reshape(-1, *self.shape)

    def encode(self, value: Tensor, power: Tensor, downlink: bool) -> Tensor:
        table = torch.tensor(self.values, dtype=self._dtype, device=value.device)
        return (value.detach().reshape(-1, self.size, 1) - table).abs().argmin(-1).double()

    def allowed(self, raw: Tensor, power: Tensor, downlink: bool) -> Tensor:
        nearest = self.decode(self.encode(raw, power, downlink), power, downlink)
        return straight_through(raw, nearest.reshape(raw.shape))

    def _admits(self, value: Tensor, power: Tensor, downlink: bool) -> Tensor:
        table = torch.tensor(self.values, dtype=self._dtype, device=value.device)
        order = (value[..., None] - table).abs().topk(min(len(table), 2), largest=False).indices
        nearest, runner_up = table[order[..., 0]], table[order[..., -1]]
        return is_near(value, nearest, (nearest - runner_up).abs())


@dataclass(frozen=True, repr=False)
class Subset(Variable):
    """Distinct indices, such as the users that are scheduled or the order of decoding.

    It goes into a problem's `variables`. A function that names it gets int64 indices `[R, shape]`.

    Args:
        shape: how many are chosen.
        among: how many there are to choose from. The indices run from 0 to `among` − 1.
        ordered: whether their order matters. If not, a function gets them in ascending order.
        per: as for `Phases`.
        baseline: as for `Phases`.

    Raises:
        ValueError: if more are to be chosen than there are.

    Examples:
        >>> def strength(channel, served):  # [R, U, M, N] and [R, 2]
        ...     return channel.abs().sum((2, 3)).gather(1, served).sum(1)
        >>> paths = ft.Paths([[3], [1], [4], [2]], aoa=[[0]] * 4, aod=[[0]] * 4)
        >>> one, served = ft.FixedArray(1), {"served": ft.Subset(2, among=4)}
        >>> ft.solve(ft.Problem(paths, one, one, objective=strength, variables=served)).variables
        {'served': tensor([0, 2])}
    """

    among: int
    ordered: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.shape) != 1:
            raise ValueError(f"a Subset takes the number to choose, not {list(self.shape)}")
        among = check_integer("among", self.among, self.size, _MOST_VALUES)
        object.__setattr__(self, "among", among)
        if not isinstance(self.ordered, bool):
            raise ValueError(f"ordered must be True or False, not {self.ordered!r}")

    @property
    def _levels(self) -> int:
        return self.among

    @property
    def _dtype(self) -> torch.dtype:
        return torch.int64

    def decode(self, coordinates: Tensor, power: Tensor, downlink: bool) -> Tensor:
        indices = coordinates.long()
        return indices if self.ordered else indices.sort().values

    def encode(self, value: Tensor, power: Tensor, downlink: bool) -> Tensor:
        return value.reshape(-1, self.size).double()

    def allowed(self, raw: Tensor, power: Tensor, downlink: bool) -> Tensor:
        """Each entry in turn takes the nearest index that the earlier ones leave free."""
        return self.decode(self._normalised(raw.detach().double()), power, downlink)

    def _admits(self, value: Tensor, power: Tensor, downlink: bool) -> Tensor:
        distinct = (value.sort().values.diff() != 0).all(-1, keepdim=True)
        return distinct & (value == value.round().clamp(0, self.among - 1))

    def _normalised(self, coordinates: Tensor) -> Tensor:
        chosen = coordinates.round().clamp(0, self.among - 1)
        if not (chosen.sort().values.diff() == 0).any():
            return chosen
        indices = torch.arange(self.among).to(chosen)
        taken = torch.zeros_like(chosen[..., :1] + indices, dtype=torch.bool)
        for k in range(self.size):
            distance = (indices - coordinates[..., k, None]).abs().masked_fill(taken, torch.inf)
            nearest = distance.argmin(-1, keepdim=True)
            chosen[..., k], taken = nearest[..., 0], taken.scatter(-1, nearest, True)
        return chosen

    def drawn(self, uniform: Tensor) -> Tensor:
        """Each entry takes one of the indices that the earlier ones leave free."""
        chosen = (uniform * (self.among - torch.arange(self.size))).floor()
        for k in reversed(range(self.size - 1)):
            chosen[..., k + 1 :] += chosen[..., k + 1 :] >= chosen[..., k, None]
        return chosen

    def usual(self) -> Tensor:
        return torch.arange(self.size, dtype=torch.float64)
