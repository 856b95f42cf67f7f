"""The exchange move: remove one antenna, and put it back at the best position anywhere.

Given a quadratic form Φ, an array contributes log det(I + E Φ E^H). With antenna n removed, its
best position maximises e T e^H, where T = (Φ^-1 + E₋^H E₋)^-1. Lines, planes, ports and the base
station differ only in their candidate positions. Coordinates here are measured from the aperture's
centre, and −p is a candidate whenever p is, so `Aperture.candidates` counts one of each pair.
"""

import math
from typing import Any, NamedTuple

from fastorch.kernels.algebra import TINY, copy_rows, dot, phasor, squared, zero
from fastorch.kernels.aperture import HUGE, Aperture, is_free, push_clear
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
"""The number of candidates scored together, which keeps eight sums in registers."""
_MIN_CURVATURE, _MIN_CURVATURE_RATIO = 1e-4, 0.02
"""Lower bounds on the scaled curvature in a Newton step. The first is for flat regions. The second
is for the flatter direction, relative to the curvature that keeps the step within reach."""


class Scratch(NamedTuple):
    """The working memory of the exchange move."""

    forms: Block  # [depth, W, W]: Φ first, then with more and more antennas added
    pairs: Block  # [P]: T's entries below the diagonal
    conflicts: Block  # [candidates]: antennas too near +p (real part) and −p (imaginary part)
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
    """Set out = (form^-1 + e^H e)^-1 for the vector e = `steering`. `out` may be `form`."""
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
    """Return e T e^H, for e = `vector` and the lower triangle of T = `form`."""
    score = constant(vector[0], 0)
    for i in range(width):
        total = vector[i] * (0.5 * real(form[i, i]))
        for j in range(i):
            total = fma(conj(form[i, j]), vector[j], total)
        score += dot(total, vector[i])
    return 2 * score


@routine
def _count_conflicts(
    conflicts: Block, places: Block, point: Any, aperture: Aperture, sign: float
) -> None:
    limit, step = constant(point, aperture.gap**2), constant(point, sign)
    x, gap = real(point), constant(point, aperture.gap)
    for g in range(0 if aperture.half_y else aperture.candidates):  # a line needs half the work
        along = constant(limit, places[g >> LANE_BITS, g & LAST_LANE].real)
        ahead, behind = abs(x - along) < gap, abs(x + along) < gap
        count = conflicts[g]
        conflicts[g] = make_complex(
            where(ahead, real(count) + step, real(count)),
            where(behind, imag(count) + step, imag(count)),
        )
    for g in range(aperture.candidates if aperture.half_y else 0):
        place = places[g >> LANE_BITS, g & LAST_LANE]
        here = make_complex(constant(limit, place.real), place.imag)
        plus, minus = squared(point - here) < limit, squared(point + here) < limit
        conflicts[g] += make_complex(where(plus, step, 0), where(minus, step, 0))


@inlined
def keep_best(
    best: Any, index: Any, even: Any, odd: Any, conflicts: Any, number: int
) -> tuple[Any, Any]:
    """Update the best score and its index with candidate `number`, at both +p and −p.

    The index counts from 1, and is negative for −p.
    """
    plus, minus = fma(real(conflicts), -HUGE, even - odd), fma(imag(conflicts), -HUGE, even + odd)
    label = constant(best, number + 1)
    score = maximum(plus, minus)
    return maximum(score, best), where(score > best, where(plus > minus, label, -label), index)


@inlined
def group_sums(weights: Block, table: Block, first: int, pairs: int) -> Any:
    """Return the even and odd parts of the scores of `GROUP` candidates, from `first` on."""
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
    """Return the position that an index from `keep_best` names. `row` is working space."""
    row[0] = index
    for lane in range(LANES):
        number = abs(int(row[0, lane].real)) - 1
        row[0, lane] = places[number >> LANE_BITS, number & LAST_LANE]
    return where(index > 0, row[0], -row[0])


