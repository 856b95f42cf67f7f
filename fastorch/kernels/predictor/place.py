"""Compute each grid position's features, run the network on them, and choose a position."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastorch.kernels.predictor.forms import (
    Numbers,
    add_antenna,
    layer,
    moments,
    phasor,
    product,
    score_places,
    solve_in_place,
)
from fastorch.kernels.runtime import entry, run_in_spans, uncounted

PLACE_FEATURES, PAIR_FEATURES, CONTEXT_FEATURES = 12, 7, 10
"""The number of features of a grid position, of a pair of paths, and of the context."""
RIPPLES, SHARPNESS, PARTNERS = 4, 6.0, 32
"""The number of learned sums over pairs of paths, the logits per unit of score, and the number of
best positions tried as a second antenna. Trained models depend on all three."""
TIE = 1e-7
"""The difference below which scores count as equal. The first then wins, so rounding breaks no tie.
"""
_MIN_SPAN = 8
"""The largest number of channels that one thread places faster than several would."""
_CURRENT, _WITHOUT_NEXT, _SPREAD_OUT, _AVERAGE, _SYSTEM = range(5)
"""The indices of `_PredictorMemory.forms`."""
_GAIN, _GAIN_WITHOUT_NEXT, _PAIRED, _AHEAD, _SCORE, _FREE, _GREEDY, _LOGIT = range(8)
"""The rows of `_PredictorMemory.values`."""


class Pass(NamedTuple):
    """The inputs of one pass, which places the antennas of one user in each of B channels."""

    forms: Numbers  # [B, L, L]
    cosines: Numbers  # [B, L]
    lines: Numbers  # [B, 3]: antennas, size and minimum spacing
    positions: Numbers  # [B, N], changed in place
    grid: Numbers  # [G], from 0 to 1
    number: int  # of the pass, from 0


class _PredictorMemory(NamedTuple):
    forms: Numbers  # [5, L, L]
    columns: Numbers  # [2, L, G]: the grid's steering vectors e, and T e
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
def _compute_gains(memory: _PredictorMemory, job: Pass, row: int, antenna: int) -> None:
    """Compute three gains for each grid position, in nats.

    They are the gain now, without the next antenna, and with the antennas still to be placed spread
    over the line.
    """
    forms, cosines, count = memory.forms, job.cosines[row], int(job.lines[row, 0])
    paths, remaining = len(cosines), count - 1 - antenna
    for i in range(paths):
        for j in range(paths):
            forms[_WITHOUT_NEXT, i, j] = job.forms[row, i, j]
    for n in range(count if job.number else antenna):
        if n != antenna and n != antenna + 1:
            add_antenna(forms[_WITHOUT_NEXT], cosines, job.positions[row, n], memory.work)
    product(forms[_SYSTEM], forms[_WITHOUT_NEXT], forms[_AVERAGE])
    for i in range(paths):
        for j in range(paths):
            forms[_CURRENT, i, j] = forms[_SPREAD_OUT, i, j] = forms[_WITHOUT_NEXT, i, j]
            forms[_SYSTEM, i, j] *= min(remaining, 1) if job.number else remaining
        forms[_SYSTEM, i, i] += 1
    if job.number and remaining:
        add_antenna(forms[_CURRENT], cosines, job.positions[row, antenna + 1], memory.work)
    solve_in_place(forms[_SYSTEM], forms[_SPREAD_OUT])
    for form, value in (
        (_CURRENT, _GAIN),
        (_SPREAD_OUT, _AHEAD),
        (_WITHOUT_NEXT, _GAIN_WITHOUT_NEXT),
    ):
        score_places(memory.values[_SCORE], forms[form], memory.columns[0], memory.columns[1])
        for g in range(len(job.grid)):
            memory.values[value, g] = math.log1p(memory.values[_SCORE, g])


@uncounted
def _compute_paired_gains(memory: _PredictorMemory, job: Pass, row: int) -> None:
    """Compute each position's gain together with the best second one, after `_compute_gains`."""
    values, (_, paths, places) = memory.values, memory.columns.shape
    for g in range(places):
        values[_PAIRED, g] = 0
    for other in range(places):
        score, rank = values[_SCORE, other], 0
        for g in range(places):
            rank += (values[_SCORE, g] > score) | ((values[_SCORE, g] == score) & (g < other))
        for g in range(places if rank < PARTNERS else 0):
            cross = 0j
            for i in range(paths):
                cross += memory.columns[0, i, g].conjugate() * memory.columns[1, i, other]
            if abs(job.grid[g] - job.grid[other]) * job.lines[row, 1] >= job.lines[row, 2] - 1e-3:
                shared = cross.real * cross.real + cross.imag * cross.imag
                values[_PAIRED, g] = max(
                    values[_PAIRED, g], score - shared / (1 + values[_SCORE, g])
                )
    for g in range(places):
        values[_PAIRED, g] = values[_GAIN_WITHOUT_NEXT, g] + math.log1p(values[_PAIRED, g])


