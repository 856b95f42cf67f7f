"""Converting layouts to and from the form that the compiled searches take."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.draws import derive_seed
from fastorch.geometry.arrays import Region, port_points
from fastorch.geometry.search_layout import SearchLayout
from fastorch.kernels.capacity.exchange import GROUP
from fastorch.kernels.lanes import LANES
from fastorch.kernels.plan import Batch, Plan
from fastorch.model.memory import scene_bytes
from fastorch.model.scoring.compiled import as_complex
from fastorch.model.work import Work
from fastorch.solvers.auto.effort import candidates
from fastorch.tensors import generator_for, uniform

Rounds = tuple[tuple[int, ...], ...]

SINGLE_EFFICIENCY = 0.99
"""Up to this efficiency, float32 resolves what an antenna adds beside those coupled to it."""
_POOL = 256
"""The number of random layouts in a plan, which is as many as the longest search restarts from."""
_DRAWS = 1021 * LANES
"""The number of random draws in a plan. The rows are prime, so rounds do not repeat in step."""
_LEEWAY = 5e-5
"""The margin on the spacing, as a share of it. It covers a few roundings of a float32 position."""
_SINGLE_SIZE = 200.0
"""Up to this many wavelengths, float32 resolves positions."""


def has_plain_apertures(problem: Work) -> bool:
    """Whether the problem has plane waves and plain apertures, so a kernel can compute vectors."""
    layout = problem.layout
    return problem.offers.plane_waves and not (
        layout.composite or any(r and r.places for r in layout.regions)
    )


def check_members(problem: Work) -> None:
    """Refuse an ensemble that is too large. Each member keeps working arrays in 16 lanes."""
    needed = 0 if not problem.members.is_ensemble else 8 * LANES * scene_bytes(problem)
    limits.check_bytes(
        "the search's copies of the members", needed, "use fewer members, or set search_paths"
    )


class Waves:
    """Plane waves as a compiled search takes them, on a grid of `step`."""

    def __init__(self, problem: Work, batch: Batch, step: float, mirrored: bool) -> None:
        self.problem, self.batch, self._step, self._mirrored = problem, batch, step, mirrored
        self.wide = problem.layout.reach > _SINGLE_SIZE
        """Whether the positions need float64."""
        parts = batch.receive.view(np.float64).reshape(*batch.receive.shape[:2], -1)
        copies = batch.antennas[-1] if problem.layout.fluid_base_station else 1
        self.snr = np.vecdot(parts, parts) * copies
        """The received SNRs, `[B·S, U]`."""

    def plan(self, rounds: Rounds, seed: int, run: int) -> Plan:
        """The plan of run number `run`, if its tables fit in memory."""
        layout, batch, members = self.problem.layout, self.batch, self.problem.members.count
        plan = make_plan(layout, self._step, rounds, derive_seed(seed, run), self._mirrored)
        if self._mirrored:
            what, size = "table of path pairs at every place", 8 * members * batch.width**2
        else:
            lane_width = LANES * max(batch.receive.shape[1:3]) / len(plan.places)
            what, size = "table", 16 * (members * batch.width + lane_width)
        remedy = "lower size, or search with fewer paths (search_paths)"
        limits.check_bytes(f"the search's {what}", size * plan.places.size, remedy)
        return plan

    def encode(self, points: Tensor) -> np.ndarray:
        """Convert points `[..., A, 2]` to the kernel's complex positions `[..., arrays, N]`."""
        return _by_array(self.problem.layout, points)

    def decode(self, found: np.ndarray) -> Tensor:
        """Convert the kernel's positions back to points `[..., A, 2]`."""
        layout = self.problem.layout
        placed = found + centres_of(layout)[:, None]
        parts = [placed[..., i, : array.antennas] for i, array in enumerate(layout.arrays)]
        return torch.view_as_real(torch.from_numpy(np.concatenate(parts, -1)))


@lru_cache(32)
def centres_of(layout: SearchLayout) -> np.ndarray:
    """The centre x + iy of each array's aperture, or 0 for a fixed array."""
    return np.array([complex(*region.extent) / 2 if region else 0j for region in layout.regions])


