"""The search for the sum capacity of an uplink in torch: for coupled arrays, and other devices.

It makes the same moves as the compiled search, but on the grid only and from independent starts.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.draws import derive_seed
from fastorch.channels.paths import steering
from fastorch.channels.plane_waves import receive_factor, transmit_matrix
from fastorch.geometry.arrays import coupling_of
from fastorch.geometry.coupling import Coupling, coupling_matrix, overlaps
from fastorch.kernels.progress import advance
from fastorch.model.memory import capacity_bytes
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.objectives.allocation.waterfill import streams_capacity, water_fill, whitened_gram
from fastorch.solvers.auto.effort import Effort, candidates
from fastorch.solvers.auto.engines.derived_starts import CapacityEngine
from fastorch.solvers.reciprocal import place_scores, reciprocal_form, remaining_form
from fastorch.tensors import generator_for

_SWEEPS = 6
"""The number of sweeps. Each but the first drops half of the layouts, so more would only move the
finalists again."""


class TorchCapacity(CapacityEngine):
    """The capacity of an uplink on plane waves, where no kernel applies."""

    repeats_runs = True

    def covers(self, scorer: Scorer) -> bool:
        problem = scorer.problem
        return (
            problem.uplink_capacity and problem.offers.plane_waves and not problem.layout.composite
        )

    def search(self, scorer: Scorer, starts: Tensor, effort: Effort, seed: int) -> Tensor:
        """The best layouts `[B, W, A, 2]`. `starts` `[B, F, A, 2]` join the first run's starts."""
        runs = [
            _run(scorer, starts[:, :0] if run else starts, effort, derive_seed(seed, run))
            for run in range(effort.runs)
        ]
        return torch.cat(runs, 1)


