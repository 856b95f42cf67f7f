"""An ensemble in a search: its members' values as one, and what a move is worth to them.

`rank` is the quantile's place among the sorted members, from 0, or −1 for their mean.
"""

from typing import Any, NamedTuple

from fastorch.kernels.algebra import TINY
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import LANES, constant, maximum, minimum, where
from fastorch.kernels.runtime import inlined, routine

_BISECTIONS = 24
"""As many as float32 has bits."""
_WIDTHS = (0.1, 0.25, 0.5, 1.0)
"""Of the members' spread. No one width of the step suits every channel, so lanes differ."""


class Members(NamedTuple):
    rank: float
    values: Block  # [S], in nats
    margins: Block  # [S]: each value over the quantile
    sharpness: Block  # [1]
    totals: Block  # [G], complex where a candidate stands for ±p: what each is worth


def allocate_members(count: int, rank: float, number: Any, totals: Block) -> Members:
    return Members(rank, Block(number, count), Block(number, count), Block(number, 1), totals)


@routine
def _order(values: Block, k: int) -> Any:
    """The k-th least, from 0."""
    low = high = values[0]
    for s in range(values.shape[0]):
        low, high = minimum(low, values[s]), maximum(high, values[s])
    for _ in range(_BISECTIONS):
        middle, above = (low + high) / 2, constant(low, 0)
        for s in range(values.shape[0]):
            above += where(values[s] > middle, constant(low, 1), 0)
        enough = above < values.shape[0] - k - 0.5
        low, high = where(enough, low, middle), where(enough, middle, high)
    return high


@routine
def combine_members(members: Members) -> Any:
    values, rank = members.values, members.rank
    if rank >= 0:
        low = _order(values, int(rank))
        return low + (rank - int(rank)) * (_order(values, int(rank) + 1) - low)
    total = values[0]
    for s in range(1, values.shape[0]):
        total += values[s]
    return total / values.shape[0]


@routine
def aim_members(members: Members) -> None:
    """Set `margins` and `sharpness` from `values`. The mean needs neither."""
    if members.rank < 0:
        return
    level, count = combine_members(members), members.values.shape[0]
    spread = 1e-4 * abs(level) + TINY
    for s in range(count):
        members.margins[s] = members.values[s] - level
        spread += abs(members.margins[s]) / count
    members.sharpness[0] = 1 / spread
    for lane in range(LANES):
        members.sharpness[0, lane] /= _WIDTHS[lane & 3]


@inlined
def worth(members: Members, s: int, gain: Any) -> Any:
    """Of a member's `gain`: for a quantile, a smooth count of whether it then lies above it."""
    if members.rank < 0:
        return gain
    over = (members.margins[s] + gain) * members.sharpness[0]
    return over / (1 + abs(over))
