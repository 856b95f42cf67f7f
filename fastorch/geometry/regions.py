"""Feasible layouts of one fluid array: testing, drawing and projecting onto them.

Points are `[..., N, 2]` in float64 throughout.
"""

from dataclasses import replace

import torch
from torch import Tensor

from fastorch.geometry import packing
from fastorch.geometry.arrays import Region, port_points
from fastorch.tensors import SINGLE_ROUNDING, uniform

TOLERANCE = 1e-9
"""How far, in wavelengths, rounding may leave a float64 layout outside its constraints."""
_PUSHES, _TRACED_PUSHES = 40, 6
"""The most steps of `push_apart`, and the number in which large pushes keep their gradient."""


def at_zero(region: Region, like: Tensor) -> tuple[Region, Tensor]:
    """Return a `displaced` region moved back to 0, and its origin `[2]`."""
    return replace(region, origin=(0.0, 0.0)), like.new_tensor(region.origin)


def least_distance(points: Tensor) -> Tensor:
    """`[...]`: the distance between the closest two antennas; infinite for one antenna."""
    points = points.detach()
    distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
    distances.diagonal(dim1=-2, dim2=-1).fill_(torch.inf)
    return distances.amin((-2, -1))


def fits(region: Region, points: Tensor, tolerance: float = TOLERANCE) -> Tensor:
    """`[...]`: whether the layout keeps to the aperture, the spacing and the ports."""
    violation = (points - clip(region, points)).abs()
    if region.ports:
        violation = violation.maximum((points - snap(region, points)).abs())
    # The margin in the least gap is for rounding, so the user's own layout may use it up.
    gap = max(region.gap - tolerance - 1e-9, region.gap / 2)
    return (violation.amax((-2, -1)) <= tolerance) & (least_distance(points) >= gap)


def snap(region: Region, points: Tensor) -> Tensor:
    """Move each point to the nearest listed place, or the nearest point of the ports' lattice."""
    if listed := region.places:
        return torch.from_numpy(listed.points[listed.nearest(points.numpy(force=True))]).to(points)
    pitch, origin = points.new_tensor(region.pitch), points.new_tensor(region.origin)
    return ((points - origin) / pitch + 0.5).floor() * pitch + origin


def port_numbers(region: Region, points: Tensor) -> Tensor:
    """`[..., N]`: each antenna's port, or −1 if it stands on none."""
    assert region.ports
    if listed := region.places:
        number = torch.from_numpy(listed.nearest(points.numpy(force=True))).to(points.device)
        port = points.new_tensor(listed.points)[number]
    else:
        pitch, last = points.new_tensor(region.pitch), points.new_tensor(region.ports) - 1
        origin = points.new_tensor(region.origin)
        index = ((points - origin) / pitch).round().clamp(0 * last, last)
        number = (index[..., 0] * region.ports[1] + index[..., 1]).long()
        port = index * pitch + origin
    near = (points - port).abs() <= 1e-5 + SINGLE_ROUNDING * port.abs()
    return torch.where(near.all(-1), number, -1)


def clip(region: Region, points: Tensor) -> Tensor:
    """Clamp the points to the aperture, without regard to spacing or ports."""
    low = points.new_tensor(region.origin)
    if region.places:  # the corner plus the extent would round
        return points.clamp(low, points.new_tensor(region.places.points.max(0)))
    return points.clamp(low, low + points.new_tensor(region.extent))


def reflect(values: Tensor, length: Tensor) -> Tensor:
    """Reflect values into [0, length]. Unlike clipping, this keeps a gradient at the boundary."""
    folded = values.remainder(2 * length.clamp_min(1e-300))
    return torch.where(folded <= length, folded, 2 * length - folded) * (length > 0)


def unfold(region: Region, offsets: Tensor) -> Tensor:
    """Map ascending `offsets` `[..., N]` in [0, slack] to a line's points, which are feasible."""
    along = offsets + region.stride * torch.arange(region.antennas).to(offsets)
    across = torch.zeros_like(along)
    return clip(region, torch.stack([across, along] if region.axis else [along, across], -1))


