"""Fluid antenna multiple access. No user's place matters to another, so each takes their best.

Ports are all tried. Between them, plane waves bend only so fast, and branch and bound proves the
best place.

Let S(p) be a user's wanted power at p, I(p) the interference, and γ the best SINR found so far,
raised by 1e-9 of 1 + γ. No place is better if f = S − γ(I + 1) ≤ 0 everywhere. S and I are sums of
waves c exp(j2π p·(d_l − d_m)), so along each axis |f″| is at most Σ |c| (2π(d_l − d_m))², with the
interference's terms times γ. On a cell of side h, f is then at most its largest value at a corner,
plus |f″| h²/8 for each axis. Cells that this does not close are halved. A ridge of equally good
places keeps ever more open; that sample is searched, and not called optimal.
"""

import math

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.matrices import port_table
from fastorch.channels.paths import steering
from fastorch.channels.plane_waves import receive_matrix
from fastorch.geometry import packing
from fastorch.geometry.arrays import Region
from fastorch.kernels.fama import best_ports
from fastorch.model.work import Work
from fastorch.objectives.base import Scene
from fastorch.solvers.auto.engines.plan import padded, port_lists
from fastorch.tensors import squared, widen

_FIRST_CELL = 1 / 8
"""In wavelengths: a quarter of the finest ripple."""
_PROVEN = 1e-9
"""No place has a 1 + SINR that is higher by more than this share."""
_MOST_CELLS, _MOST_HALVINGS = 8, 45
"""Times the first cells. A ridge of equal places would keep ever more open, and is given up."""


def covers(problem: Work) -> bool:
    """Whether the objective is FAMA's, on declared local ports or on plane waves."""
    if separates_by_port(problem):
        return problem.offers.local
    lone = problem.goal.is_fama and not (problem.joint or problem.members.is_ensemble)
    return lone and problem.offers.plane_waves and not problem.layout.composite


def separates_by_port(problem: Work) -> bool:
    """Whether each user could choose a port alone, if the channel is local."""
    if not problem.goal.is_fama or problem.joint or problem.members.outage_rank >= 0:
        return False
    return all(region.ports for region, _ in problem.layout.fluid())


def search(problem: Work) -> tuple[Tensor, Tensor]:
    layout = problem.layout
    points = layout.spread.repeat(len(problem), 1, 1)
    proven = torch.ones_like(points[:, 0, 0], dtype=torch.bool)
    free = [(part.start, region) for region, part in layout.fluid() if not region.ports]
    if len(problem) and len(free) < len(problem.users):
        points = best_port_layout(problem)[0]
    for user, region in free if len(problem) else ():
        cells = math.prod(length / _FIRST_CELL + 1 for length in region.extent)
        each = 64 * cells * problem.offers.paths * len(problem.users)
        limits.check_bytes("the search", each, "lower size, or use ports")
        for rows, part in problem.chunks(limits.chunk_size(each)):
            points[rows, user], own = _best_place(part, user, region)
            proven[rows] &= own
    return points, proven


def best_port_layout(problem: Work, with_values: bool = False) -> tuple[Tensor, Tensor]:
    """Each user's best port `[B, U, 2]`, and on request the values `[B]` that the table predicts.

    A user without ports stays where `spread` has them.
    """
    lists = port_lists(problem.layout)
    places = padded(lists, max(map(len, lists)))
    terms = problem.offers.paths
    each = 16 * problem.members.count * places[..., 0].numel() * max(len(lists), terms)
    limits.check_bytes("one channel's table", each, "use fewer ports")
    best, values = [], [places.new_zeros(0)]
    for _, part in problem.chunks(limits.chunk_size(each)):
        flat, samples = part.flat, (len(part), part.members.count)
        whole = widen(port_table(flat, places))
        table = whole.unflatten(0, samples).numpy(force=True)
        noise = (len(lists) / flat.power).unflatten(0, samples).numpy(force=True)
        best.append(torch.from_numpy(best_ports(table, noise, torch.get_num_threads())))
        if with_values:
            chosen = part.members.repeat(best[-1]).to(places.device)[..., None, None]
            scene = Scene(whole.take_along_dim(chosen, -1), flat.power, flat.mask, True)
            scores = part.goal.score(scene, part.goal.allocate(scene).factor)
            values.append(part.members.combine(scores))
    return places[torch.arange(len(lists)), torch.cat(best)], torch.cat(values)


def _best_place(problem: Work, user: int, region: Region) -> tuple[Tensor, Tensor]:
    """`[B, 2]`, and whether each is proven. A cell is closed once S − γ(I + 1) ≤ 0 throughout it,
    for the wanted power S, the interference I, and the best SINR γ so far.
    """
    count, users, device = len(problem), len(problem.users), problem.paths.device
    signatures = receive_matrix(problem)[:, user] * (problem.power[:, :1, None] / users).sqrt()
    directions, own = problem.waves.departure[:, user], torch.arange(users, device=device) == user
    # S and I are sums of waves, whose second derivative along each axis is at most this.
    forms = torch.stack(
        [rows.mT @ rows.conj() for rows in (signatures[:, own], signatures[:, ~own])]
    )
    waves = (2 * math.pi * (directions[:, :, None] - directions[:, None])).square()
    bends = (forms.abs()[..., None] * waves).sum((2, 3))

    counts = [max(math.ceil(length / _FIRST_CELL), 1) for length in region.extent]
    side = directions.new_tensor(region.extent) / directions.new_tensor(counts)
    corners = torch.from_numpy(packing.grid((1, 1), (1 + bool(side[0]), 1 + bool(side[1])))).to(
        side
    )
    first = torch.cartesian_prod(*(torch.arange(n, device=device) for n in counts)) * side
    cells, owners = (
        first.repeat(count, 1),
        torch.arange(count, device=device).repeat_interleave(len(first)),
    )
    best, top = side.new_zeros(count, 2), side.new_full((count,), -1.0)
    proven = torch.ones_like(top, dtype=torch.bool)
    for _ in range(_MOST_HALVINGS):
        places = cells[:, None] + corners * side
        heard = squared(signatures[owners] @ steering(directions[owners], places))
        wanted, noise = heard[:, user], 1 + heard[:, ~own].sum(1)
        value, corner = (wanted / noise).max(1)
        top = top.scatter_reduce(0, owners, value, "amax")
        leading = (value == top[owners]).nonzero()[:, 0]
        best[owners[leading]] = places[leading, corner[leading]]
        goal = (top + _PROVEN * (1 + top))[owners]
        between = (bends[0, owners] + goal[:, None] * bends[1, owners]) @ side.square() / 8
        is_open = (wanted - goal[:, None] * noise).amax(1) + between > 0
        proven &= owners[is_open].bincount(minlength=count) <= _MOST_CELLS * max(len(first), 64)
        is_open &= proven[owners]
        side = side / 2
        cells = (cells[is_open, None] + corners * side).flatten(0, 1)
        owners = owners[is_open].repeat_interleave(len(corners))
        if not len(owners):
            break
    return best.minimum(best.new_tensor(region.extent)), proven.index_fill(0, owners, False)
