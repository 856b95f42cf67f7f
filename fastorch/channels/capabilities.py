"""Tells other packages what a channel offers, so that they never need to test its class."""

from typing import Any, NamedTuple

from torch import Tensor

from fastorch.calls import Callee
from fastorch.channels.base import Channel, users_shape
from fastorch.channels.ensemble import Ensemble
from fastorch.channels.paths import Paths, require_waves
from fastorch.errors import NotApplicableError
from fastorch.geometry.arrays import has_feeds
from fastorch.geometry.ends import Ends


class Capabilities(NamedTuple):
    """What a channel has declared. An ensemble offers what its members do."""

    paths: int
    """The number of plane waves of each user, or 0 if the channel declares none."""
    table: bool
    """Whether G is read from a table of all the ports."""
    ports_only: bool
    """Whether G exists only at ports, so that it has no gradient in the positions."""
    local: bool
    """Whether each entry of G depends on its own two antennas alone."""
    may_be_local: bool
    """Whether it is worth testing if the channel is local, when it has not declared that."""
    reads_variables: bool
    """Whether G may depend on the problem's variables."""
    has_channel: bool = True
    """False if the problem has no channel, and holds a placeholder whose G is zero."""

    @property
    def plane_waves(self) -> bool:
        """Whether G is a sum of plane waves, which the kernels can compute at any place."""
        return self.paths > 0


def has_channel(channel: Channel) -> bool:
    """Whether this is a real channel, and not the placeholder of a problem without one."""
    return not channel._member._is_placeholder


def require_channel(channel: Channel, subject: str, remedy: str = "") -> None:
    """Raise a `NotApplicableError` that `subject` needs a channel, if the problem has none."""
    if not has_channel(channel):
        remedy = remedy or "give one as the first argument of Problem"
        raise NotApplicableError(f"{subject} needs a channel, and this problem has none; {remedy}")


def capabilities(channel: Channel, ends: Ends | None = None) -> Capabilities:
    """Collect what the channel declares. Between `ends` with feeds, it is never local."""
    member = channel._member
    waves = None if member._reads_variables else member.plane_waves()
    if waves is not None and waves is not member:
        _check_waves(member, waves)
    # Without its table, a channel by ports cannot be asked for more antennas than its arrays have.
    local = member.local and (member._is_table or not member._ports_only)
    fed = ends is not None and has_feeds(ends.base_station)
    return Capabilities(
        0 if waves is None else waves.shape[-1],
        member._is_table,
        member._ports_only,
        bool(local) and not fed,
        member._may_be_local and not fed,
        member._reads_variables,
        not member._is_placeholder,
    )


def _check_waves(channel: Channel, waves: Any) -> None:
    if not isinstance(waves, Paths) or users_shape(waves) != users_shape(channel):
        raise ValueError(
            f"{type(channel).__name__}.plane_waves must return None, or Paths with the channel's "
            f"samples and users, {list(users_shape(channel))}; it returned {waves!r}"
        )


def named_data(channel: Channel) -> dict[str, Tensor]:
    """The channel's data that an objective or a constraint may name as an argument."""
    return channel._member._named


def channel_functions(channel: Channel) -> list[Callee]:
    """The user's functions that give the channel's matrix."""
    return channel._member._callees


def member_channel(channel: Channel) -> Channel:
    """The channel itself, or all the members of an ensemble as one batch."""
    return channel._member


def member_shape(channel: Channel) -> tuple[int, ...]:
    """`(S,)` for an ensemble of S members, and `()` for any other channel."""
    return () if channel._member is channel else (channel._count,)


def strongest_waves(channel: Channel, count: int) -> Channel:
    """Each user's `count` strongest plane waves, as `Paths` or as an ensemble of them."""

    def strongest(member: Channel) -> Channel:
        return require_waves(member, "search_paths", "leave it out").strongest(count)

    return channel._each(strongest) if isinstance(channel, Ensemble) else strongest(channel)


def stored_table(channel: Any) -> Tensor:
    """G `[B, U, M', N']` at all the ports, for a channel without members that offers a `table`."""
    return channel.values