def _run(scorer: Scorer, starts: Tensor, effort: Effort, seed: int) -> Tensor:
    keep = -(-effort.finalists // effort.runs)
    problem, layout = scorer.problem, scorer.layout
    drawn = layout.draw((16 * (1 + effort.rounds),), generator_for(seed))
    grids = [candidates(r, effort.step / 2).to(drawn) if r else None for r in layout.regions]
    each = _place_bytes(problem) * max((len(grid) for grid in grids if grid is not None), default=1)
    needed = len(drawn) * max(each, capacity_bytes(problem))
    least = len(drawn) * max(_place_bytes(problem), capacity_bytes(problem))
    limits.check_bytes("the search", 4 * least, "use fewer members, or set search_paths")
    found = []
    for rows, part in problem.chunks(limits.chunk_size(needed)):
        points = torch.cat([starts[rows], drawn.expand(len(part), -1, -1, -1)], 1)
        found.append(_Sweeper(part, grids, points.transpose(0, 1)).halve(keep))
        advance(len(part))
    return torch.cat(found)


def _place_bytes(problem: Work) -> int:
    """The bytes that one layout of one sample needs to try one place."""
    width = max(len(problem.users) * problem.offers.paths, problem.layout.count)
    return 16 * width * problem.members.count


class _Sweeper:
    """Exchange moves on layouts `[T, B·S, A, 2]`: T starts per sample, repeated for S members."""

    def __init__(self, problem: Work, grids: list[Tensor | None], points: Tensor) -> None:
        self.problem, self.flat, self.layout, self.grids = (
            problem,
            problem.flat,
            problem.layout,
            grids,
        )
        self.points = points.repeat_interleave(problem.members.count, 1)
        shape = (*self.points.shape[:2], len(problem.users), problem.antennas, problem.antennas)
        self.factor = self.flat.waves.gain.new_zeros(shape)
        self.values = self.points.new_zeros(shape[:2])
        """Each member's capacity, in nats."""

    def _combine(self, values: Tensor) -> Tensor:
        """Combine the members' values `[T, B·S, ...]` into `[T, B, ...]`."""
        rows = values.movedim(1, -1)
        return (
            self.problem.members.combine(rows.flatten()).view(*rows.shape[:-1], -1).movedim(-1, 1)
        )

    def halve(self, keep: int) -> Tensor:
        """Sweep, dropping the worse half after all but the first. Return `[B, keep, A, 2]`."""
        members = self.problem.members.count
        for sweep in range(_SWEEPS):
            self._sweep()
            count = max(len(self.points) // (2 if sweep else 1), keep)
            best = self._combine(self.values).topk(count, dim=0).indices
            index = best.repeat_interleave(members, 1), torch.arange(len(self.flat))
            self.points, self.factor, self.values = (
                t[index] for t in (self.points, self.factor, self.values)
            )
        return self.points[:keep, ::members].transpose(0, 1)

    def _sweep(self) -> None:
        """Move every antenna once."""
        flat, layout, factor, paths = self.flat, self.layout, self.factor, self.flat.waves
        ends, users = layout.ends(self.points), len(flat.users)
        receive, transmit = receive_factor(flat, ends[1]), transmit_matrix(flat, ends[0])
        for u in range(users):
            gram = whitened_gram(receive[..., u, :, :], receive @ transmit @ factor, u)
            power, count = flat.power[:, u], flat.users[u].antennas
            if layout.regions[u]:
                form = reciprocal_form(gram, transmit[..., u, :, :count], power, extend=True)
                self._exchange(u, paths.departure[:, u], form)
                transmit = transmit_matrix(flat, layout.ends(self.points)[0])
            columns = transmit[..., u, :, :]
            factor[..., u, :, :] = water_fill(columns.mH @ gram @ columns, power)
        if layout.fluid_base_station:
            beams = paths.gain[..., None] * (transmit @ factor)
            form = torch.diag_embed((beams @ beams.mH).movedim(-3, -1), dim1=-4, dim2=-2)
            self._exchange(users, paths.arrival.flatten(1, 2), form.flatten(-4, -3).flatten(-2))
            receive = receive_factor(flat, layout.ends(self.points)[1])
        self.values = streams_capacity(receive @ transmit @ factor) * math.log(2)

    def _exchange(self, array: int, directions: Tensor, form: Tensor) -> None:
        """Move each antenna of one array to its best place on the grid, given the form Φ."""
        region, grid, members = (
            self.layout.regions[array],
            self.grids[array],
            self.problem.members.count,
        )
        assert region and grid is not None
        points, coupling = (
            self.points[..., self.layout.slices[array], :],
            coupling_of(self.layout.arrays[array]),
        )
        stretch = 1.0 if self.flat.stretch is None else self.flat.stretch[:, None, None]
        # A sample whose places do not fit in memory together is alone in its chunk.
        blocks = grid.split(limits.chunk_size(len(points) * _place_bytes(self.problem)))
        table = steering(directions, blocks[0])

        def gain_beside(others: Tensor) -> Callable[[Tensor], Tensor]:
            """Return a function of places that gives what an antenna there adds to `others`."""
            placed = steering(directions, others)
            left = None if coupling else remaining_form(form, placed)

            def at(places: Tensor) -> Tensor:
                vectors = table if places is blocks[0] else steering(directions, places)
                if left is not None:
                    return place_scores(left, vectors).clamp_min(0).log1p()
                assert coupling
                ends = others * stretch, places * stretch
                return _coupled_gain(coupling, form, placed, vectors, *ends)

            return at

        for n in range(region.antennas):
            others = torch.cat([points[..., :n, :], points[..., n + 1 :, :]], -2)
            at = gain_beside(others)
            now, before = at(points[..., n : n + 1, :]), self.values
            highest = self._combine(before[..., None])[..., 0]
            for places in blocks:
                values = before[..., None] + (at(places) - now)
                distances = (places[:, None] - others[:, ::members, None]).norm(dim=-1)
                crowded = (distances < region.gap - 1e-11).any(-1)
                score, best = self._combine(values).masked_fill(crowded, -math.inf).max(-1)
                moves, best = (t.repeat_interleave(members, 1) for t in (score > highest, best))
                highest = highest.maximum(score)
                self.values = values.gather(-1, best[..., None])[..., 0].where(moves, self.values)
                points[..., n, :] = places[best].where(moves[..., None], points[..., n, :])


def _coupled_gain(
    coupling: Coupling,
    form: Tensor,
    placed: Tensor,
    vectors: Tensor,
    others: Tensor,
    places: Tensor,
) -> Tensor:
    """What one more antenna adds `[..., G]`, in nats, with `vectors` `[..., L, G]` at `places`.

    The array gains log det(C + E^H Φ E) − log det C, so this is a ratio of two Schur complements.
    """
    matrix, cross = coupling_matrix(coupling, others), overlaps(coupling, others, places)
    images = placed.mH @ form

    def taken(inner: Tensor, border: Tensor) -> Tensor:
        root = torch.linalg.cholesky_ex(inner).L
        return torch.linalg.solve_triangular(root, border, upper=False).abs().square().sum(-2)

    alone = (1 - taken(matrix, cross)).clamp_min(1e-12)
    together = (
        1 + place_scores(form, vectors) - taken(matrix + images @ placed, cross + images @ vectors)
    )
    return (together / alone).clamp_min(1).log()
