"""The exchange move for an ensemble, which sums the utilities of the members' log scores."""

from typing import Any, NamedTuple

from fastorch.kernels.algebra import TINY, dot, log, phasor, zero
from fastorch.kernels.aperture import HUGE, Aperture, is_free, parabolic_offset, push_clear
from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity.exchange import (
    GROUP,
    Scratch,
    group_sums,
    keep_best,
    leave_out,
    place_of,
    score_at,
    update_conflicts,
)
from fastorch.kernels.capacity.memory import Memory
from fastorch.kernels.capacity.uplink import Uplink, antennas_of, paths_of
from fastorch.kernels.lanes import constant, fma, imag, make_complex, maximum, real, where
from fastorch.kernels.members import MemberArrays, update_margins, utility
from fastorch.kernels.ports import ports_of
from fastorch.kernels.runtime import adaptable, inlined, routine

_PROBE = 1 / 3
"""The probe distance, as a fraction of the grid step: about how far a candidate is from its local
maximum."""


class EnsembleMemory(NamedTuple):
    """One thread's memory. In `links` and `memory`, what differs by member has a leading axis."""

    links: Uplink
    memory: Memory
    members: MemberArrays
    rest: Block  # [S]: the other users' sum capacity, in nats
    scales: Block  # [S, 2]: a candidate's score s multiplies the determinant by [0] + [1]·s


@inlined
def link_of(ensemble: EnsembleMemory, s: int) -> Uplink:
    """Return member s's view of the uplink."""
    links = ensemble.links
    channel = links.counts[s], links.gain[s], links.receive[s], links.directions[s], links.points
    transmitted = (
        links.steering[s],
        links.weights[s],
        links.streams[s],
        links.stale[s],
        links.spans[s],
    )
    received = links.received[s], links.noise, links.white, links.form[s]
    # The rest is working space.
    return Uplink(
        *(links[:2] + channel + transmitted + received + links[16:-1] + (ports_of(links.ports, s),))
    )


@inlined
def memory_of(ensemble: EnsembleMemory, s: int) -> Memory:
    """Return member s's view of the search's memory."""
    memory, stacked = ensemble.memory, ensemble.memory.scratch
    scratch = Scratch(stacked.forms[s], stacked.pairs[s], stacked.conflicts, stacked.row)
    shared = memory.kept_points, memory.old_points
    return Memory(
        scratch,
        memory.tables[min(s, memory.tables.shape[0] - 1)],
        memory.places,
        *shared,
        memory.kept_weights[s],
        memory.lane_layouts,
        memory.uniforms,
    )


@inlined
def _gain(ensemble: EnsembleMemory, s: int, score: Any) -> Any:
    return log(maximum(fma(ensemble.scales[s, 1], score, ensemble.scales[s, 0]), TINY))


@routine
def _gain_at(ensemble: EnsembleMemory, array: int, s: int, point: Any) -> Any:
    link = link_of(ensemble, s)
    scratch = memory_of(ensemble, s).scratch
    return _gain(
        ensemble, s, score_at(scratch, link.directions[array], point, paths_of(link, array), False)
    )


@routine
def _utility_at(ensemble: EnsembleMemory, array: int, point: Any) -> Any:
    total = constant(point, 0)
    for s in range(ensemble.rest.shape[0]):
        total += utility(ensemble.members, s, _gain_at(ensemble, array, s, point))
    return total


@routine
def _add_member(ensemble: EnsembleMemory, array: int, s: int, n: int, candidates: int) -> None:
    """Remove antenna n from member s, and add each candidate's utility for them to `totals`."""
    link, memory, members = link_of(ensemble, s), memory_of(ensemble, s), ensemble.members
    scratch, paths, table = memory.scratch, paths_of(link, array), memory.tables[array]
    form = leave_out(scratch, link.steering[array], n, antennas_of(link, array), paths)
    level = constant(ensemble.rest[0], 1)
    for i in range(paths):
        level += real(form[i, i])
    current = score_at(scratch, link.directions[array], link.points[array, n], paths, False)
    unit = 1 / maximum(level + 2 * current, 1)
    ensemble.scales[s, 0], ensemble.scales[s, 1] = level * unit, 2 * unit
    for first in range(0, candidates, GROUP):
        sums = group_sums(scratch.pairs, table, first, paths * (paths - 1) // 2)
        for k in range(GROUP):
            even, odd = sums[2 * k], sums[2 * k + 1]
            plus, minus = _gain(ensemble, s, even - odd), _gain(ensemble, s, even + odd)
            members.totals[first + k] += make_complex(
                utility(members, s, plus), utility(members, s, minus)
            )


@adaptable
def exchange_for_all(ensemble: EnsembleMemory, array: int, aperture: Aperture) -> None:
    """Move each antenna once. Each member's Φ must be first in its `forms`."""
    members, scratch, places = (
        ensemble.members,
        memory_of(ensemble, 0).scratch,
        ensemble.memory.places[array],
    )
    points, count = ensemble.links.points[array], antennas_of(link_of(ensemble, 0), array)
    for n in range(count):
        update_margins(members)
        update_conflicts(scratch.conflicts, places, points, aperture, n, count)
        for g in range(aperture.candidates):
            members.totals[g] = 0
        best_score = constant(points[n], 0)
        for s in range(ensemble.rest.shape[0]):
            _add_member(ensemble, array, s, n, aperture.candidates)
            best_score += utility(members, s, constant(best_score, 0))
        best, best_score = (
            points[n],
            where(is_free(points, points[n], n, count, aperture.gap), best_score, -HUGE),
        )
        index, score = constant(best_score, 1), constant(best_score, -HUGE)
        for g in range(aperture.candidates):
            plus, minus = real(members.totals[g]), imag(members.totals[g])
            score, index = keep_best(
                score, index, (plus + minus) / 2, (minus - plus) / 2, scratch.conflicts[g], g
            )
        point = place_of(index, places, scratch.row)
        for stage in range(2 if aperture.reach > 0 else 1):
            if stage:
                step = zero(best_score)
                for axis in range(2):
                    if (aperture.half_y if axis else aperture.half_x) > 0:
                        probe = _PROBE * aperture.reach
                        direction = make_complex(
                            constant(best_score, probe * (1 - axis)), probe * axis
                        )
                        ahead, behind = (
                            _utility_at(ensemble, array, point + direction),
                            _utility_at(ensemble, array, point - direction),
                        )
                        step += direction * parabolic_offset(behind, score, ahead)
                point = push_clear(points, point + step, n, count, aperture)
                score = _utility_at(ensemble, array, point)
            improved = (score > best_score) & is_free(points, point, n, count, aperture.gap)
            best, best_score = where(improved, point, best), where(improved, score, best_score)
        points[n] = best
        for s in range(ensemble.rest.shape[0]):
            link = link_of(ensemble, s)
            if members.rank >= 0:
                members.values[s] += _gain_at(ensemble, array, s, best)
            for i in range(paths_of(link, array)):
                link.steering[array, n, i] = phasor(
                    dot(best, link.directions[array, i]), link.exact
                )