def draw(
    region: Region, spread: Tensor, shape: tuple[int, ...], generator: torch.Generator
) -> Tensor:
    """Random feasible layouts `[*shape, N, 2]` on the CPU, given one feasible layout `spread`.

    Lines are drawn uniformly. On planes and listed places each antenna of `spread` moves several
    times to a random free place, which approaches uniform unless the packing is tight.
    """
    if region.displaced:
        unshifted, origin = at_zero(region, spread.cpu())
        return clip(region, draw(unshifted, spread.cpu() - origin, shape, generator) + origin)
    count = region.antennas
    if region.axis is not None:
        slack = max(region.slack, 0)
        if not region.ports:
            return unfold(region, (uniform((*shape, count), generator) * slack).sort().values)
        pitch = region.pitch[region.axis]
        # Floyd's sampling: distinct slots, without a permutation of all ports.
        slots = torch.zeros((*shape, 0), dtype=torch.float64)
        for top in range(round(slack / pitch), round(slack / pitch) + count):
            slot = (uniform((*shape, 1), generator) * (top + 1)).floor()
            slots = torch.cat([slots, slot.masked_fill((slots == slot).any(-1, True), top)], -1)
        return unfold(region, (slots.sort().values - torch.arange(count)) * pitch)
    points = spread.cpu().expand(*shape, count, 2).clone()
    listed = port_points(region) if region.places else None
    for step in range(8 * count):
        trial = uniform((*shape, 1, 2), generator)
        if listed is not None:
            trial = listed[(trial[..., 0] * len(listed)).long()]
        elif region.ports:
            trial = (trial * trial.new_tensor(region.ports)).floor() * trial.new_tensor(
                region.pitch
            )
        else:
            trial = trial * trial.new_tensor(region.extent)
        n = step % count
        distance = (points - trial).norm(dim=-1)
        distance[..., n] = torch.inf
        free = distance.amin(-1, True) >= region.gap - 1e-11
        points[..., n, :] = torch.where(free, trial[..., 0, :], points[..., n, :])
    return clip(region, points)


def project(region: Region, points: Tensor, fallback: Tensor) -> Tensor:
    """A feasible layout near `points`, with the antennas in the same order.

    On a line without ports it is the nearest one. On a plane the constraints are not convex, and
    where no layout is found the result is the feasible `fallback`.
    """
    if region.displaced:
        unshifted, origin = at_zero(region, points)
        return clip(region, project(unshifted, points - origin, fallback - origin) + origin)
    if region.axis is not None:
        return _project_on_line(region, points)
    near = _nearest_ports(region, points) if region.ports else push_apart(region, points)
    return torch.where(fits(region, near, 1e-11)[..., None, None], near, fallback)


def _project_on_line(region: Region, points: Tensor) -> Tensor:
    along, order = points[..., region.axis].sort(stable=True)
    offsets = _isotonic(along - region.stride * torch.arange(region.antennas).to(along))
    offsets = offsets.clamp(0, max(region.slack, 0))
    if region.ports:
        pitch = region.pitch[region.axis or 0]
        offsets = (offsets / pitch + 0.5).floor() * pitch
    return torch.empty_like(points).scatter(
        -2, order[..., None].expand_as(points), unfold(region, offsets)
    )


def _isotonic(values: Tensor) -> Tensor:
    """The nearest non-decreasing rows: x_i = max over j ≤ i of min over k ≥ i of mean(j..k)."""
    unsorted = (values.diff(dim=-1) < 0).any(-1)
    if not unsorted.any():
        return values
    rows = values[unsorted]
    fitted = torch.full_like(rows, -torch.inf)
    lengths = torch.arange(1, rows.shape[-1] + 1).to(rows)
    for j in range(rows.shape[-1]):
        means = rows[:, j:].cumsum(-1) / lengths[: len(lengths) - j]
        fitted[:, j:] = torch.maximum(fitted[:, j:], means.flip(-1).cummin(-1).values.flip(-1))
    return values.index_put((unsorted,), fitted) if values.ndim > 1 else fitted[0]


