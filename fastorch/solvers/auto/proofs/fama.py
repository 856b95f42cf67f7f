"""The exact optimum for fluid antenna multiple access, where each user can be placed separately.

No user's place matters to another. Ports are all tried. On a continuous aperture, plane waves have
a bounded curvature, so branch and bound proves the best place.

Let S(p) be a user's wanted power at p, I(p) the interference, and γ the best SINR found so far,
raised by 1e-9 of 1 + γ. No place is better if f = S − γ(I + 1) ≤ 0 everywhere. S and I are sums of
waves c exp(j2π p·(d_l − d_m)), so along each axis |f″| is at most Σ |c| (2π(d_l − d_m))², with the
interference's terms times γ. On a cell of side h, f is then at most its largest value at a corner,
plus |f″| h²/8 for each axis. Cells that this does not rule out are halved. On a ridge of equally
good places the open cells keep multiplying; such a sample is searched, and not called optimal.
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
"""The side of the first cells, in wavelengths. It is a quarter of the shortest fading period."""
_PROVEN = 1e-9
"""The proof's tolerance: no place has a 1 + SINR that is higher by more than this share."""
_MAX_CELLS, _MAX_HALVINGS = 8, 45
"""The limits at which a proof is given up: on the open cells, as a multiple of the first cells, and
on the halvings. A ridge of equally good places would keep ever more cells open."""


def covers(problem: Work) -> bool:
    """Whether the objective is FAMA's, on declared local ports or on plane waves."""
    if separates_by_port(problem):
        return problem.offers.local
    simple = problem.goal.is_fama and not (problem.joint or problem.members.is_ensemble)
    return simple and problem.offers.plane_waves and not problem.layout.composite


def separates_by_port(problem: Work) -> bool:
    """Whether each user could choose a port alone, if the channel is local."""
    if not problem.goal.is_fama or problem.joint or problem.members.outage_rank >= 0:
        return False
    return all(region.ports for region, _ in problem.layout.fluid())


def search(problem: Work) -> tuple[Tensor, Tensor]:
    """Return each user's best place `[B, U, 2]`, and whether each sample's are proven optimal."""
    layout = problem.layout
    points = layout.spread.repeat(len(problem), 1, 1)
    proven = torch.ones_like(points[:, 0, 0], dtype=torch.bool)
    free = [(part.start, region) for region, part in layout.fluid() if not region.ports]
    if len(problem) and len(free) < len(problem.users):
        points = best_port_layout(problem)[0]
    for user, region in free if len(problem) else ():
        cells = math.prod(length / _FIRST_CELL + 1 for length in region.extent)
        sample_bytes = 64 * cells * problem.offers.paths * len(problem.users)
        limits.check_bytes("the search", sample_bytes, "lower size, or use ports")
        for rows, part in problem.chunks(limits.chunk_size(sample_bytes)):
            points[rows, user], user_proven = _best_place(part, user, region)
            proven[rows] &= user_proven
    return points, proven


def best_port_layout(problem: Work, with_values: bool = False) -> tuple[Tensor, Tensor]:
    """Each user's best port `[B, U, 2]`, and on request the values `[B]` that the table predicts.

    A user without ports stays where `spread` has them.
    """
    lists = port_lists(problem.layout)
    places = padded(lists, max(map(len, lists)))
    terms = problem.offers.paths
    sample_bytes = 16 * problem.members.count * places[..., 0].numel() * max(len(lists), terms)
    limits.check_bytes("one channel's table", sample_bytes, "use fewer ports")
    best, values = [], [places.new_zeros(0)]
    for _, part in problem.chunks(limits.chunk_size(sample_bytes)):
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
    """One user's best place `[B, 2]` by branch and bound, and whether each is proven.

    A cell is ruled out once S − γ(I + 1) ≤ 0 throughout it, for the wanted power S, the
    interference I, and the best SINR γ so far.
    """
    count, users, device = len(problem), len(problem.users), problem.paths.device
    signatures = receive_matrix(problem)[:, user] * (problem.power[:, :1, None] / users).sqrt()
    directions, is_user = (
        problem.waves.departure[:, user],
        torch.arange(users, device=device) == user,
    )
    # S and I are sums of waves, whose second derivative along each axis is at most this.
    forms = torch.stack(
        [rows.mT @ rows.conj() for rows in (signatures[:, is_user], signatures[:, ~is_user])]
    )
    waves = (2 * math.pi * (directions[:, :, None] - directions[:, None])).square()
    curvatures = (forms.abs()[..., None] * waves).sum((2, 3))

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
    best, best_sinr = side.new_zeros(count, 2), side.new_full((count,), -1.0)
    proven = torch.ones_like(best_sinr, dtype=torch.bool)
    for _ in range(_MAX_HALVINGS):
        places = cells[:, None] + corners * side
        received = squared(signatures[owners] @ steering(directions[owners], places))
        wanted, noise = received[:, user], 1 + received[:, ~is_user].sum(1)
        value, corner = (wanted / noise).max(1)
        best_sinr = best_sinr.scatter_reduce(0, owners, value, "amax")
        leading = (value == best_sinr[owners]).nonzero()[:, 0]
        best[owners[leading]] = places[leading, corner[leading]]
        threshold = (best_sinr + _PROVEN * (1 + best_sinr))[owners]
        margin = (
            (curvatures[0, owners] + threshold[:, None] * curvatures[1, owners]) @ side.square() / 8
        )
        is_open = (wanted - threshold[:, None] * noise).amax(1) + margin > 0
        proven &= owners[is_open].bincount(minlength=count) <= _MAX_CELLS * max(len(first), 64)
        is_open &= proven[owners]
        side = side / 2
        cells = (cells[is_open, None] + corners * side).flatten(0, 1)
        owners = owners[is_open].repeat_interleave(len(corners))
        if not len(owners):
            break
    return best.minimum(best.new_tensor(region.extent)), proven.index_fill(0, owners, False)
