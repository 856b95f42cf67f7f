"""Running the compiled search on a problem."""

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.geometry.arrays import Region
from fastorch.geometry.layout import Layout
from fastorch.kernels.capacity import search as kernel
from fastorch.kernels.capacity.exchange import GROUP
from fastorch.kernels.capacity.plan import Plan
from fastorch.kernels.lanes import LANES
from fastorch.model.evaluator import Evaluator, as_complex
from fastorch.solvers.auto.effort import Effort, candidates
from fastorch.tensors import generator_for, uniform

_POOL = 256
_DRAWS = 1021 * LANES
_SINGLE_SNR = 1e5
"""Up to this received SNR, float32 resolves the noise beside the signal."""
_SINGLE_SIZE = 200.0
"""Up to this many wavelengths, float32 resolves positions."""
_SEARCH_SNR = (3e-2, 1e11)
"""Beyond these the best layout hardly changes, so the search runs at the nearer one."""


def search(evaluator: Evaluator, firsts: Tensor, effort: Effort, seed: int) -> Tensor:
    """The best layouts `[B, A, 2]`, feasible to float32 rounding.

    `firsts` `[B, F, A, 2]` join the random starts.
    """
    batch, layout = evaluator.batch, evaluator.layout
    plan = _plan(layout, effort, seed)
    width = batch.directions.shape[-1]
    limits.check_bytes(
        "the search's table of path pairs at every place",
        8 * plan.places.size * width**2,
        "lower size, or search with fewer paths (search_paths)",
    )
    parts = batch.receive.view(np.float64)
    snr = np.einsum("bulk,bulk->bu", parts, parts).max(1)
    if layout.fluid_base_station:
        snr *= batch.antennas[-1]
    scales = np.sqrt(snr.clip(*_SEARCH_SNR) / np.maximum(snr, 1e-300))
    reach = max(layout.extent.max().item(), layout.spread.abs().max().item())
    exact = (snr > _SINGLE_SNR) | (reach > _SINGLE_SIZE)
    starts = _by_array(layout, firsts, plan.centres)
    found = np.empty((len(snr), *starts.shape[2:]), np.complex128)
    for precision in (False, True):
        samples = np.flatnonzero(exact == precision)
        kernel.search(
            batch, plan, samples, scales, starts, found, precision, torch.get_num_threads()
        )
    found += plan.centres[:, None]
    points = [found[:, i, : array.antennas] for i, array in enumerate(layout.arrays)]
    return torch.view_as_real(torch.from_numpy(np.concatenate(points, -1)))


def _by_array(layout: Layout, points: Tensor, centres: np.ndarray) -> np.ndarray:
    """`[..., A, 2]` as complex `[..., arrays, N]`, measured from the centres."""
    most = max(array.antennas for array in layout.arrays)
    arranged = np.zeros((*points.shape[:-2], len(layout.arrays), most), np.complex128)
    for i, part in enumerate(layout.slices):
        arranged[..., i, : part.stop - part.start] = as_complex(points[..., part, :]) - centres[i]
    return arranged


def _search_gap(region: Region) -> float:
    """The gap that the kernel keeps.

    On lines and ports it is a little short, so that rounding bars no exact fit. On a free plane it
    is a little long, because a crowded layout there may have no room to be mended afterwards.
    """
    leeway = 5e-5 if region.axis is None and not region.ports else -5e-5
    gap = region.gap * (1 + leeway) if region.spaced else 0.0
    return max(gap, min(region.pitch) / 2) if region.ports else gap


def _rounds(trials: int) -> np.ndarray:
    """Rows of (disturb, passes, layouts replaced): a plain descent first, then the trials."""
    rounds = [(0, 1, 8), (0, 1, 0)] if trials == 0 else [(0, 2, 4), *[(1, 2, 4)] * trials]
    rounds[-1] = (*rounds[-1][:2], 0)
    return np.array(rounds, dtype=np.int64)


def _plan(layout: Layout, effort: Effort, seed: int) -> Plan:
    arrays = len(layout.arrays)
    apertures, halves = np.zeros((arrays, 5)), [np.zeros(1, np.complex128)] * arrays
    pitch, centres = np.zeros(arrays, np.complex128), np.zeros(arrays, np.complex128)
    for i, region in enumerate(layout.regions):
        if region is None:
            continue
        centres[i] = complex(*region.extent) / 2
        pitch[i] = complex(*region.pitch) if region.ports else 0
        # A grid read backwards is its own mirror image, so its first half names every pair.
        places = as_complex(candidates(region, effort.step)) - centres[i]
        halves[i] = places[: (len(places) + 1) // 2]
        count = -(-len(halves[i]) // GROUP) * GROUP
        reach = 0.0 if region.ports else effort.step
        apertures[i] = centres[i].real, centres[i].imag, _search_gap(region), reach, count
    longest = -(-max(map(len, halves)) // LANES) * LANES
    generator = generator_for(seed)
    return Plan(
        apertures=apertures,
        places=np.stack([np.resize(half, longest) for half in halves]),
        pitch=pitch,
        centres=centres,
        pool=_by_array(layout, layout.draw((_POOL,), generator), centres),
        draws=uniform((_DRAWS,), generator).numpy(),
        rounds=_rounds(effort.rounds),
    )
