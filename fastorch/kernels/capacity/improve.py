"""One array's turn in the search: disturb it, mend it, and keep it if it is better."""

from typing import Any

from fastorch.kernels.algebra import cholesky, copy_rows, log_det, set_diagonal, zero
from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity.exchange import exchange
from fastorch.kernels.capacity.memory import Memory
from fastorch.kernels.capacity.population import disturb
from fastorch.kernels.capacity.uplink import (
    Uplink,
    antennas_of,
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
from fastorch.kernels.lanes import conj, minimum, where
from fastorch.kernels.plan import Plan, aperture_of
from fastorch.kernels.runtime import routine


@routine
def improve(
    link: Uplink, memory: Memory, plan: Plan, array: int, disturbed: int, passes: int, cursor: int
) -> int:
    aperture, user = aperture_of(plan, array), array < link.gain.shape[0]
    count, paths, rank = antennas_of(link, array), paths_of(link, array), rank_of(link, array)
    points, moves = link.points[array], aperture.candidates > 0
    if user:
        take_out(link, array)
    else:
        station_form(link)
    trial = moves and disturbed > 0
    before = assess(link, array, trial)
    if trial:
        for n in range(count):
            memory.kept_points[n] = points[n]
        if user:
            copy_rows(memory.kept_weights, link.weights[array], rank, count)
        cursor = disturb(link, memory, plan, array, cursor)
        update_steering(link, array)
        assess(link, array, False)
    after = before
    for turn in range(passes if moves else 0):
        reciprocal_form(link, array, memory.scratch.forms[0])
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
        after = assess(link, array, trial and turn == passes - 1)
    if trial:
        restore(link, memory, array, after > before)
    if user:
        put_back(link, array)
    else:
        rebuild(link)
    return cursor


@routine
def restore(link: Uplink, memory: Memory, array: int, improved: Any) -> None:
    """Put back the points and weights kept, in the lanes that have not `improved`."""
    points, user = link.points[array], array < link.gain.shape[0]
    for n in range(antennas_of(link, array)):
        points[n] = where(improved, points[n], memory.kept_points[n])
        for i in range(rank_of(link, array) if user else 0):
            kept = memory.kept_weights[i, n]
            link.weights[array, i, n] = where(improved, link.weights[array, i, n], kept)
    update_steering(link, array)


@routine
def assess(link: Uplink, array: int, wanted: bool) -> Any:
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
def reciprocal_form(link: Uplink, array: int, out: Block) -> None:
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
