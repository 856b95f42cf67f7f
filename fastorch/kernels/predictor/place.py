"""The features of each place, the layers on them, and the choice of a place."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastorch.kernels.predictor.forms import (
    Numbers,
    layer,
    moments,
    product,
    score_places,
    solve_in_place,
    take_out,
    turn,
)
from fastorch.kernels.runtime import entry, share_out, uncounted

PLACE_FEATURES, PAIR_FEATURES, CONTEXT_FEATURES = 12, 7, 10
RIPPLES, SHARPNESS, PARTNERS = 4, 6.0, 32
"""Learned sums over pairs of paths, logits for each unit of score, and the best places that are
looked ahead from. Trained models depend on all three."""
TIE = 1e-7
"""Scores this close count as equal, and the first wins, so that rounding decides no tie."""
_FEW = 8
"""Sharing out so few channels would take longer than placing them."""
_TIGHT, _LOOSE, _BLURRED, _AVERAGE, _SYSTEM = range(5)
_GAIN, _LOOSE_GAIN, _PAIRED, _AHEAD, _SCORE, _FREE, _GREEDY, _LOGIT = range(8)


class Pass(NamedTuple):
    """One user of each channel."""

    forms: Numbers  # [B, L, L]
    cosines: Numbers  # [B, L]
    lines: Numbers  # [B, 3]: antennas, size and least gap
    positions: Numbers  # [B, N], changed in place
    grid: Numbers  # [G], from 0 to 1
    number: int  # of the pass, from 0


class _Memory(NamedTuple):
    forms: Numbers  # [5, L, L]
    columns: Numbers  # [2, L, G]: the places' steering vectors, and their images
    work: Numbers  # [2, L]
    values: Numbers  # [8, G]
    places: Numbers  # [PLACE_FEATURES + RIPPLES, G]
    pairs: Numbers  # [PAIR_FEATURES, P]
    waves: Numbers  # [P, G]
    context: Numbers  # [CONTEXT_FEATURES, 1]
    by_context: Numbers  # [4, the widest layer, 1]
    by_pair: Numbers  # [2, the widest layer, P]
    by_place: Numbers  # [2, the widest layer, G]
    bias: Numbers


@uncounted
def _look(own: _Memory, job: Pass, row: int, antenna: int) -> None:
    """The gain of each place: now, without the next antenna, and with those to come spread out."""
    forms, cosines, count = own.forms, job.cosines[row], int(job.lines[row, 0])
    paths, left = len(cosines), count - 1 - antenna
    for i in range(paths):
        for j in range(paths):
            forms[_LOOSE, i, j] = job.forms[row, i, j]
    for n in range(count if job.number else antenna):
        if n != antenna and n != antenna + 1:
            take_out(forms[_LOOSE], cosines, job.positions[row, n], own.work)
    product(forms[_SYSTEM], forms[_LOOSE], forms[_AVERAGE])
    for i in range(paths):
        for j in range(paths):
            forms[_TIGHT, i, j] = forms[_BLURRED, i, j] = forms[_LOOSE, i, j]
            forms[_SYSTEM, i, j] *= min(left, 1) if job.number else left
        forms[_SYSTEM, i, i] += 1
    if job.number and left:
        take_out(forms[_TIGHT], cosines, job.positions[row, antenna + 1], own.work)
    solve_in_place(forms[_SYSTEM], forms[_BLURRED])
    for form, value in ((_TIGHT, _GAIN), (_BLURRED, _AHEAD), (_LOOSE, _LOOSE_GAIN)):
        score_places(own.values[_SCORE], forms[form], own.columns[0], own.columns[1])
        for g in range(len(job.grid)):
            own.values[value, g] = math.log1p(own.values[_SCORE, g])


@uncounted
def _pair_up(own: _Memory, job: Pass, row: int) -> None:
    """After `_look`: the gain of each place together with the best second one."""
    values, (_, paths, places) = own.values, own.columns.shape
    for g in range(places):
        values[_PAIRED, g] = 0
    for other in range(places):
        score, rank = values[_SCORE, other], 0
        for g in range(places):
            rank += (values[_SCORE, g] > score) | ((values[_SCORE, g] == score) & (g < other))
        for g in range(places if rank < PARTNERS else 0):
            cross = 0j
            for i in range(paths):
                cross += own.columns[0, i, g].conjugate() * own.columns[1, i, other]
            if abs(job.grid[g] - job.grid[other]) * job.lines[row, 1] >= job.lines[row, 2] - 1e-3:
                shared = cross.real * cross.real + cross.imag * cross.imag
                values[_PAIRED, g] = max(
                    values[_PAIRED, g], score - shared / (1 + values[_SCORE, g])
                )
    for g in range(places):
        values[_PAIRED, g] = values[_LOOSE_GAIN, g] + math.log1p(values[_PAIRED, g])


@uncounted
def _see_places(own: _Memory, job: Pass, row: int, antenna: int) -> None:
    values, out, places = own.values, own.places, len(job.grid)
    count, size, gap = int(job.lines[row, 0]), job.lines[row, 1], job.lines[row, 2]
    some_free = False
    for g in range(places):
        x, nearest, square, others = size * job.grid[g], 100.0, 0.0, 0
        for n in range(count if job.number else antenna):
            if n != antenna:
                distance = abs(x - job.positions[row, n])
                nearest, square, others = min(nearest, distance), square + distance**2, others + 1
        values[_FREE, g] = nearest >= gap - size / (places - 1) / 2
        some_free |= values[_FREE, g] > 0
        out[7, g], out[8, g] = min(nearest, 4.0) / 2, math.sqrt(square / max(others, 1)) / 4
        out[9, g], out[10, g] = abs(2 * x / max(size, 1e-9) - 1), x / 5
        out[11, g] = math.exp(-4 * (x - job.positions[row, antenna]) ** 2) if job.number else 0.0
    mean, spread = moments(values[_GAIN])
    spread += 1e-4 * mean + 1e-20
    ahead = moments(values[_AHEAD])[1] + 1e-4 * spread
    for value in range(_SCORE):
        best = -math.inf
        for g in range(places):
            values[_FREE, g] += not some_free
            best = max(best, values[value, g]) if values[_FREE, g] else best
        for g in range(places):
            values[value, g] = min(values[value, g] - best, 0.0)
    for g in range(places):
        values[_GREEDY, g] = values[_GAIN, g] / spread
        out[0, g], out[1, g] = values[_GREEDY, g] / 2, math.exp(4 * values[_GREEDY, g])
        for feature, value in ((2, _LOOSE_GAIN), (3, _PAIRED), (5, _AHEAD)):
            out[feature, g] = max(values[value, g] / spread, -8.0) / 2
        out[4, g] = math.exp(16 * values[_PAIRED, g] / min(max(mean, 1e-20), 1.0))
        out[6, g] = values[_AHEAD, g] / ahead / 2
    own.context[8, 0], own.context[9, 0] = min(mean, 12.0) / 4, max(math.log(spread), -8.0) / 2


@uncounted
def _see_paths(own: _Memory, job: Pass, row: int, antenna: int) -> None:
    tight, cosines, out, context = own.forms[_TIGHT], job.cosines[row], own.pairs, own.context
    count, size, gap = job.lines[row, 0], job.lines[row, 1], job.lines[row, 2]
    trace, whole, square, pair = 1e-30, 1e-30, 0.0, 0
    for i in range(len(cosines)):
        trace, whole = trace + max(tight[i, i].real, 0.0), whole + job.forms[row, i, i].real
        for j in range(len(cosines)):
            square += abs(job.forms[row, i, j]) ** 2
    for i in range(len(cosines)):
        for j in range(i + 1, len(cosines)):
            one, two = max(tight[i, i].real, 0.0) / trace, max(tight[j, j].real, 0.0) / trace
            weight, apart = tight[i, j] * (1 / trace), abs(cosines[i] - cosines[j])
            out[0, pair], out[1, pair] = 4 * abs(weight), abs(weight) / math.sqrt(one * two + 1e-12)
            out[2, pair], out[3, pair] = 2 * max(one, two), 4 * min(one, two)
            out[4, pair], out[5, pair] = apart, math.exp(-apart * size)
            out[6, pair] = (2 - cosines[i] ** 2 - cosines[j] ** 2) / 2
            for g in range(len(job.grid)):
                wave = own.columns[0, i, g].conjugate() * own.columns[0, j, g]
                own.waves[pair, g] = 4 * (weight * wave).real
            pair += 1
    left = count - 1 - antenna
    context[0, 0], context[1, 0], context[2, 0] = count / 4, left / 4, left == 0
    context[3, 0], context[4, 0], context[5, 0] = size / 10, 2 * gap, job.number
    context[6, 0] = min(max(math.log(whole), -8.0), 12.0) / 4
    context[7, 0] = math.sqrt(square / (whole * whole))


@uncounted
def _run_layers(own: _Memory, weights: Any, biases: Any) -> None:
    """Both are in the order of `Predictor`'s layers, with zeros where a layer has no bias."""
    width, linear, context = len(biases[2]), -math.inf, own.by_context
    for first, at in ((0, 0), (7, 2)):
        layer(context[at], weights[first], own.context, biases[first], 0.0)
        layer(context[at + 1], weights[first + 1], context[at], biases[first + 1], linear)
    for i in range(width):
        own.bias[i], own.bias[width + i] = biases[2][i] + context[1, i, 0], context[1, width + i, 0]
    layer(own.by_pair[0], weights[2], own.pairs, own.bias, 0.0)
    layer(own.by_pair[1], weights[3], own.by_pair[0], biases[3], linear)
    product(own.places[PLACE_FEATURES:], own.by_pair[1][:RIPPLES], own.waves)
    layer(own.by_place[0], weights[4], own.places, own.bias[width:], 0.0)
    layer(own.by_place[1], weights[5], own.by_place[0], biases[5], 0.0)
    for g in range(own.places.shape[1]):
        total = own.values[_GREEDY, g]
        for i in range(width):
            total += own.by_place[1, i, g] * weights[6][0, i] * (1 + context[1, 2 * width + i, 0])
        for i in range(PLACE_FEATURES):
            total += own.places[i, g] * context[3, i, 0]
        own.values[_LOGIT, g] = SHARPNESS * total if own.values[_FREE, g] else -1e9


