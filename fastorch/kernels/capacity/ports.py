"""The routines that replace the capacity search's usual ones on a port table.

A user's "paths" are the rows of the table that the base station uses. Ports have no mirror image
and no gradient, so a move computes e T e^H directly for each port's vector e.
"""

from typing import Any

from fastorch.kernels.algebra import TINY, log, set_diagonal, squared, zero
from fastorch.kernels.aperture import Aperture
from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity import ensemble_exchange, improve, population, search, uplink
from fastorch.kernels.capacity.ensemble_exchange import EnsembleMemory, link_of, memory_of
from fastorch.kernels.capacity.exchange import leave_out, quadratic
from fastorch.kernels.capacity.memory import Memory
from fastorch.kernels.capacity.uplink import Uplink, antennas_of, paths_of, rank_of
from fastorch.kernels.lanes import LANES, conj, constant, fma, make_complex, maximum, real, where
from fastorch.kernels.members import update_margins, utility
from fastorch.kernels.plan import Plan, Tables, aperture_of
from fastorch.kernels.ports import (
    Ports,
    count_port_conflicts,
    load_ports,
    look_up,
    look_up_all,
    place_at,
)
from fastorch.kernels.runtime import inlined, instead_of, routine


@instead_of(search.load, Ports)
def _load(
    batch: Tables, plan: Plan, sample: int, scale: float, link: Uplink, memory: Memory
) -> None:
    load_ports(link.ports, batch, sample)
    (users, width, rows), like = link.receive.shape, link.value[0]
    for array in range(link.points.shape[0]):
        live = width if array < users else users * link.ports.sizes[4]
        while array < users and live > 1 and not batch.receive[sample, array, live - 1].any():
            live -= 1  # padding at the end costs nothing
        link.counts[array] = make_complex(constant(like, batch.antennas[array]), live)
    for u in range(users):
        for i in range(link.weights.shape[1]):
            for n in range(link.weights.shape[2]):
                link.weights[u, i, n] = 0
        for i in range(width):
            for k in range(rows):
                z = batch.receive[sample, u, i, k] * scale
                link.receive[u, i, k] = make_complex(constant(like, z.real), z.imag)


@instead_of(uplink.update_steering, Ports)
def _update_steering(link: Uplink, array: int) -> None:
    for n in range(antennas_of(link, array)):
        look_up(link.ports, link.points, array, link.points[array, n], link.steering[array, n])


@instead_of(uplink.update_receive, Ports)
def _update_receive(link: Uplink) -> None:
    """Do nothing, because the users' vectors already depend on the base station's ports."""


@instead_of(improve.station_form, Ports)
def _station_form(link: Uplink) -> None:
    """Set `form` to the users' covariances, each times its user's gain, as diagonal blocks."""
    users, n_max = link.gain.shape[0], link.ports.sizes[4]
    uplink.update_steering(link, users)
    set_diagonal(link.form, users * n_max, 0.0)
    for u in range(users):
        for i in range(antennas_of(link, u)):
            for j in range(antennas_of(link, u)):
                total = zero(link.value[0])
                for stream in range(rank_of(link, u)):
                    total += conj(link.weights[u, stream, i]) * link.weights[u, stream, j]
                link.form[u * n_max + i, u * n_max + j] = total * squared(link.receive[u, 0, 0])


