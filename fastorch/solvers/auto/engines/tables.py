"""The compiled searches on a table of the candidates' channel vectors.

The table is the channel's own, or is computed from it: any channel whose entries are `local` has
one. An array without ports gets a grid of ports for the search, and refinement then leaves it.
"""

import dataclasses
import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

import fastorch.kernels.capacity.ports
import fastorch.kernels.linear.ports  # noqa: F401
from fastorch import limits
from fastorch.channels.draws import derive_seed
from fastorch.channels.matrices import port_table
from fastorch.channels.paths import steering
from fastorch.channels.plane_waves import receive_factor
from fastorch.geometry import packing, regions
from fastorch.geometry.arrays import Array, Assembly, FluidArray, Region
from fastorch.geometry.search_layout import SearchLayout
from fastorch.kernels.lanes import LANES
from fastorch.kernels.plan import Plan, Tables
from fastorch.model.scoring.compiled import as_complex
from fastorch.model.scoring.sampled_checks import seems_local
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.auto.effort import Effort, effort_for
from fastorch.solvers.auto.engines import capacity_compiled, linear_compiled
from fastorch.solvers.auto.engines.base import CompiledEngine, eased_for_members
from fastorch.solvers.auto.engines.plan import Rounds, padded, port_lists, random_parts

_STEP = 1 / 8
"""The grid's step, in wavelengths. It divides the usual spacings, so they can be met exactly."""
_MANY_ROWS = 16
"""Above this many fixed antennas, it pays to reduce a user's table to the subspace it spans."""
_LEFT_OUT = 1e-4
"""The least singular value kept, as a share of the weakest that the antennas could use."""


class CompiledTables(CompiledEngine):
    """Either compiled search, on any local channel or on listed places."""

    def covers(self, scorer: Scorer) -> bool:
        problem = scorer.problem
        if not scorer.compiled or isinstance(problem.base_station, Assembly):
            return False
        if not (
            problem.uplink_capacity or (problem.antennas == 1 and linear_compiled.rule_of(problem))
        ):
            return False
        gridded = _on_ports(problem)
        fits = gridded is not None and 8 * _table_bytes(gridded) <= limits.ARRAY_BYTES
        return fits and seems_local(problem)

    def search(self, scorer: Scorer, starts: Tensor, effort: Effort, seed: int) -> Tensor:
        problem = _on_ports(scorer.problem)
        assert problem is not None
        unit = problem.uplink_capacity
        run = capacity_compiled.run if unit else linear_compiled.run
        exact = problem.layout is scorer.layout  # then the starts are on its ports already
        starts, found = starts if exact else problem.layout.project(starts), []
        step = max(limits.chunk_size(_table_bytes(problem)), min(torch.get_num_threads(), 4))
        for rows, part in problem.chunks(step):
            part = part if unit else linear_compiled.budgeted(part)
            found.append(run(_TableView(part, unit), starts[rows], effort, seed))
        return torch.cat(found)

    def effort(self, problem: Work, name: str) -> Effort:
        return eased_for_members(problem, effort_for(name, problem.layout, table=True))


def _on_ports(problem: Work) -> Work | None:
    """The problem with every fluid array on ports, or None if the antennas do not fit on them."""
    try:
        return problem.with_arrays([*map(_gridded, problem.users)], _gridded(problem.base_station))
    except ValueError:
        return None


@lru_cache(32)
def _gridded(array: Array) -> Array:
    if not isinstance(array, FluidArray) or (region := Region.of(array)).ports:
        return array
    x, y = (math.ceil(length / _STEP - 1e-9) + 1 for length in region.extent)
    return dataclasses.replace(array, ports=(x, y) if array.planar else x)


def _table_bytes(problem: Work) -> int:
    """The bytes of one sample's table, including the memory to compute it from paths."""
    counts = [len(ports) for ports in port_lists(problem.layout)]
    users, used = len(problem.users), problem.base_station.antennas
    rows, columns = counts[-1] if len(counts) > users else used, max(counts[:users])
    paths = problem.offers.paths
    entries = rows * columns + paths * (rows + columns) + used * min(used, max(columns, _MANY_ROWS))
    return 16 * problem.members.count * users * max(entries, used**2 * (len(counts) > users))


