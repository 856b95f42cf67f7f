"""Combine the values of an ensemble's members, and give the utility of a move to them.

`rank` is the quantile's position among the sorted members, counted from 0, or −1 for their mean.
"""

from typing import Any, NamedTuple

from fastorch.kernels.algebra import TINY
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import LANES, constant, maximum, minimum, where
from fastorch.kernels.runtime import inlined, routine

_BISECTIONS = 24
"""The number of bisection steps, which is the number of significant bits in a float32."""
_WIDTHS = (0.1, 0.25, 0.5, 1.0)
"""Widths of the smoothed step, as fractions of the members' spread. No single width suits every
channel, so the lanes use different ones."""


class MemberArrays(NamedTuple):
    """A search's working memory for the S members of an ensemble."""

    rank: float
    values: Block  # [S], in nats
    margins: Block  # [S]: each value minus the quantile
    sharpness: Block  # [1]: one over the width of the smoothed step
    totals: Block  # [G]: each candidate's utility; complex where a candidate stands for ±p


def allocate_members(count: int, rank: float, real_type: Any, totals: Block) -> MemberArrays:
    """Return the memory for `count` members."""
    return MemberArrays(
        rank, Block(real_type, count), Block(real_type, count), Block(real_type, 1), totals
    )


@routine
def _order_statistic(values: Block, k: int) -> Any:
    """Return the k-th smallest value, counted from 0."""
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
def combine_members(members: MemberArrays) -> Any:
    """Return the mean of the members' `values`, or their linearly interpolated quantile."""
    values, rank = members.values, members.rank
    if rank >= 0:
        low = _order_statistic(values, int(rank))
        return low + (rank - int(rank)) * (_order_statistic(values, int(rank) + 1) - low)
    total = values[0]
    for s in range(1, values.shape[0]):
        total += values[s]
    return total / values.shape[0]


@routine
def update_margins(members: MemberArrays) -> None:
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
def utility(members: MemberArrays, s: int, gain: Any) -> Any:
    """Return the utility of a `gain` in nats to member s.

    For the mean it is the gain itself. For a quantile it is a smooth sign, in (−1, 1), of whether
    the member then lies above the quantile.
    """
    if members.rank < 0:
        return gain
    margin = (members.margins[s] + gain) * members.sharpness[0]
    return margin / (1 + abs(margin))
