"""One array's step in the search: perturb it, improve it, and keep it if it is better."""

from typing import Any, NamedTuple

from fastorch.kernels.algebra import cholesky, copy_rows, log, set_diagonal, zero
from fastorch.kernels.aperture import HUGE, Aperture
from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity.exchange import exchange
from fastorch.kernels.capacity.interference import put_back, take_out
from fastorch.kernels.capacity.memory import Memory
from fastorch.kernels.capacity.population import copy_leader, leading_lane, perturb
from fastorch.kernels.capacity.uplink import (
    Uplink,
    antennas_of,
    paths_of,
    project_form,
    rank_of,
    rebuild,
    update_beams,
    update_steering,
    water_fill,
)
from fastorch.kernels.lanes import any_lane, conj, constant, maximum, minimum, real, where
from fastorch.kernels.plan import Plan, aperture_of
from fastorch.kernels.runtime import adaptable, routine


class CapacityRound(NamedTuple):
    """The settings of one round of the capacity search, which are a row of `Plan.rounds`."""

    tries: int  # how many times each array is perturbed
    passes: int  # passes of exchange moves after each perturbation
    replaced: int = 0  # how many of the worst layouts are replaced afterwards; at most 8
    contest: bool = False  # see `improve`
    patience: int = 0  # the round is skipped after this many idle rounds; 0 for never
    rough: int = 0  # how many of the first passes stay on the grid
    holds: bool = False  # the first pass keeps the covariance of the layout before the trial


TRIES, PASSES, REPLACED, CONTEST, PATIENCE, ROUGH, HOLDS = range(len(CapacityRound._fields))
_HIGH_SINR = 25.0
"""The SINR that even the weakest antenna must add for equal powers to rank layouts as water-filling
would. At 15 the two rankings begin to differ."""


@routine
def improve(
    link: Uplink, memory: Memory, plan: Plan, array: int, round_index: int, cursor: int
) -> int:
    """Run one array's part of a round, and return the new cursor into `plan.draws`.

    Each lane keeps the better of its old and its new layout, and `value` ends as its capacity. In a
    contest all lanes start from the best lane's layout. Each tries its `lane_layouts` entry for
    this array instead, and the best result is copied to all.
    """
    aperture, is_user = aperture_of(plan, array), array < link.gain.shape[0]
    count, points, rounds = antennas_of(link, array), link.points[array], plan.rounds
    tries, contest, size = rounds[round_index, TRIES], rounds[round_index, CONTEST], 0
    if is_user:
        size = take_out(link, array)
    else:
        station_form(link)
    best = link.value[0]
    for _ in range(max(tries, 1)):
        equal_power = prepare(link, array, aperture, memory.scratch.forms[0])
        before = best = link.value[0]
        if not aperture.candidates:
            break
        for n in range(count):
            memory.kept_points[n] = points[n]
            if contest:
                points[n] = memory.lane_layouts[array, n]
        if is_user:
            copy_rows(memory.kept_weights, link.weights[array], rank_of(link, array), count)
        if tries:
            cursor = perturb(link, memory, plan, array, cursor)
        if tries or contest:
            update_steering(link, array)
        for done in range(rounds[round_index, PASSES]):
            if not equal_power and (
                done or ((tries or contest) and not rounds[round_index, HOLDS])
            ):
                water_fill(link, array)
                reciprocal_form(link, array, memory.scratch.forms[0])
            reach = aperture.reach * (done >= rounds[round_index, ROUGH])
            move_each(link, memory, array, Aperture(*(aperture[:3] + (reach, aperture.candidates))))
        after = evaluate(link, array, equal_power)
        for n in range(count * contest):
            memory.lane_layouts[array, n] = points[n]
        link.value[0] = best = maximum(after, before)
        keep_better(link, memory, array, after > before)
        if contest:
            copy_leader(link, array, leading_lane(link))
        update_steering(link, array)
    if is_user:
        put_back(link, array)
    else:
        rebuild(link)
    link.value[0] = best + rough_log_det(link.noise, size)
    return cursor