class _TableView:
    """A table in the form that a compiled search takes, with the interface of `plan.Waves`.

    With `unit`, the vectors have entries of about 1, as the search for capacity expects, and their
    magnitude is in the signatures.
    """

    wide = False

    def __init__(self, problem: Work, unit: bool) -> None:
        self.problem, flat, layout = problem, problem.flat, problem.layout
        lists, users = port_lists(layout), len(problem.users)
        longest = -(-max(map(len, lists)) // LANES) * LANES
        places = padded(lists, longest)
        ports = places[:users, : max(map(len, lists[:users]))]
        table, receive = _factors(flat, ports, lists[-1] if layout.fluid_base_station else None)
        values = np.ascontiguousarray(table.numpy(force=True))
        entries = values.view(np.float64).reshape(*values.shape[:2], -1)
        rms = np.sqrt(np.vecdot(entries, entries) / math.prod(values.shape[2:]))
        amplitude = flat.power.sqrt().numpy()
        size = amplitude * rms if unit else np.ones_like(rms)
        self.snr = np.square(amplitude * rms) * receive.shape[-2]
        self.batch = Tables(
            receive=np.ascontiguousarray(receive * size[..., None, None]),
            values=values,
            factor=1 / (rms + 1e-300) if unit else np.ascontiguousarray(amplitude),
            strength=self.snr,
            antennas=np.array([array.antennas for array in layout.arrays]),
            places=as_complex(places),
            users_move=any(layout.regions[:users]),
        )

    def plan(self, rounds: Rounds, seed: int, run: int) -> Plan:
        return _make_plan(self.problem.layout, rounds, derive_seed(seed, run))

    def encode(self, points: Tensor) -> np.ndarray:
        return _numbers(self.problem.layout, points)

    def decode(self, found: np.ndarray) -> Tensor:
        layout, numbers = self.problem.layout, torch.from_numpy(found.real.astype(np.int64))
        arrays = enumerate(zip(port_lists(layout), layout.arrays, strict=True))
        return torch.cat([ports[numbers[..., i, : a.antennas]] for i, (ports, a) in arrays], -2)


def _factors(flat: Work, ports: Tensor, bs_ports: Tensor | None) -> tuple[Tensor, np.ndarray]:
    """The table as a product of vectors `[B, U, L, N']` and signatures `[B, U, L, K]` of norm 1.

    A move costs L² for each port, so L is made small where the base station is fixed.
    """
    used = flat.base_station.antennas
    if bs_ports is None and flat.offers.plane_waves and flat.offers.paths < min(used, _MANY_ROWS):
        signatures = receive_factor(flat).mT
        norms = torch.linalg.vector_norm(signatures, dim=-1, keepdim=True)
        vectors = norms * steering(flat.waves.departure, ports)
        return vectors, (signatures / norms.clamp_min(1e-300)).numpy(force=True)
    table = port_table(flat, ports, bs_ports)
    if bs_ports is None and used > _MANY_ROWS:
        return _spanned(table, flat.antennas)
    return table, np.eye(used, dtype=np.complex128)


def _spanned(table: Tensor, antennas: int) -> tuple[Tensor, np.ndarray]:
    """Each user's table in L directions `[B, U, L, N']`, and their signatures `[B, U, L, M]`."""
    directions, sizes, mixtures = torch.linalg.svd(table, full_matrices=False)
    kept = sizes > _LEFT_OUT * sizes[..., min(antennas, sizes.shape[-1]) - 1, None]
    kept &= sizes > 1e-14 * sizes[..., :1]
    width = max(int(kept.sum(-1).max()), 1)
    reduced = ((sizes * kept)[..., None] * mixtures)[..., :width, :]
    return reduced, (directions.mT * kept[..., None])[..., :width, :].numpy(force=True)


def _numbers(layout: SearchLayout, points: Tensor) -> np.ndarray:
    """Convert points `[..., A, 2]` to port numbers `[..., arrays, N]`."""
    most = max(array.antennas for array in layout.arrays)
    numbers = np.zeros((*points.shape[:-2], len(layout.arrays), most), np.complex128)
    for i, (region, part) in enumerate(zip(layout.regions, layout.slices, strict=True)):
        count = part.stop - part.start
        indices = (
            regions.port_numbers(region, points[..., part, :]) if region else torch.arange(count)
        )
        numbers[..., i, :count] = indices.numpy()
    return numbers


@lru_cache(32)
def _make_plan(layout: SearchLayout, rounds: Rounds, seed: int) -> Plan:
    lists, apertures = port_lists(layout), np.zeros((len(layout.arrays), 5))
    for i, region in enumerate(layout.regions):
        if region:
            apertures[i] = 0, 0, region.gap - packing.ROUNDING, 0, len(lists[i])
    longest, nothing = -(-max(map(len, lists)) // LANES) * LANES, np.zeros(len(lists), complex)
    every = np.tile(np.arange(longest, dtype=complex), (len(lists), 1))
    pool, draws = random_parts(layout, seed)
    return Plan(apertures, every, nothing, nothing, _numbers(layout, pool), draws, np.array(rounds))
