"""The exchange move for an ensemble: a place is worth the sum of its members' log scores."""

from typing import Any, NamedTuple

from fastorch.kernels.algebra import TINY, dot, log, phasor, zero
from fastorch.kernels.aperture import BARRED, Aperture, is_free, push_clear, towards_peak
from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity.exchange import (
    GROUP,
    Scratch,
    better,
    group_sums,
    leave_out,
    place_of,
    score_at,
    update_crowd,
)
from fastorch.kernels.capacity.memory import Memory
from fastorch.kernels.capacity.uplink import Uplink, antennas_of, paths_of
from fastorch.kernels.lanes import constant, fma, imag, make_complex, maximum, real, where
from fastorch.kernels.members import Members, aim_members, worth
from fastorch.kernels.ports import ports_of
from fastorch.kernels.runtime import adaptable, inlined, routine

_PROBE = 1 / 3
"""Of the grid's step: about how far a candidate is from its peak."""


class Team(NamedTuple):
    """One thread's memory. What belongs to a member has a leading axis in `links` and `memory`."""

    links: Uplink
    memory: Memory
    members: Members
    rest: Block  # [S]: what the other users carry, in nats
    scales: Block  # [S, 2]: a place's score s multiplies the determinant by [0] + [1]·s


@inlined
def link_of(team: Team, s: int) -> Uplink:
    t = team.links
    channel = t.counts[s], t.gain[s], t.receive[s], t.directions[s], t.points
    sent = t.steering[s], t.weights[s], t.streams[s], t.stale[s], t.spans[s]
    heard = t.received[s], t.noise, t.white, t.form[s]
    # The rest is working space.
    return Uplink(*(t[:2] + channel + sent + heard + t[16:-1] + (ports_of(t.ports, s),)))


@inlined
def memory_of(team: Team, s: int) -> Memory:
    t, own = team.memory, team.memory.scratch
    scratch = Scratch(own.forms[s], own.pairs[s], own.crowd, own.row)
    shared = t.kept_points, t.old_points
    return Memory(scratch, t.tables[s], t.places, *shared, t.kept_weights[s], t.rivals, t.dice)


@inlined
def _gain(team: Team, s: int, score: Any) -> Any:
    return log(maximum(fma(team.scales[s, 1], score, team.scales[s, 0]), TINY))


@routine
def _gain_at(team: Team, array: int, s: int, point: Any) -> Any:
    link = link_of(team, s)
    scratch = memory_of(team, s).scratch
    return _gain(
        team, s, score_at(scratch, link.directions[array], point, paths_of(link, array), False)
    )


@routine
def _worth_at(team: Team, array: int, point: Any) -> Any:
    total = constant(point, 0)
    for s in range(team.rest.shape[0]):
        total += worth(team.members, s, _gain_at(team, array, s, point))
    return total


@routine
def _add_member(team: Team, array: int, s: int, n: int, candidates: int) -> None:
    """Take antenna n out of a member, and add what each candidate is worth to it to `totals`."""
    link, memory, members = link_of(team, s), memory_of(team, s), team.members
    scratch, paths, table = memory.scratch, paths_of(link, array), memory.tables[array]
    form = leave_out(scratch, link.steering[array], n, antennas_of(link, array), paths)
    level = constant(team.rest[0], 1)
    for i in range(paths):
        level += real(form[i, i])
    own = score_at(scratch, link.directions[array], link.points[array, n], paths, False)
    unit = 1 / maximum(level + 2 * own, 1)
    team.scales[s, 0], team.scales[s, 1] = level * unit, 2 * unit
    for first in range(0, candidates, GROUP):
        sums = group_sums(scratch.pairs, table, first, paths * (paths - 1) // 2)
        for k in range(GROUP):
            even, odd = sums[2 * k], sums[2 * k + 1]
            plus, minus = _gain(team, s, even - odd), _gain(team, s, even + odd)
            members.totals[first + k] += make_complex(
                worth(members, s, plus), worth(members, s, minus)
            )


@adaptable
def exchange_for_all(team: Team, array: int, aperture: Aperture) -> None:
    """Move each antenna once. Each member's Φ is first in its `forms`."""
    members, scratch, places = team.members, memory_of(team, 0).scratch, team.memory.places[array]
    points, count = team.links.points[array], antennas_of(link_of(team, 0), array)
    for n in range(count):
        aim_members(members)
        update_crowd(scratch.crowd, places, points, aperture, n, count)
        for g in range(aperture.candidates):
            members.totals[g] = 0
        top = constant(points[n], 0)
        for s in range(team.rest.shape[0]):
            _add_member(team, array, s, n, aperture.candidates)
            top += worth(members, s, constant(top, 0))
        best, top = (
            points[n],
            where(is_free(points, points[n], n, count, aperture.gap), top, -BARRED),
        )
        index, score = constant(top, 1), constant(top, -BARRED)
        for g in range(aperture.candidates):
            plus, minus = real(members.totals[g]), imag(members.totals[g])
            score, index = better(
                score, index, (plus + minus) / 2, (minus - plus) / 2, scratch.crowd[g], g
            )
        point = place_of(index, places, scratch.row)
        for stage in range(2 if aperture.reach > 0 else 1):
            if stage:
                step = zero(top)
                for axis in range(2):
                    if (aperture.half_y if axis else aperture.half_x) > 0:
                        probe = _PROBE * aperture.reach
                        way = make_complex(constant(top, probe * (1 - axis)), probe * axis)
                        ahead, behind = (
                            _worth_at(team, array, point + way),
                            _worth_at(team, array, point - way),
                        )
                        step += way * towards_peak(behind, score, ahead)
                point = push_clear(points, point + step, n, count, aperture)
                score = _worth_at(team, array, point)
            gains = (score > top) & is_free(points, point, n, count, aperture.gap)
            best, top = where(gains, point, best), where(gains, score, top)
        points[n] = best
        for s in range(team.rest.shape[0]):
            link = link_of(team, s)
            if members.rank >= 0:
                members.values[s] += _gain_at(team, array, s, best)
            for i in range(paths_of(link, array)):
                link.steering[array, n, i] = phasor(
                    dot(best, link.directions[array, i]), link.exact
                )