@uncounted
def _place_features(memory: _PredictorMemory, job: Pass, row: int, antenna: int) -> None:
    """Fill in the features of each grid position, and the last two of the context."""
    values, out, places = memory.values, memory.places, len(job.grid)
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
        for feature, value in ((2, _GAIN_WITHOUT_NEXT), (3, _PAIRED), (5, _AHEAD)):
            out[feature, g] = max(values[value, g] / spread, -8.0) / 2
        out[4, g] = math.exp(16 * values[_PAIRED, g] / min(max(mean, 1e-20), 1.0))
        out[6, g] = values[_AHEAD, g] / ahead / 2
    memory.context[8, 0], memory.context[9, 0] = (
        min(mean, 12.0) / 4,
        max(math.log(spread), -8.0) / 2,
    )


@uncounted
def _pair_features(memory: _PredictorMemory, job: Pass, row: int, antenna: int) -> None:
    """Fill in the features and sinusoids of each pair of paths, and the rest of the context."""
    form, cosines, out, context = (
        memory.forms[_CURRENT],
        job.cosines[row],
        memory.pairs,
        memory.context,
    )
    count, size, gap = job.lines[row, 0], job.lines[row, 1], job.lines[row, 2]
    trace, form_trace, square, pair = 1e-30, 1e-30, 0.0, 0
    for i in range(len(cosines)):
        trace, form_trace = (
            trace + max(form[i, i].real, 0.0),
            form_trace + job.forms[row, i, i].real,
        )
        for j in range(len(cosines)):
            square += abs(job.forms[row, i, j]) ** 2
    for i in range(len(cosines)):
        for j in range(i + 1, len(cosines)):
            one, two = max(form[i, i].real, 0.0) / trace, max(form[j, j].real, 0.0) / trace
            weight, apart = form[i, j] * (1 / trace), abs(cosines[i] - cosines[j])
            out[0, pair], out[1, pair] = 4 * abs(weight), abs(weight) / math.sqrt(one * two + 1e-12)
            out[2, pair], out[3, pair] = 2 * max(one, two), 4 * min(one, two)
            out[4, pair], out[5, pair] = apart, math.exp(-apart * size)
            out[6, pair] = (2 - cosines[i] ** 2 - cosines[j] ** 2) / 2
            for g in range(len(job.grid)):
                wave = memory.columns[0, i, g].conjugate() * memory.columns[0, j, g]
                memory.waves[pair, g] = 4 * (weight * wave).real
            pair += 1
    remaining = count - 1 - antenna
    context[0, 0], context[1, 0], context[2, 0] = count / 4, remaining / 4, remaining == 0
    context[3, 0], context[4, 0], context[5, 0] = size / 10, 2 * gap, job.number
    context[6, 0] = min(max(math.log(form_trace), -8.0), 12.0) / 4
    context[7, 0] = math.sqrt(square / (form_trace * form_trace))


