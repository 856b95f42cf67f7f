"""The global search: 16 layouts of one channel, improved side by side in the lanes.

In each round every array in turn is disturbed, mended by exchange moves, and kept if it is then
better against the others. Between rounds the best layouts replace the worst, and layouts that
only repeat another start afresh.
"""

import cmath
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.algebra import cholesky, copy_rows, log_det, set_diagonal, zero
from fastorch.kernels.blocks import Block
from fastorch.kernels.exchange import Aperture, Scratch, exchange, is_free, tabulate
from fastorch.kernels.lanes import (
    LANES,
    conj,
    constant,
    imag,
    make_complex,
    maximum,
    minimum,
    nearest,
    real,
    where,
)
from fastorch.kernels.runtime import entry, routine, share_out
from fastorch.kernels.uplink import (
    Batch,
    Uplink,
    allocate,
    antennas_of,
    measure,
    paths_of,
    project_form,
    put_back,
    rank_of,
    rebuild,
    take_out,
    update_beams,
    update_steering,
    water_fill,
)

_RESTART, _BORROW, _SLIDE = 0.2, 0.4, 0.6
"""A die below these draws a new layout, borrows the best lane's, or shifts and mirrors the layout
whole. Above them it scatters half of the antennas."""


class Plan(NamedTuple):
    """What to search. Points are x + jy from each aperture's centre."""

    apertures: NDArray[np.float64]
    """`[arrays, 5]`: the fields of `Aperture`. An array without candidates stands still."""
    places: NDArray[np.complex128]
    """`[arrays, G]`, G a multiple of 16: one of each pair ±p of candidates."""
    pitch: NDArray[np.complex128]
    """`[arrays]`: the distance between ports; 0 without ports."""
    centres: NDArray[np.complex128]
    pool: NDArray[np.complex128]
    """`[S, arrays, N]`: random feasible layouts."""
    draws: NDArray[np.float64]
    """Uniform random numbers. Every channel reads the same, so none depends on its batch."""
    rounds: NDArray[np.int64]
    """`[rounds, 3]`: whether to disturb, passes of exchange moves, and layouts to replace (≤ 8)."""


class _Memory(NamedTuple):
    scratch: Scratch
    tables: Block  # [arrays, G / 16, pairs]
    places: Block  # [arrays, G / 16]
    kept_points: Block  # [N]
    kept_weights: Block  # [R, N]
    dice: Block  # [5]