def push_apart(
    region: Region, points: Tensor, lengths: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """Move antennas that are too close away from each other; it may not succeed.

    Given the region's extent and gap as `lengths`, it is differentiable, with bounded gradients.
    """
    count = region.antennas
    extent, gap = lengths or (points.new_tensor(region.extent), points.new_tensor(region.gap))
    flat = points.clamp(0 * extent, extent).reshape(-1, count, 2)
    angle = torch.arange(count).to(flat) * 2.4
    ring = 1e-10 * torch.stack(
        [angle.cos(), angle.sin()], -1
    )  # a direction for coincident antennas
    others = 1 - torch.eye(count).to(flat)
    active = torch.arange(len(flat), device=flat.device)
    for step in range(_PUSHES):
        active = active[least_distance(flat[active].detach()) < region.gap - TOLERANCE / 2]
        if not len(active):
            break
        rows = flat[active]
        offsets = (rows + ring)[:, :, None] - (rows + ring)[:, None]
        distance = (offsets.square().sum(-1) + 1e-30).sqrt()
        # Chains of touching antennas would never quite settle, so pushes aim ever further.
        margin = min(1e-9 * 3.0**step, 0.01 * region.gap)
        overlap = (gap + margin - distance).clamp_min(0) * others * (0.7 if step else 0.5)
        pushes = offsets * (overlap / distance)[..., None]
        if lengths:
            # The direction to a very near antenna has an unbounded gradient, so it is rounded.
            rounded = (4 * offsets / distance[..., None]).detach().round() / 4
            near = (distance < region.gap / 4)[..., None]
            pushes = torch.where(near, rounded * overlap[..., None], pushes)
            # A jammed chain buckles, and would multiply its gradients at every further push.
            jammed = (overlap > region.gap / 25)[..., None] & (step >= _TRACED_PUSHES)
            pushes = torch.where(jammed, pushes.detach(), pushes)
        flat = flat.index_put((active,), (rows + pushes.sum(2)).clamp(0 * extent, extent))
    return flat.reshape(points.shape)


def _nearest_ports(region: Region, points: Tensor) -> Tensor:
    """Each antenna in turn takes the nearest port that the earlier ones leave free."""
    window = points.new_tensor(region.places.points if region.places else _window(region))
    flat = points.reshape(-1, region.antennas, 2)
    placed = snap(region, clip(region, flat))
    for n in range(1, region.antennas):
        clash = (placed[:, :n] - placed[:, n, None]).norm(dim=-1).amin(-1) < region.gap - 1e-11
        for rows in clash.nonzero()[:, 0].split(max(1, 2**21 // (len(window) * n))):
            nearby = window.expand(len(rows), -1, -1)
            nearby = nearby if region.places else clip(region, placed[rows, n, None] + nearby)
            taken = (nearby[:, :, None] - placed[rows, None, :n]).norm(dim=-1).amin(-1)
            cost = (nearby - flat[rows, n, None]).norm(dim=-1) + 1e9 * (taken < region.gap - 1e-11)
            placed[rows, n] = nearby[torch.arange(len(rows)), cost.argmin(-1)]
    return placed.reshape(points.shape)


def _window(region: Region) -> packing.Points:
    """Offsets on the ports' lattice that reach far enough to get clear of a few antennas."""
    assert region.ports
    reach = [
        min(n - 1, int(2 * region.gap / pitch) + 2)
        for n, pitch in zip(region.ports, region.pitch, strict=True)
    ]
    half = (reach[0] * region.pitch[0], reach[1] * region.pitch[1])
    return packing.grid((2 * half[0], 2 * half[1]), (2 * reach[0] + 1, 2 * reach[1] + 1)) - half
