"""One array's turn in the search: disturb it, mend it, and keep it if it is better."""

from typing import Any, NamedTuple

from fastorch.kernels.algebra import cholesky, copy_rows, log, set_diagonal, zero
from fastorch.kernels.aperture import BARRED, Aperture
from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity.exchange import exchange
from fastorch.kernels.capacity.interference import put_back, take_out
from fastorch.kernels.capacity.memory import Memory
from fastorch.kernels.capacity.population import disturb, follow, leading_lane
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


class Round(NamedTuple):
    """A row of `Plan.rounds`."""

    tries: int  # how often each array is disturbed
    passes: int  # of exchange moves, that mend it
    replaced: int = 0  # the worst layouts that give way afterwards; at most 8
    contest: bool = False
    patience: int = 0  # after so many idle rounds it is left out; 0 for never
    rough: int = 0  # so many of the passes come first and keep to the grid


TRIES, PASSES, REPLACED, CONTEST, PATIENCE, ROUGH = range(len(Round._fields))
_STRONG = 25.0
"""If even the weakest antenna adds this SINR, equal powers rank layouts as water-filling would.
At 15 they begin not to."""


@routine
def improve(link: Uplink, memory: Memory, plan: Plan, array: int, turn: int, cursor: int) -> int:
    """Each lane keeps the better of its old and its new layout. `value` ends as their capacity.

    In a contest all lanes hold the leader's layout. They try their `rivals` against it instead, and
    the best one leads.
    """
    aperture, user = aperture_of(plan, array), array < link.gain.shape[0]
    count, points, rounds = antennas_of(link, array), link.points[array], plan.rounds
    tries, contest, size = rounds[turn, TRIES], rounds[turn, CONTEST], 0
    if user:
        size = take_out(link, array)
    else:
        station_form(link)
    best = link.value[0]
    for _ in range(max(tries, 1)):
        even = prepare(link, array, aperture, memory.scratch.forms[0])
        before = best = link.value[0]
        if not aperture.candidates:
            break
        for n in range(count):
            memory.kept_points[n] = points[n]
            if contest:
                points[n] = memory.rivals[array, n]
        if user:
            copy_rows(memory.kept_weights, link.weights[array], rank_of(link, array), count)
        if tries:
            cursor = disturb(link, memory, plan, array, cursor)
        if tries or contest:
            update_steering(link, array)
        for done in range(rounds[turn, PASSES]):
            if not even and (done or tries or contest):
                water_fill(link, array)
                reciprocal_form(link, array, memory.scratch.forms[0])
            reach = aperture.reach * (done >= rounds[turn, ROUGH])
            move_each(link, memory, array, Aperture(*(aperture[:3] + (reach, aperture.candidates))))
        after = assess(link, array, even)
        for n in range(count * contest):
            memory.rivals[array, n] = points[n]
        link.value[0] = best = maximum(after, before)
        keep_better(link, memory, array, after > before)
        if contest:
            follow(link, array, leading_lane(link))
        update_steering(link, array)
    if user:
        put_back(link, array)
    else:
        rebuild(link)
    link.value[0] = best + rough_log_det(link.noise, size)
    return cursor


@adaptable
def move_each(link: Uplink, memory: Memory, array: int, aperture: Aperture) -> None:
    """One exchange move for each antenna. Φ is first in `forms`."""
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
    """`assess` the array, and put its Φ in `out`. Returns whether equal powers will do, as they
    will for a user who is strong in the best of the lanes; but not on ports, where near ties must
    come out right.
    """
    count, paths = antennas_of(link, array), paths_of(link, array)
    even = station = array == link.gain.shape[0]
    if station or (count <= paths and aperture.reach > 0):
        least = constant(assess(link, array, True), BARRED)
        for i in range(rank_of(link, array)):
            least = minimum(least, real(link.vectors[i, i]))
        even = station or any_lane(least * least > _STRONG)
    if even:
        power = _even_power(link, array)
        for i in range(paths):
            for j in range(paths):
                out[i, j] = link.form[i, j] * power
    else:
        assess(link, array, False)
        reciprocal_form(link, array, out)
    return even


@routine
def _even_power(link: Uplink, array: int) -> float:
    return 1 / antennas_of(link, array) if array < link.gain.shape[0] else 1.0


@routine
def keep_better(link: Uplink, memory: Memory, array: int, improved: Any) -> None:
    """Put back the points and weights kept, in the lanes that have not `improved`."""
    points, user = link.points[array], array < link.gain.shape[0]
    for n in range(antennas_of(link, array)):
        points[n] = where(improved, points[n], memory.kept_points[n])
        for i in range(rank_of(link, array) if user else 0):
            kept = memory.kept_weights[i, n]
            link.weights[array, i, n] = where(improved, link.weights[array, i, n], kept)


@routine
def assess(link: Uplink, array: int, even: bool) -> Any:
    """What the array gains against `form`, in nats; also left in `value`.

    A user water-fills, or if `even` gives each antenna the same power, as a base station must.
    """
    rank, power = rank_of(link, array), _even_power(link, array)
    if even:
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
    """As `log_det`, to the 1e-5 that suffices to rank layouts."""
    total = constant(factor[0, 0], 0)
    for i in range(size):
        total += log(real(factor[i, i]))
    return 2 * total


@routine
def reciprocal_form(link: Uplink, array: int, out: Block) -> None:
    """A user's Φ = S^H F S, for the water-filled F on the receiver's side.

    Directions that the user does not reach yet get the weakest mode's power. A layout has only N
    modes, so the objective stays a lower bound on capacity, and it now rewards new directions.
    """
    paths, rank = paths_of(link, array), rank_of(link, array)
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


@adaptable
def station_form(link: Uplink) -> None:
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