def search(
    batch: Batch,
    plan: Plan,
    samples: NDArray[np.int64],
    scales: NDArray[np.float64],
    firsts: NDArray[np.complex128],
    found: NDArray[np.complex128],
    exact: bool,
    threads: int,
) -> None:
    """Search the listed `samples`, with their gains times `scales` `[B]`.

    `firsts` `[B, F, arrays, N]` join the random starts. `found` `[B, arrays, N]` gets the winners.
    """

    def worker() -> Callable[[int, int], None]:
        link = allocate(batch, exact)
        number, whole = (np.float64, np.complex128) if exact else (np.float32, np.complex64)
        arrays, most, width = link.steering.shape
        pairs, candidates = max(1, width * (width - 1) // 2), plan.places.shape[1]
        memory = _Memory(
            Scratch(
                forms=Block(whole, (most - 1).bit_length() + 1, width, width),
                pairs=Block(whole, pairs),
                crowd=Block(whole, candidates),
                row=Block(whole, width),
            ),
            tables=Block(whole, arrays, candidates // LANES, pairs),
            places=Block(whole, arrays, candidates // LANES),
            kept_points=Block(whole, most),
            kept_weights=Block(whole, *link.weights.shape[1:]),
            dice=Block(number, 5),
        )
        return lambda begin, end: _search(
            batch, plan, samples[begin:end], scales, firsts, found, link, memory
        )

    share_out(worker, len(samples), threads, 4)


@entry
def _search(
    batch: Batch,
    plan: Plan,
    samples: NDArray[np.int64],
    scales: NDArray[np.float64],
    firsts: NDArray[np.complex128],
    found: NDArray[np.complex128],
    link: Uplink,
    memory: _Memory,
) -> None:
    apertures, places, _, _, pool, _, rounds = plan
    arrays, most = link.points.shape
    ranking = np.empty(LANES, np.int64)
    for array in range(arrays):
        for g in range(places.shape[1]):
            memory.places[array, g >> 4, g & 15] = places[array, g]
    for sample in samples:
        _load(batch, plan, sample, scales[sample], link, memory)
        for lane in range(LANES):
            _set_lane(link, firsts[sample, lane] if lane < firsts.shape[1] else pool[lane], lane)
        rebuild(link)
        measure(link)
        cursor = 0
        for turn in range(len(rounds)):
            for array in range(arrays):
                cursor = _improve(
                    link, memory, plan, array, rounds[turn, 0], rounds[turn, 1], cursor
                )
            measure(link)
            distinct, replaced = _rank(link.value, ranking), rounds[turn, 2]
            if replaced:
                for worst in range(replaced):
                    _copy_lane(link, ranking[worst], ranking[-1 - worst])
                for repeat in range(distinct, LANES - replaced):
                    _set_lane(
                        link, pool[((turn + 1) * LANES + repeat) % len(pool)], ranking[repeat]
                    )
                rebuild(link)
                measure(link)
        for array in range(arrays):
            for n in range(most):
                found[sample, array, n] = link.points[array, n, ranking[0]]


@routine
def _aperture(plan: Plan, array: int) -> Aperture:
    row = plan.apertures[array]
    return Aperture(row[0], row[1], row[2], row[3], int(row[4]))


@routine
def _load(
    batch: Batch, plan: Plan, sample: int, scale: float, link: Uplink, memory: _Memory
) -> None:
    """Put one channel in every lane, with its phases referred to the apertures' centres."""
    receive, directions, antennas = batch
    users, paths, rows = receive.shape[1:]
    arrays = link.points.shape[0]
    like = link.value[0]
    for array in range(arrays):
        aperture, live = _aperture(plan, array), paths if array < users else users * paths
        while array < users and live > 1 and not receive[sample, array, live - 1].any():
            live -= 1  # padding at the end costs nothing
        link.counts[array] = make_complex(constant(like, antennas[array]), live)
        # Along an axis where nothing moves, all antennas stand at 0 and feel no pull.
        moves_x = aperture.half_x > 0 or aperture.candidates == 0
        moves_y = aperture.half_y > 0 or aperture.candidates == 0
        for path in range(paths_of(link, array)):
            way = directions[sample, array, path]
            link.directions[array, path] = make_complex(
                constant(like, way.real * moves_x), way.imag * moves_y
            )
        tabulate(
            memory.tables[array],
            memory.places[array],
            link.directions[array],
            aperture.candidates,
            paths_of(link, array),
        )
    for u in range(users):
        set_rows = link.weights[u]
        for i in range(set_rows.shape[0]):
            for n in range(set_rows.shape[1]):
                set_rows[i, n] = 0
        for path in range(paths):
            cycles = (plan.centres[u] * directions[sample, u, path].conjugate()).real
            if arrays > users:
                cycles -= (
                    plan.centres[users] * directions[sample, users, u * paths + path].conjugate()
                ).real
            shift = cmath.rect(scale, 2 * math.pi * cycles)
            for k in range(rows):
                signature = receive[sample, u, path, k] * shift
                link.receive[u, path, k] = make_complex(
                    constant(like, signature.real), signature.imag
                )
            link.gain[u, path] = link.receive[u, path, 0]


@routine
def _station_form(link: Uplink) -> None:
    """The base station's form: the users' beams, each over their own paths."""
    users, paths = link.gain.shape
    set_diagonal(link.form, users * paths, 0.0)
    for u in range(users):
        update_beams(link, u)
        for i in range(paths_of(link, u)):
            for j in range(paths_of(link, u)):
                total = zero(link.value[0])
                for stream in range(rank_of(link, u)):
                    total += conj(link.beams[stream, i]) * link.beams[stream, j]
                link.form[u * paths + i, u * paths + j] = (
                    total * conj(link.gain[u, i]) * link.gain[u, j]
                )


@routine
def _assess(link: Uplink, array: int, wanted: bool) -> Any:
    """Water-fill a user. If `wanted`, return what the array gains against `form`, in nats."""
    rank = rank_of(link, array)
    if array < link.gain.shape[0]:
        water_fill(link, array)
        set_diagonal(link.gram, rank if wanted else 0, 0.0)
        for i in range(rank):
            link.gram[i, i] = link.gains[i] * link.powers[i]
    elif wanted:
        project_form(link, array)
    if wanted:
        for i in range(rank):
            link.gram[i, i] += 1
        cholesky(link.vectors, link.gram, rank, 1.0)
        log_det(link.value, link.vectors, rank)
    return link.value[0]


@routine
def _reciprocal_form(link: Uplink, array: int, out: Block) -> None:
    """Φ = S^H F S, for the water-filled F on the receiver's side.

    Directions that the user does not reach yet get the weakest mode's power. A layout has only N
    modes, so the objective stays a lower bound on capacity, and it now rewards new directions.
    """
    paths, rank = paths_of(link, array), rank_of(link, array)
    if array == link.gain.shape[0]:
        copy_rows(out, link.form, paths, paths)
        return
    least = link.powers[0]
    for i in range(rank):
        least = minimum(least, link.powers[i])
    for i in range(rank):
        extra = (link.powers[i] - least) / link.gains[i]
        for j in range(paths):
            link.beams[i, j] = conj(link.responses[i, j]) * extra
    for i in range(paths):
        for j in range(i + 1):
            total = link.form[i, j] * least
            for mode in range(rank):
                total += link.beams[mode, i] * link.responses[mode, j]
            out[j, i], out[i, j] = conj(total), total


@routine
def _improve(
    link: Uplink, memory: _Memory, plan: Plan, array: int, disturb: int, passes: int, cursor: int
) -> int:
    aperture, user = _aperture(plan, array), array < link.gain.shape[0]
    count, paths, rank = antennas_of(link, array), paths_of(link, array), rank_of(link, array)
    points, moves = link.points[array], aperture.candidates > 0
    if user:
        take_out(link, array)
    else:
        _station_form(link)
    trial = moves and disturb > 0
    before = _assess(link, array, trial)
    if trial:
        for n in range(count):
            memory.kept_points[n] = points[n]
        if user:
            copy_rows(memory.kept_weights, link.weights[array], rank, count)
        cursor = _disturb(link, memory, plan, array, cursor)
        update_steering(link, array)
        _assess(link, array, False)
    after = before
    for turn in range(passes if moves else 0):
        _reciprocal_form(link, array, memory.scratch.forms[0])
        exchange(
            points,
            link.steering[array],
            link.directions[array],
            memory.tables[array],
            memory.places[array],
            aperture,
            memory.scratch,
            count,
            paths,
            link.exact,
        )
        after = _assess(link, array, trial and turn == passes - 1)
    if trial:
        for n in range(count):
            points[n] = where(after > before, points[n], memory.kept_points[n])
            for i in range(rank if user else 0):
                kept = memory.kept_weights[i, n]
                link.weights[array, i, n] = where(after > before, link.weights[array, i, n], kept)
        update_steering(link, array)
    if user:
        put_back(link, array)
    else:
        rebuild(link)
    return cursor


@routine
def _roll(dice: Block, draws: NDArray[np.float64], cursor: int) -> int:
    for die in range(dice.shape[0]):
        for lane in range(LANES):
            dice[die, lane] = draws[cursor + lane]
        cursor = (cursor + LANES) % len(draws)
    return cursor


@routine
def _slide(low: Any, high: Any, half: float, pitch: float, share: Any) -> Any:
    """A shift that keeps [low, high] within ±half, `share` of the way along its range."""
    shift = -half - low + share * (2 * half - high + low)
    return nearest(shift / pitch) * pitch if pitch > 0 else shift


@routine
def _disturb(link: Uplink, memory: _Memory, plan: Plan, array: int, cursor: int) -> int:
    """Change each lane's layout in one of four ways, all of which keep it feasible."""
    aperture, count = _aperture(plan, array), antennas_of(link, array)
    points, kept, dice, pool = link.points[array], memory.kept_points, memory.dice, plan.pool
    cursor = _roll(dice, plan.draws, cursor)
    leader = 0
    for lane in range(LANES):
        leader = lane if link.value[0, lane] > link.value[0, leader] else leader
    for lane in range(LANES):
        kind, fresh = dice[0, lane], pool[int(dice[1, lane] * (len(pool) - 0.5)), array]
        source = leader if kind < _BORROW else lane
        turn = int(dice[2, lane] * (count - 1e-3))  # so that antennas move in another order
        for n in range(count):
            other = n + turn - count * (n + turn >= count)
            points[n, lane] = fresh[other] if kind < _RESTART else kept[other, source]
    low = high = points[0]
    for n in range(count):
        x, y = real(points[n]), imag(points[n])
        low = make_complex(minimum(real(low), x), minimum(imag(low), y))
        high = make_complex(maximum(real(high), x), maximum(imag(high), y))
    pitch = plan.pitch[array]
    shift = make_complex(
        _slide(real(low), real(high), aperture.half_x, pitch.real, dice[3]),
        _slide(imag(low), imag(high), aperture.half_y, pitch.imag, dice[4]),
    )
    slides, kicks = (dice[0] > _BORROW) & (dice[0] < _SLIDE), dice[0] > _SLIDE
    for n in range(count):
        moved = points[n] + shift
        points[n] = where(slides, where(dice[1] < 0.5, moved, -moved), points[n])
    row = memory.scratch.row
    for n in range(count // 2, count):  # the last to move, so that the others adapt to them
        for lane in range(LANES):
            draw = plan.draws[cursor + lane] * aperture.candidates
            place = memory.places[array, int(draw) >> 4, int(draw) & 15]
            row[0, lane] = place if draw - int(draw) < 0.5 else -place
        cursor = (cursor + LANES) % len(plan.draws)
        points[n] = where(
            kicks & is_free(points, row[0], n, count, aperture.gap), row[0], points[n]
        )
    return cursor


@routine
def _rank(values: Block, ranking: NDArray[np.int64]) -> int:
    """Lanes from best to worst, then those that repeat another. Returns how many are distinct."""
    for lane in range(LANES):
        place = lane
        while place > 0 and values[0, ranking[place - 1]] < values[0, lane]:
            ranking[place] = ranking[place - 1]
            place -= 1
        ranking[place] = lane
    place = 1
    for _ in range(LANES - 1):
        lane, above = ranking[place], values[0, ranking[place - 1]]
        if above - values[0, lane] < 2e-5 * above:
            for later in range(place, LANES - 1):
                ranking[later] = ranking[later + 1]
            ranking[LANES - 1] = lane
        else:
            place += 1
    return place


@routine
def _set_lane(link: Uplink, layout: NDArray[np.complex128], lane: int) -> None:
    for array in range(layout.shape[0]):
        for n in range(layout.shape[1]):
            link.points[array, n, lane] = layout[array, n]


@routine
def _copy_lane(link: Uplink, source: int, target: int) -> None:
    for array in range(link.points.shape[0]):
        for n in range(antennas_of(link, array)):
            link.points[array, n, target] = link.points[array, n, source]
            for i in range(rank_of(link, array) if array < link.gain.shape[0] else 0):
                link.weights[array, i, n, target] = link.weights[array, i, n, source]
