"""The exchange move: take out one antenna, and put it back at the best place anywhere.

Given a form Φ, an array gains log det(I + E Φ E^H). With antenna n out, the best place for it
maximises e T e^H, where T = (Φ^-1 + E₋^H E₋)^-1. Lines, planes, ports and the base station differ
only in their candidate places. Coordinates here are measured from the aperture's centre, and
−p is a candidate whenever p is, so `Aperture.candidates` counts one of each pair.
"""

import math
from typing import Any, NamedTuple

from fastorch.kernels.algebra import TINY, copy_rows, dot, phasor, squared, zero
from fastorch.kernels.aperture import BARRED, Aperture, is_free, push_clear
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import (
    LANE_BITS,
    LANES,
    LAST_LANE,
    conj,
    constant,
    fma,
    imag,
    make_complex,
    maximum,
    minimum,
    real,
    sqrt,
    where,
)
from fastorch.kernels.runtime import inlined, routine

GROUP = 4
"""Candidates scored together, which keeps eight sums in registers."""
_LEAST_STEEPNESS, _LEAST_BEND = 1e-4, 0.02
"""Floors on a Newton step's scaled curvature, for flat places and for the flatter direction."""


class Scratch(NamedTuple):
    forms: Block  # [depth, W, W]: Φ first, then with more and more antennas added
    pairs: Block  # [P]: T's entries below the diagonal
    crowd: Block  # [candidates]: antennas too near +p (real part) and −p (imaginary part)
    row: Block  # [W]


