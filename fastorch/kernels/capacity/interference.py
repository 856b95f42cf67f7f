"""What the other users leave of one user's paths.

With Y = I + Σ x x^H over the received streams, that is R Y^-1 R^H. Y is factorised as it is, or if
there are fewer streams than it has rows, through the streams' own Gram matrix (Woodbury).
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
def gather(link: Uplink, first: int, skipped: int) -> int:
    """Set `received` from the users from `first` on, but for `skipped`. Returns its size."""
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
    """Sum `received` afresh, so that rounding cannot build up. `value` is then the capacity, in
    nats, of the users from `first` on.
    """
    size = gather(link, first, -1)
    cholesky(link.noise, link.received, size, 1.0)
    log_det(link.value, link.noise, size)


@routine
def take_out(link: Uplink, user: int) -> int:
    """Set `form` to a user's Gram matrix against the rest.

    Returns the size of `noise`, whose log-det is what the rest carry.
    """
    paths, span, size = paths_of(link, user), span_of(link, user), link.receive.shape[2]
    own, white, form = link.receive[user], link.white, link.form
    if not link.few_streams:
        add_outer(link.received, link.streams[user], rank_of(link, user), span, -1.0)
        cholesky(link.noise, link.received, size, 1.0)
        solve_rows(white, link.noise, own, paths, size)
        hermitian_overlaps(form, white, white, paths, size)
        return size
    size = gather(link, 0, user)
    cholesky(link.noise, link.received, size, 1.0)
    combine(white, own, link.columns, paths, min(span, _widest_span(link, 0, user)), size)
    solve_rows(white, link.noise, white, paths, size)
    hermitian_overlaps(form, own, own, paths, span)
    for i in range(paths):
        for j in range(i + 1):
            taken = zero(form[0, 0])
            for k in range(size):
                taken += white[i, k] * conj(white[j, k])
            left = form[i, j] - taken
            form[j, i], form[i, j] = conj(left), left
    return size


@routine
def put_back(link: Uplink, user: int) -> None:
    link.stale[user] = 1
    if not link.few_streams:
        update_streams(link, user)
        add_outer(link.received, link.streams[user], rank_of(link, user), span_of(link, user), 1.0)
