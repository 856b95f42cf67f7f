"""A layout as the compiled searches take it and give it back."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.geometry.arrays import Region
from fastorch.geometry.layout import Layout
from fastorch.kernels.capacity.exchange import GROUP
from fastorch.kernels.lanes import LANES
from fastorch.kernels.plan import Plan
from fastorch.model.compiled import as_complex
from fastorch.model.work import Work
from fastorch.solvers.auto.effort import candidates
from fastorch.tensors import generator_for, uniform

Rounds = tuple[tuple[int, ...], ...]

_POOL = 256
"""Random layouts: as many as the longest search restarts from."""
_DRAWS = 1021 * LANES
"""A prime number of rows, so that rounds do not read the same numbers in step."""
_LEEWAY = 5e-5
"""Of the gap: a few roundings of a float32 position."""
_SINGLE_SIZE = 200.0
"""Up to this many wavelengths, float32 resolves positions."""


def scans_waves(problem: Work) -> bool:
    """Whether it has plane waves and no listed places, so that a kernel can compute any vector."""
    return problem.has_paths and not any(r and r.places for r in problem.layout.regions)


def needs_double(layout: Layout) -> bool:
    return layout._reach > _SINGLE_SIZE


def check_members(problem: Work) -> None:
    """Each member keeps its own working arrays, in 16 lanes."""
    needed = 0 if problem.ensemble is None else 8 * LANES * problem.scene_bytes
    limits.check_bytes(
        "the search's copies of the members", needed, "use fewer members, or set search_paths"
    )


def as_points(layout: Layout, arranged: np.ndarray, centres: np.ndarray) -> Tensor:
    """The reverse of `by_array`."""
    placed = arranged + centres[:, None]
    points = np.concatenate([placed[..., i, : a.antennas] for i, a in enumerate(layout.arrays)], -1)
    return torch.from_numpy(np.ascontiguousarray(points)[..., None].view(np.float64))


def settle(layout: Layout, points: Tensor, fallback: Tensor | None = None) -> Tensor:
    """`Layout.project` for points `[R, A, 2]` that only rounding keeps from being feasible.

    On free lines it is enough to sort them and push them apart, in a tenth of the time.
    """
    if not points.is_cpu or not all(
        region and region.axis == 0 and not region.ports for region in layout.regions
    ):
        return layout.project(points, fallback)
    given = points.numpy()
    settled = np.zeros(given.shape)
    for _, region, part, count in layout._runs:
        assert region
        least = region.gap * np.arange(region.antennas)
        offsets = np.sort(given[:, part, 0].reshape(-1, count, region.antennas)) - least
        offsets = np.minimum(np.maximum.accumulate(offsets, -1), region.slack)
        along = np.minimum(np.maximum(offsets, 0) + least, region.extent[0])
        settled[:, part, 0] = along.reshape(len(given), -1)
    return torch.from_numpy(settled)


def by_array(layout: Layout, points: Tensor, centres: np.ndarray) -> np.ndarray:
    """`[..., A, 2]` as complex `[..., arrays, N]`, measured from the centres."""
    most = max(array.antennas for array in layout.arrays)
    arranged = np.zeros((*points.shape[:-2], len(layout.arrays), most), np.complex128)
    given = as_complex(points)
    for i, part in enumerate(layout.slices):
        arranged[..., i, : part.stop - part.start] = given[..., part] - centres[i]
    return arranged


def _search_gap(region: Region) -> float:
    """The gap that the kernel keeps.

    On lines and ports it is a little short, so that rounding bars no exact fit. On a free plane it
    is a little long, because a crowded layout there may have no room to be mended afterwards.
    """
    leeway = _LEEWAY if region.axis is None and not region.ports else -_LEEWAY
    gap = region.gap * (1 + leeway) if region.spaced else 0.0
    return max(gap, min(region.pitch) / 2) if region.ports else gap


@lru_cache(32)  # a loop of single channels would spend longer here than in the search
def make_plan(layout: Layout, step: float, rounds: Rounds, seed: int, mirrored: bool) -> Plan:
    """With `mirrored`, one of each pair ±p of candidates stands for both."""
    arrays = len(layout.arrays)
    apertures, tried = np.zeros((arrays, 5)), [np.zeros(1, np.complex128)] * arrays
    pitch, centres = np.zeros(arrays, np.complex128), np.zeros(arrays, np.complex128)
    for i, region in enumerate(layout.regions):
        if region is None:
            continue
        centres[i] = complex(*region.extent) / 2
        pitch[i] = complex(*region.pitch) if region.ports else 0
        # A grid read backwards is its own mirror image, so its first half names every pair.
        places = as_complex(candidates(region, step)) - centres[i]
        tried[i] = places[: (len(places) + 1) // 2] if mirrored else places
        count = -(-len(tried[i]) // GROUP) * GROUP if mirrored else len(places)
        reach = 0.0 if region.ports else step
        apertures[i] = centres[i].real, centres[i].imag, _search_gap(region), reach, count
    longest = -(-max(map(len, tried)) // LANES) * LANES
    generator = generator_for(seed)
    return Plan(
        apertures=apertures,
        places=np.stack([np.resize(own, longest) for own in tried]),
        pitch=pitch,
        centres=centres,
        pool=by_array(layout, layout.draw((_POOL,), generator), centres),
        draws=uniform((_DRAWS,), generator).numpy(),
        rounds=np.array(rounds, np.int64),
    )