@routine
def _scan(scratch: Scratch, table: Block, places: Block, candidates: int, pairs: int) -> Any:
    """Return the best feasible candidate, or an infeasible one if there is none."""
    weights, conflicts = scratch.pairs, scratch.conflicts
    index, best = constant(weights[0], 1), constant(weights[0], -HUGE)
    for first in range(0, candidates, GROUP):
        sums = group_sums(weights, table, first, pairs)
        best, index = keep_best(best, index, sums[0], sums[1], conflicts[first], first)
        best, index = keep_best(best, index, sums[2], sums[3], conflicts[first + 1], first + 1)
        best, index = keep_best(best, index, sums[4], sums[5], conflicts[first + 2], first + 2)
        best, index = keep_best(best, index, sums[6], sums[7], conflicts[first + 3], first + 3)
    return place_of(index, places, scratch.row)


@routine
def update_conflicts(
    conflicts: Block, places: Block, points: Block, aperture: Aperture, n: int, count: int
) -> None:
    """Make `conflicts` count every antenna except n. Calls must take n = 0, 1, ... in order."""
    for g in range(0 if n else aperture.candidates):
        conflicts[g] = 0
    if aperture.gap > 0:
        for other in range(n - 1 if n else 1, n if n else count):
            _count_conflicts(conflicts, places, points[other], aperture, 1.0)
        if n:
            _count_conflicts(conflicts, places, points[n], aperture, -1.0)


@routine
def leave_out(scratch: Scratch, steering: Block, n: int, count: int, paths: int) -> Block:
    """Return T without antenna n, and copy its entries below the diagonal to `pairs`.

    Calls must take n = 0, 1, ... in order. Removing an antenna from T would cancel
    catastrophically, so antennas are only ever added. Level k holds all antennas outside n's block
    of a binary tree, which takes N log N additions in all.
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
    """Return half the part of e T e^H that depends on `point`, and leave e in `scratch.row`."""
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
    """Return a damped Newton ascent step from the point last scored, no longer than `reach`."""
    row = scratch.row
    curvature = constant(row[0], 0)
    gradient = anisotropy = zero(curvature)
    pair = 0
    for i in range(paths):
        for j in range(i):
            term, difference = (
                scratch.pairs[pair] * row[i] * conj(row[j]),
                directions[i] - directions[j],
            )
            gradient = fma(-imag(term), difference, gradient)
            # Minus the Hessian acts on a step s as (curvature s + anisotropy conj(s)) / 2.
            weighted = difference * real(term)
            curvature += dot(weighted, difference)
            anisotropy += weighted * difference
            pair += 1
    # Damp the Hessian until the step is within reach. Scaling keeps the squares in range.
    scale = 1 / (abs(curvature) + abs(real(gradient)) + abs(imag(gradient)) + TINY)
    gradient, anisotropy, curvature = gradient * scale, anisotropy * scale, curvature * scale
    size, needed = (
        sqrt(squared(anisotropy)),
        sqrt(squared(gradient)) / (math.pi * reach) + _MIN_CURVATURE,
    )
    along = curvature + real(anisotropy * conj(gradient * gradient)) / (squared(gradient) + TINY)
    curvature += maximum(
        maximum(needed - along, size - curvature + _MIN_CURVATURE_RATIO * needed), 0
    )
    step = (gradient * curvature - anisotropy * conj(gradient)) / (
        math.pi * (curvature - size) * (curvature + size) + TINY
    )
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
        update_conflicts(scratch.conflicts, places, points, aperture, n, count)
        best, best_score = points[n], _score_of(scratch.pairs, steering[n], paths)
        best_score = where(is_free(points, best, n, count, aperture.gap), best_score, -HUGE)
        point = _scan(scratch, table, places, aperture.candidates, pairs)
        for stage in range(2 if aperture.reach > 0 else 1):
            if stage:
                point += _newton_step(scratch, directions, paths, aperture.reach)
                point = push_clear(points, point, n, count, aperture)
            score = score_at(scratch, directions, point, paths, exact)
            improved = (score > best_score) & is_free(points, point, n, count, aperture.gap)
            best, best_score = where(improved, point, best), where(improved, score, best_score)
            for i in range(paths):
                steering[n, i] = where(improved, scratch.row[i], steering[n, i])
        points[n] = best