@routine
def tabulate(table: Block, places: Block, directions: Block, count: int, paths: int) -> None:
    """table[g, pair] = exp(j2π p·(d_l − d_m)), with 16 candidates p across the lanes."""
    for g in range(-(-count // LANES)):
        pair = 0
        for i in range(paths):
            for j in range(i):
                table[g, pair] = phasor(dot(places[g], directions[i] - directions[j]), True)
                pair += 1


@routine
def add_antenna(out: Block, form: Block, steering: Block, row: Block, paths: int) -> None:
    """out = (form^-1 + e^H e)^-1. The two may be one."""
    gain = constant(row[0], 0)
    for j in range(paths):
        total = zero(gain)
        for i in range(paths):
            total = fma(steering[i], form[i, j], total)
        row[j] = total
        gain += dot(total, steering[j])
    scale = 1 / (1 + maximum(gain, 0))
    for i in range(paths):
        left = conj(row[i]) * scale
        for j in range(i + 1):
            entry = fma(-left, row[j], form[i, j])
            out[j, i], out[i, j] = conj(entry), entry


@inlined
def quadratic(form: Block, vector: Block, width: int) -> Any:
    """e T e^H."""
    score = constant(vector[0], 0)
    for i in range(width):
        total = vector[i] * (0.5 * real(form[i, i]))
        for j in range(i):
            total = fma(conj(form[i, j]), vector[j], total)
        score += dot(total, vector[i])
    return 2 * score


@routine
def _mark(crowd: Block, places: Block, point: Any, aperture: Aperture, sign: float) -> None:
    limit, step = constant(point, aperture.gap**2), constant(point, sign)
    for g in range(aperture.candidates):
        place = places[g >> LANE_BITS, g & LAST_LANE]
        here = make_complex(constant(limit, place.real), place.imag)
        plus, minus = squared(point - here) < limit, squared(point + here) < limit
        crowd[g] += make_complex(where(plus, step, 0), where(minus, step, 0))


@inlined
def better(best: Any, index: Any, even: Any, odd: Any, crowd: Any, number: int) -> tuple[Any, Any]:
    """Fold in the scores at +p and −p. The index is negative for −p."""
    plus, minus = fma(real(crowd), -BARRED, even - odd), fma(imag(crowd), -BARRED, even + odd)
    own = constant(best, number + 1)
    score = maximum(plus, minus)
    return maximum(score, best), where(score > best, where(plus > minus, own, -own), index)


@inlined
def group_sums(weights: Block, table: Block, first: int, pairs: int) -> Any:
    """The even and the odd part of the score, for each of a `GROUP` of candidates in turn."""
    part, lane = table[first >> LANE_BITS], first & LAST_LANE
    even0 = even1 = even2 = even3 = odd0 = odd1 = odd2 = odd3 = constant(weights[0], 0)
    for pair in range(pairs):
        cosine, sine = real(weights[pair]), imag(weights[pair])
        z0, z1 = part[pair, lane], part[pair, lane + 1]
        z2, z3 = part[pair, lane + 2], part[pair, lane + 3]
        even0, odd0 = fma(cosine, z0.real, even0), fma(sine, z0.imag, odd0)
        even1, odd1 = fma(cosine, z1.real, even1), fma(sine, z1.imag, odd1)
        even2, odd2 = fma(cosine, z2.real, even2), fma(sine, z2.imag, odd2)
        even3, odd3 = fma(cosine, z3.real, even3), fma(sine, z3.imag, odd3)
    return even0, odd0, even1, odd1, even2, odd2, even3, odd3


@routine
def place_of(index: Any, places: Block, row: Block) -> Any:
    """The candidate that an index from `better` names. `row` is working space."""
    row[0] = index
    for lane in range(LANES):
        number = abs(int(row[0, lane].real)) - 1
        row[0, lane] = places[number >> LANE_BITS, number & LAST_LANE]
    return where(index > 0, row[0], -row[0])


@routine
def _scan(scratch: Scratch, table: Block, places: Block, candidates: int, pairs: int) -> Any:
    """The best free candidate; if none is free, one that is not."""
    weights, crowd = scratch.pairs, scratch.crowd
    index, best = constant(weights[0], 1), constant(weights[0], -BARRED)
    for first in range(0, candidates, GROUP):
        sums = group_sums(weights, table, first, pairs)
        best, index = better(best, index, sums[0], sums[1], crowd[first], first)
        best, index = better(best, index, sums[2], sums[3], crowd[first + 1], first + 1)
        best, index = better(best, index, sums[4], sums[5], crowd[first + 2], first + 2)
        best, index = better(best, index, sums[6], sums[7], crowd[first + 3], first + 3)
    return place_of(index, places, scratch.row)


@routine
def update_crowd(
    crowd: Block, places: Block, points: Block, aperture: Aperture, n: int, count: int
) -> None:
    """Count every antenna but n, which go up from 0 in turn."""
    for g in range(0 if n else aperture.candidates):
        crowd[g] = 0
    if aperture.gap > 0:
        for other in range(n - 1 if n else 1, n if n else count):
            _mark(crowd, places, points[other], aperture, 1.0)
        if n:
            _mark(crowd, places, points[n], aperture, -1.0)


@routine
def leave_out(scratch: Scratch, steering: Block, n: int, count: int, paths: int) -> Block:
    """T without antenna n, which go up from 0 in turn. Its lower entries also go in `pairs`.

    Taking an antenna out of T would cancel catastrophically, so T is only ever added to. Level k
    holds all antennas outside n's block of a binary tree: N log N additions in all.
    """
    forms, depth = scratch.forms, 0
    while 1 << depth < count:
        depth += 1
    for level in range(1, depth + 1):
        span = 1 << (depth - level)
        if n & (span - 1) == 0:
            source = forms[level - 1]
            if n ^ span >= count:
                copy_rows(forms[level], source, paths, paths)
            for other in range(n ^ span, min((n ^ span) + span, count)):
                add_antenna(forms[level], source, steering[other], scratch.row, paths)
                source = forms[level]
    pair = 0
    for i in range(paths):
        for j in range(i):
            scratch.pairs[pair] = forms[depth, i, j]
            pair += 1
    return forms[depth]


@routine
def score_at(scratch: Scratch, directions: Block, point: Any, paths: int, exact: bool) -> Any:
    """The part of e T e^H that depends on `point`, halved. Leaves e in `scratch.row`."""
    for i in range(paths):
        scratch.row[i] = phasor(dot(point, directions[i]), exact)
    return _score_of(scratch.pairs, scratch.row, paths)


@routine
def _score_of(pairs: Block, row: Block, paths: int) -> Any:
    score, pair = constant(row[0], 0), 0
    for i in range(paths):
        total = zero(score)
        for j in range(i):
            total = fma(conj(pairs[pair + j]), row[j], total)
        score, pair = score + dot(total, row[i]), pair + i
    return score


@routine
def _newton_step(scratch: Scratch, directions: Block, paths: int, reach: float) -> Any:
    """Uphill from the point last scored, and no longer than `reach`."""
    row = scratch.row
    bend = constant(row[0], 0)
    slope = twist = zero(bend)
    pair = 0
    for i in range(paths):
        for j in range(i):
            term, wave = scratch.pairs[pair] * row[i] * conj(row[j]), directions[i] - directions[j]
            slope = fma(-imag(term), wave, slope)
            # Minus the Hessian acts on a step s as (bend s + twist conj(s)) / 2.
            pull = wave * real(term)
            bend += dot(pull, wave)
            twist += pull * wave
            pair += 1
    # Raise the least curvature until the step is in reach. Scaled, so that squares stay in range.
    scale = 1 / (abs(bend) + abs(real(slope)) + abs(imag(slope)) + TINY)
    slope, twist, bend = slope * scale, twist * scale, bend * scale
    size, steepness = (
        sqrt(squared(twist)),
        sqrt(squared(slope)) / (math.pi * reach) + _LEAST_STEEPNESS,
    )
    along = bend + real(twist * conj(slope * slope)) / (squared(slope) + TINY)
    bend += maximum(maximum(steepness - along, size - bend + _LEAST_BEND * steepness), 0)
    step = (slope * bend - twist * conj(slope)) / (math.pi * (bend - size) * (bend + size) + TINY)
    return step * minimum(reach / (sqrt(squared(step)) + TINY), 1)


@routine
def exchange(
    points: Block,
    steering: Block,
    directions: Block,
    table: Block,
    places: Block,
    aperture: Aperture,
    scratch: Scratch,
    count: int,
    paths: int,
    exact: bool,
) -> None:
    """Move each antenna once. Φ is `scratch.forms[0]`. No move lowers the objective."""
    pairs = paths * (paths - 1) // 2
    for n in range(count):
        leave_out(scratch, steering, n, count, paths)
        update_crowd(scratch.crowd, places, points, aperture, n, count)
        best, top = points[n], _score_of(scratch.pairs, steering[n], paths)
        top = where(is_free(points, best, n, count, aperture.gap), top, -BARRED)
        point = _scan(scratch, table, places, aperture.candidates, pairs)
        for stage in range(2 if aperture.reach > 0 else 1):
            if stage:
                point += _newton_step(scratch, directions, paths, aperture.reach)
                point = push_clear(points, point, n, count, aperture)
            score = score_at(scratch, directions, point, paths, exact)
            gains = (score > top) & is_free(points, point, n, count, aperture.gap)
            best, top = where(gains, point, best), where(gains, score, top)
            for i in range(paths):
                steering[n, i] = where(gains, scratch.row[i], steering[n, i])
        points[n] = best
