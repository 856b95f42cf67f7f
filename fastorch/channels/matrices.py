"""A link's channel matrices at many layouts, and the vectors of an antenna's candidate places.

An exchange move takes one antenna out and tries it at many places. If the channel is local, only
that antenna's row or column of G changes. Every search and network gets those vectors from here.
"""

from torch import Tensor

from fastorch.channels.capabilities import capabilities
from fastorch.channels.link import Link, channel_matrix, couple_station, couple_users
from fastorch.geometry.ends import spread_ends


def port_table(link: Link, places: Tensor, bs_places: Tensor | None = None) -> Tensor:
    """G `[B, U, M', N']` at the users' ports `[U, N', 2]` and a fluid base station's `[M', 2]`.

    It includes the coupling of a fixed base station, and no other coupling.
    """
    if bs_places is not None:
        return uncoupled_table(link, places, bs_places)
    fixed = spread_ends(link)[1]
    return couple_station(link, uncoupled_table(link, places, fixed), fixed)


def uncoupled_table(link: Link, places: Tensor, bs_places: Tensor) -> Tensor:
    """G `[B, U, M', N']` at the ports as in `port_table`, but without any coupling."""
    return link.paths._table(link, places, bs_places)


def candidate_vectors(
    link: Link, points: Tensor, bs_points: Tensor, end: int, places: Tensor
) -> Tensor:
    """What one antenna would add to a local channel at each of `places` `[..., C, 2]`, uncoupled.

    If `end` is a user, the result is that user's column `[..., C, M]`. If it is the number of
    users, the result is the base station's row `[..., C, U, N]`.
    """
    if end < len(link.users):
        return link.paths._columns(link, end, places, bs_points).mT
    return link.paths.matrix(link, points, places).transpose(-3, -2)


class Matrices:
    """One link's G at many layouts, of which row r belongs to sample `rows[r]`, or else to r."""

    def __init__(self, link: Link) -> None:
        self.link = link

    def at(
        self, link: Link, points: Tensor, bs_points: Tensor | None, rows: Tensor | None
    ) -> Tensor:
        """G `[R, U, M, N]`. The argument `link` holds those `rows` of this link, or all of it."""
        return channel_matrix(link, points, bs_points)

    def vectors(
        self, points: Tensor, bs_points: Tensor | None, rows: Tensor, end: int, places: Tensor
    ) -> Tensor | None:
        """The `candidate_vectors` of an uncoupled antenna, with the other end's coupling.

        The result is None if only the whole matrix can tell, because the channel is not local.
        """
        if not capabilities(self.link.paths, self.link).local:
            return None
        link = self.link[rows]
        station = spread_ends(link)[1] if bs_points is None else bs_points
        vectors = candidate_vectors(link, points, station, end, places)
        if end < len(link.users):
            return couple_station(link, vectors.mT[:, None], station)[:, 0].mT
        return couple_users(link, vectors.transpose(1, 2), points).transpose(1, 2)