@instead_of(population.shift_or_scatter, Ports)
def _shift_or_scatter(link: Uplink, memory: Memory, plan: Plan, array: int, cursor: int) -> int:
    """Scatter antennas. Ports cannot shift, so the lanes that drew a shift scatter too."""
    aperture, count, points = aperture_of(plan, array), antennas_of(link, array), link.points[array]
    for n in range(count // 2, count):
        for lane in range(LANES):
            port = min(
                int(plan.draws[cursor + lane] * aperture.candidates), aperture.candidates - 1
            )
            place, free = (
                place_at(link.ports, array, port),
                memory.uniforms[0, lane] > population.BORROW,
            )
            for other in range(count):
                step = place - place_at(link.ports, array, int(points[other, lane].real))
                free &= other == n or step.real**2 + step.imag**2 >= aperture.gap**2
            if free:
                points[n, lane] = port
        cursor = (cursor + LANES) % len(plan.draws)
    return cursor


@routine
def _update_conflicts(
    link: Uplink, conflicts: Block, array: int, aperture: Aperture, n: int
) -> None:
    """Make `conflicts` count every antenna except n. Calls must take n = 0, 1, ... in order."""
    for g in range(0 if n else aperture.candidates):
        conflicts[g] = 0
    for other in range(n - 1 if n else 1, n if n else antennas_of(link, array)):
        count_port_conflicts(link.ports, conflicts, array, aperture, link.points[array, other], 1.0)
    if n:
        count_port_conflicts(link.ports, conflicts, array, aperture, link.points[array, n], -1.0)


@inlined
def _keep_best(
    best: Any, best_score: Any, score: Any, conflicts: Any, port: int
) -> tuple[Any, Any]:
    improved = (score > best_score) & (real(conflicts) < 0.5)
    return where(improved, constant(best_score, port), best), where(improved, score, best_score)


@instead_of(improve.move_each, Ports)
def _move_each(link: Uplink, memory: Memory, array: int, aperture: Aperture) -> None:
    count, width, steering = antennas_of(link, array), paths_of(link, array), link.steering[array]
    vectors, conflicts = memory.tables[0], memory.scratch.conflicts
    look_up_all(link.ports, link.points, array, aperture.candidates, vectors)
    for n in range(count):
        form = leave_out(memory.scratch, steering, n, count, width)
        _update_conflicts(link, conflicts, array, aperture, n)
        best, best_score = real(link.points[array, n]), quadratic(form, steering[n], width)
        for g in range(aperture.candidates):
            best, best_score = _keep_best(
                best, best_score, quadratic(form, vectors[g], width), conflicts[g], g
            )
        link.points[array, n] = best
        look_up(link.ports, link.points, array, link.points[array, n], steering[n])


@instead_of(ensemble_exchange.exchange_for_all, Ports)
def _exchange_for_all(ensemble: EnsembleMemory, array: int, aperture: Aperture) -> None:
    members, points, conflicts = (
        ensemble.members,
        ensemble.links.points[array],
        ensemble.memory.scratch.conflicts,
    )
    first, vectors = link_of(ensemble, 0), ensemble.memory.tables[0, 0]
    count, depth = antennas_of(first, array), 0
    while 1 << depth < count:
        depth += 1
    for n in range(count):
        update_margins(members)
        _update_conflicts(first, conflicts, array, aperture, n)
        best, best_score = real(points[n]), constant(points[n], 0)
        for s in range(ensemble.rest.shape[0]):
            link = link_of(ensemble, s)
            width, steering = paths_of(link, array), link.steering[array]
            form = leave_out(memory_of(ensemble, s).scratch, steering, n, count, width)
            ensemble.scales[s, 0] = unit = 1 / maximum(1 + quadratic(form, steering[n], width), 1)
            look_up_all(link.ports, link.points, array, aperture.candidates, vectors)
            for g in range(aperture.candidates):
                gain = log(maximum(fma(quadratic(form, vectors[g], width), unit, unit), TINY))
                member_utility = make_complex(utility(members, s, gain), 0)
                members.totals[g] = members.totals[g] + member_utility if s else member_utility
            best_score += utility(members, s, constant(best_score, 0))
        for g in range(aperture.candidates):
            best, best_score = _keep_best(
                best, best_score, real(members.totals[g]), conflicts[g], g
            )
        points[n] = best
        for s in range(ensemble.rest.shape[0]):
            link, form = link_of(ensemble, s), ensemble.memory.scratch.forms[s, depth]
            vector, unit = link.steering[array, n], ensemble.scales[s, 0]
            look_up(link.ports, link.points, array, points[n], vector)
            score = quadratic(form, vector, paths_of(link, array))
            members.values[s] += log(maximum(fma(score, unit, unit), TINY))