@lru_cache(32)
def port_lists(layout: SearchLayout) -> list[Tensor]:
    """Each array's ports `[P, 2]`. An array without any lists its antennas' `spread` positions."""
    return [
        port_points(region).to(layout.spread) if region and region.ports else layout.spread[part]
        for region, part in zip(layout.regions, layout.slices, strict=True)
    ]


def padded(lists: list[Tensor], length: int) -> Tensor:
    """Stack the lists as `[arrays, length, 2]`, repeating the shorter ones."""
    return torch.stack([ports[torch.arange(length) % len(ports)] for ports in lists])


def settle(layout: SearchLayout, points: Tensor, fallback: Tensor | None = None) -> Tensor:
    """A quick `Layout.project`, for points `[R, A, 2]` that are infeasible only by rounding.

    On free lines it is enough to sort them and push them apart, in a tenth of the time.
    """
    if not points.is_cpu or not all(
        region and region.axis == 0 and not region.ports for region in layout.regions
    ):
        return layout.project(points, fallback)
    given = points.numpy()
    settled = np.zeros(given.shape)
    for _, region, part, count in layout.runs:
        assert region
        least = region.gap * np.arange(region.antennas)
        offsets = np.sort(given[:, part, 0].reshape(-1, count, region.antennas)) - least
        offsets = np.minimum(np.maximum.accumulate(offsets, -1), region.slack)
        along = np.minimum(np.maximum(offsets, 0) + least, region.extent[0])
        settled[:, part, 0] = along.reshape(len(given), -1)
    return torch.from_numpy(settled)


def _by_array(layout: SearchLayout, points: Tensor) -> np.ndarray:
    """Convert points `[..., A, 2]` to complex `[..., arrays, N]`, measured from the centres."""
    most = max(array.antennas for array in layout.arrays)
    arranged = np.zeros((*points.shape[:-2], len(layout.arrays), most), np.complex128)
    given, centres = as_complex(points), centres_of(layout)
    for i, part in enumerate(layout.slices):
        arranged[..., i, : part.stop - part.start] = given[..., part] - centres[i]
    return arranged


def _search_gap(region: Region) -> float:
    """The gap that the kernel keeps.

    On lines and ports it is a little short, so that rounding forbids no exact fit. On a free plane
    it is a little long, because a crowded layout there may have no room to be repaired afterwards.
    """
    leeway = _LEEWAY if region.axis is None and not region.ports else -_LEEWAY
    gap = region.gap * (1 + leeway) if region.spaced else 0.0
    return max(gap, min(region.pitch) / 2) if region.ports else gap


@lru_cache(32)  # a loop of single channels would spend longer here than in the search
def make_plan(layout: SearchLayout, step: float, rounds: Rounds, seed: int, mirrored: bool) -> Plan:
    """Build a search's plan. With `mirrored`, one of each pair ±p of candidates stands for both."""
    arrays = len(layout.arrays)
    apertures, tried = np.zeros((arrays, 5)), [np.zeros(1, np.complex128)] * arrays
    pitch, centres = np.zeros(arrays, np.complex128), centres_of(layout)
    for i, region in enumerate(layout.regions):
        if region is None:
            continue
        pitch[i] = complex(*region.pitch) if region.ports else 0
        # A grid read backwards is its own mirror image, so its first half names every pair.
        places = as_complex(candidates(region, step)) - centres[i]
        tried[i] = places[: (len(places) + 1) // 2] if mirrored else places
        count = -(-len(tried[i]) // GROUP) * GROUP if mirrored else len(places)
        reach = 0.0 if region.ports else step
        apertures[i] = centres[i].real, centres[i].imag, _search_gap(region), reach, count
    longest = -(-max(map(len, tried)) // LANES) * LANES
    pool, draws = random_parts(layout, seed)
    return Plan(
        apertures=apertures,
        places=np.stack([np.resize(row, longest) for row in tried]),
        pitch=pitch,
        centres=centres,
        pool=_by_array(layout, pool),
        draws=draws,
        rounds=np.array(rounds, np.int64),
    )


def random_parts(layout: SearchLayout, seed: int) -> tuple[Tensor, np.ndarray]:
    """A plan's pool of random layouts, and its uniform random numbers."""
    generator = generator_for(seed)
    return layout.draw((_POOL,), generator), uniform((_DRAWS,), generator).numpy()