@uncounted
def _choose(logits: Numbers, greedy: Numbers) -> float:
    """The best place, moved to the top of the greedy gain's parabola; in steps."""
    best, index = -math.inf, 0
    for logit in logits:
        best = max(best, logit)
    while logits[index] < best - TIE:
        index += 1
    middle = min(max(index, 1), len(greedy) - 2)
    bend = 2 * greedy[middle] - greedy[middle - 1] - greedy[middle + 1]
    offset = 0.0
    if bend > 1e-6:
        offset = middle + (greedy[middle + 1] - greedy[middle - 1]) / (2 * bend) - index
    return min(max(index + min(max(offset, -0.5), 0.5), 0.0), len(greedy) - 1.0)


@entry
def _kernel(own: _Memory, job: Pass, weights: Any, biases: Any, begin: int, end: int) -> None:
    paths, places = own.columns.shape[1:]
    for row in range(begin, end):
        size = job.lines[row, 1]
        for i in range(paths):
            for g in range(places):
                own.columns[0, i, g] = turn(job.cosines[row, i] * (size * job.grid[g]))
        for i in range(paths):
            for j in range(paths):
                total = 0j
                for g in range(places):
                    total += own.columns[0, i, g] * own.columns[0, j, g].conjugate()
                own.forms[_AVERAGE, i, j] = total * (1 / places)
        for antenna in range(int(job.lines[row, 0])):
            _look(own, job, row, antenna)
            _pair_up(own, job, row)
            _see_places(own, job, row, antenna)
            _see_paths(own, job, row, antenna)
            _run_layers(own, weights, biases)
            steps = _choose(own.values[_LOGIT], own.values[_GREEDY])
            job.positions[row, antenna] = steps * (size / (places - 1))


def place(
    job: Pass, weights: tuple[Numbers, ...], biases: tuple[Numbers, ...], threads: int
) -> None:
    paths, places = job.cosines.shape[1], len(job.grid)
    pairs, widest = paths * (paths - 1) // 2, max(len(weight) for weight in weights)

    def arguments() -> tuple[Any, ...]:
        memory = _Memory(
            forms=np.empty((5, paths, paths), complex),
            columns=np.empty((2, paths, places), complex),
            work=np.empty((2, paths), complex),
            values=np.empty((8, places)),
            places=np.empty((PLACE_FEATURES + RIPPLES, places)),
            pairs=np.empty((PAIR_FEATURES, pairs)),
            waves=np.empty((pairs, places)),
            context=np.empty((CONTEXT_FEATURES, 1)),
            by_context=np.empty((4, widest, 1)),
            by_pair=np.empty((2, widest, pairs)),
            by_place=np.empty((2, widest, places)),
            bias=np.empty(widest),
        )
        return memory, job, weights, biases

    if len(job.forms) > _FEW:
        share_out(_kernel, arguments, len(job.forms), threads, _FEW)
    else:
        _kernel(*arguments(), 0, len(job.forms))