@uncounted
def _run_layers(memory: _PredictorMemory, weights: Any, biases: Any) -> None:
    """Compute the logits. `weights` and `biases` are in the order of `Predictor`'s layers.

    A layer without a bias has zeros in `biases`.
    """
    width, linear, context = len(biases[2]), -math.inf, memory.by_context
    for first, output in ((0, 0), (7, 2)):
        layer(context[output], weights[first], memory.context, biases[first], 0.0)
        layer(context[output + 1], weights[first + 1], context[output], biases[first + 1], linear)
    for i in range(width):
        memory.bias[i], memory.bias[width + i] = (
            biases[2][i] + context[1, i, 0],
            context[1, width + i, 0],
        )
    layer(memory.by_pair[0], weights[2], memory.pairs, memory.bias, 0.0)
    layer(memory.by_pair[1], weights[3], memory.by_pair[0], biases[3], linear)
    product(memory.places[PLACE_FEATURES:], memory.by_pair[1][:RIPPLES], memory.waves)
    layer(memory.by_place[0], weights[4], memory.places, memory.bias[width:], 0.0)
    layer(memory.by_place[1], weights[5], memory.by_place[0], biases[5], 0.0)
    for g in range(memory.places.shape[1]):
        total = memory.values[_GREEDY, g]
        for i in range(width):
            total += (
                memory.by_place[1, i, g] * weights[6][0, i] * (1 + context[1, 2 * width + i, 0])
            )
        for i in range(PLACE_FEATURES):
            total += memory.places[i, g] * context[3, i, 0]
        memory.values[_LOGIT, g] = SHARPNESS * total if memory.values[_FREE, g] else -1e9


@uncounted
def _choose(logits: Numbers, greedy: Numbers) -> float:
    """Return the best position in grid steps, refined by a parabola through the greedy gain."""
    best, index = -math.inf, 0
    for logit in logits:
        best = max(best, logit)
    while logits[index] < best - TIE:
        index += 1
    middle = min(max(index, 1), len(greedy) - 2)
    curvature = 2 * greedy[middle] - greedy[middle - 1] - greedy[middle + 1]
    offset = 0.0
    if curvature > 1e-6:
        offset = middle + (greedy[middle + 1] - greedy[middle - 1]) / (2 * curvature) - index
    return min(max(index + min(max(offset, -0.5), 0.5), 0.0), len(greedy) - 1.0)


@entry
def _kernel(
    memory: _PredictorMemory, job: Pass, weights: Any, biases: Any, begin: int, end: int
) -> None:
    paths, places = memory.columns.shape[1:]
    for row in range(begin, end):
        size = job.lines[row, 1]
        for i in range(paths):
            for g in range(places):
                memory.columns[0, i, g] = phasor(job.cosines[row, i] * (size * job.grid[g]))
        for i in range(paths):
            for j in range(paths):
                total = 0j
                for g in range(places):
                    total += memory.columns[0, i, g] * memory.columns[0, j, g].conjugate()
                memory.forms[_AVERAGE, i, j] = total * (1 / places)
        for antenna in range(int(job.lines[row, 0])):
            _compute_gains(memory, job, row, antenna)
            _compute_paired_gains(memory, job, row)
            _place_features(memory, job, row, antenna)
            _pair_features(memory, job, row, antenna)
            _run_layers(memory, weights, biases)
            steps = _choose(memory.values[_LOGIT], memory.values[_GREEDY])
            job.positions[row, antenna] = steps * (size / (places - 1))


def place(
    job: Pass, weights: tuple[Numbers, ...], biases: tuple[Numbers, ...], threads: int
) -> None:
    """Place each antenna in turn with the network, and write the result to `job.positions`."""
    paths, places = job.cosines.shape[1], len(job.grid)
    pairs, widest = paths * (paths - 1) // 2, max(len(weight) for weight in weights)

    def arguments() -> tuple[Any, ...]:
        memory = _PredictorMemory(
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

    if len(job.forms) > _MIN_SPAN:
        run_in_spans(_kernel, arguments, len(job.forms), threads, _MIN_SPAN)
    else:
        _kernel(*arguments(), 0, len(job.forms))