@adaptable
def move_each(link: Uplink, memory: Memory, array: int, aperture: Aperture) -> None:
    """Make one exchange move for each antenna of an array. Φ must be in `forms[0]`."""
    exchange(
        link.points[array],
        link.steering[array],
        link.directions[array],
        memory.tables[array],
        memory.places[array],
        aperture,
        memory.scratch,
        antennas_of(link, array),
        paths_of(link, array),
        link.exact,
    )


@routine
def prepare(link: Uplink, array: int, aperture: Aperture, out: Block) -> bool:
    """Evaluate the array, put its Φ in `out`, and return whether equal powers suffice.

    They suffice for the base station, and for a user who is strong in the best of the lanes. They
    are not used for a user on ports, where near ties must be decided correctly.
    """
    count, paths = antennas_of(link, array), paths_of(link, array)
    equal_power = station = array == link.gain.shape[0]
    if station or (count <= paths and aperture.reach > 0):
        smallest = constant(evaluate(link, array, True), HUGE)
        for i in range(rank_of(link, array)):
            smallest = minimum(smallest, real(link.vectors[i, i]))
        equal_power = station or any_lane(smallest * smallest > _HIGH_SINR)
    if equal_power:
        power = _power_per_antenna(link, array)
        for i in range(paths):
            for j in range(paths):
                out[i, j] = link.form[i, j] * power
    else:
        evaluate(link, array, False)
        reciprocal_form(link, array, out)
    return equal_power


@routine
def _power_per_antenna(link: Uplink, array: int) -> float:
    return 1 / antennas_of(link, array) if array < link.gain.shape[0] else 1.0


@routine
def keep_better(link: Uplink, memory: Memory, array: int, improved: Any) -> None:
    """Restore the saved points and weights in the lanes that have not `improved`."""
    points, is_user = link.points[array], array < link.gain.shape[0]
    for n in range(antennas_of(link, array)):
        points[n] = where(improved, points[n], memory.kept_points[n])
        for i in range(rank_of(link, array) if is_user else 0):
            kept = memory.kept_weights[i, n]
            link.weights[array, i, n] = where(improved, link.weights[array, i, n], kept)


@routine
def evaluate(link: Uplink, array: int, equal_power: bool) -> Any:
    """Return the array's contribution to capacity given `form`, in nats, and put it in `value`.

    A user water-fills. With `equal_power` every antenna has the same power instead, which is the
    only choice for a base station.
    """
    rank, power = rank_of(link, array), _power_per_antenna(link, array)
    if equal_power:
        project_form(link, array)
        for i in range(rank):
            for j in range(i + 1):
                link.gram[i, j] = link.gram[i, j] * power + (i == j) * 1.0
        cholesky(link.vectors, link.gram, rank, 1.0)
        link.value[0] = rough_log_det(link.vectors, rank)
        if array < link.gain.shape[0]:
            set_diagonal(link.weights[array], rank, power**0.5)
    else:
        water_fill(link, array)
        link.value[0] = 0
        for i in range(rank):
            link.value[0] += log(1 + link.gains[i] * link.powers[i])
    return link.value[0]


@routine
def rough_log_det(factor: Block, size: int) -> Any:
    """Return `log_det` to 1e-5, which suffices to rank layouts."""
    total = constant(factor[0, 0], 0)
    for i in range(size):
        total += log(real(factor[i, i]))
    return 2 * total


@routine
def reciprocal_form(link: Uplink, array: int, out: Block) -> None:
    """Put a user's Φ = S^H F S in `out`, for the water-filled F on the receiver's side.

    Directions that the user does not reach yet get the weakest mode's power. A layout has only N
    modes, so the objective stays a lower bound on capacity, and it now rewards new directions.
    """
    paths, rank = paths_of(link, array), rank_of(link, array)
    smallest = link.powers[0]
    for i in range(rank):
        smallest = minimum(smallest, link.powers[i])
    for i in range(rank):
        extra = (link.powers[i] - smallest) / link.gains[i]
        for j in range(paths):
            link.beams[i, j] = conj(link.responses[i, j]) * extra
    for i in range(paths):
        for j in range(i + 1):
            total = link.form[i, j] * smallest
            for mode in range(rank):
                total += link.beams[mode, i] * link.responses[mode, j]
            out[j, i], out[i, j] = conj(total), total


@adaptable
def station_form(link: Uplink) -> None:
    """Set `form` to the base station's Φ, with a diagonal block from each user's beams."""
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
