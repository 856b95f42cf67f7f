"""A user's Gram matrix, whitened against the noise and the other users' interference.

With Y = I + Σ x x^H over the received streams, that matrix is R Y^-1 R^H. Y is factorised directly
or, if there are fewer streams than it has rows, through the streams' own Gram matrix (Woodbury).
"""

from fastorch.kernels.algebra import (
    add_outer,
    cholesky,
    combine,
    hermitian_overlaps,
    log_det,
    set_diagonal,
    solve_rows,
    zero,
)
from fastorch.kernels.capacity.uplink import Uplink, paths_of, rank_of, span_of, update_streams
from fastorch.kernels.lanes import conj
from fastorch.kernels.runtime import routine


@routine
def sum_received(link: Uplink, first: int, skipped: int) -> int:
    """Set `received` from the users from `first` on, except `skipped`, and return its size."""
    users, _, rows = link.receive.shape
    size = 0 if link.few_streams else rows
    span = _widest_span(link, first, skipped)
    set_diagonal(link.received, size, 1.0)
    for u in range(first, users):
        if u == skipped:
            continue
        update_streams(link, u)
        rank = rank_of(link, u)
        if link.few_streams:
            for i in range(rank):
                for k in range(span):
                    link.columns[k, size + i] = conj(link.streams[u, i, k])
            size += rank
        else:
            add_outer(link.received, link.streams[u], rank, span_of(link, u), 1.0)
    if link.few_streams:
        set_diagonal(link.received, size, 1.0)
        add_outer(link.received, link.columns, span, size, 1.0)
    return size


@routine
def _widest_span(link: Uplink, first: int, skipped: int) -> int:
    widest = 0
    for u in range(first, link.receive.shape[0]):
        widest = max(widest, span_of(link, u) * (u != skipped))
    return widest


@routine
def measure(link: Uplink, first: int) -> None:
    """Set `value` to the sum capacity, in nats, of the users from `first` on.

    `received` is summed from scratch, so that rounding errors cannot build up.
    """
    size = sum_received(link, first, -1)
    cholesky(link.noise, link.received, size, 1.0)
    log_det(link.value, link.noise, size)


@routine
def take_out(link: Uplink, user: int) -> int:
    """Remove a user from `received`, and set `form` to their Gram matrix whitened by the rest.

    Returns the size of `noise`, whose log-determinant is the other users' sum capacity.
    """
    paths, span, size = paths_of(link, user), span_of(link, user), link.receive.shape[2]
    signatures, white, form = link.receive[user], link.white, link.form
    if not link.few_streams:
        add_outer(link.received, link.streams[user], rank_of(link, user), span, -1.0)
        cholesky(link.noise, link.received, size, 1.0)
        solve_rows(white, link.noise, signatures, paths, size)
        hermitian_overlaps(form, white, white, paths, size)
        return size
    size = sum_received(link, 0, user)
    cholesky(link.noise, link.received, size, 1.0)
    combine(white, signatures, link.columns, paths, min(span, _widest_span(link, 0, user)), size)
    solve_rows(white, link.noise, white, paths, size)
    hermitian_overlaps(form, signatures, signatures, paths, span)
    for i in range(paths):
        for j in range(i + 1):
            correction = zero(form[0, 0])
            for k in range(size):
                correction += white[i, k] * conj(white[j, k])
            entry = form[i, j] - correction
            form[j, i], form[i, j] = conj(entry), entry
    return size


@routine
def put_back(link: Uplink, user: int) -> None:
    """Add a user back after `take_out`, with their new weights."""
    link.stale[user] = 1
    if not link.few_streams:
        update_streams(link, user)
        add_outer(link.received, link.streams[user], rank_of(link, user), span_of(link, user), 1.0)
