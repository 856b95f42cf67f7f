"""Running a study so that it can be stopped at any moment, resumed and grown."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.errors import check_integer, warn
from fastorch.interrupts import insisting_on_interrupts
from fastorch.io.config import run_folder
from fastorch.io.files import PathLike, claim
from fastorch.solvers.bars import showing
from fastorch.solvers.jupyter import watched
from fastorch.studies import cluster
from fastorch.studies.manifest import MANIFEST, open_manifest
from fastorch.studies.outcomes import (
    ERROR,
    INFEASIBLE,
    NAMED,
    NOT_RUN,
    UNCONVERGED,
    Outcome,
    first_messages,
    tally,
)
from fastorch.studies.outputs import write_outputs
from fastorch.studies.replay import check_models, replay, to_replay
from fastorch.studies.results import Results
from fastorch.studies.store import Store
from fastorch.studies.study import Study
from fastorch.studies.tasks import Run, Task


@watched
def compare(
    study: PathLike | Mapping[str, Any],
    out: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **changes: Any,
) -> Results:
    """Run a study, and write its tables, figures and logs.

    Args:
        study: a TOML file, or a dict with the same keys. In a dict a method may be a function, and
            `file` may be a `Paths` or a `PortChannels`.
        out: the study's folder; by default runs/NAME. The same call resumes a study that was
            stopped. More draws, methods or points add to it; a contradiction is refused.
        workers: run on this many local single-thread Dask workers, not in this process.
        scheduler: run on the Dask cluster at this address.
        changes: keys in place of the study's own, such as `draws=2000` or `style="column"`. The
            axes of a `sweep` join or replace the study's.
    """
    if workers is not None:
        check_integer("workers", workers, 1, 1024)
        if scheduler is not None:
            raise ValueError("give workers or scheduler, not both")
    if workers or scheduler:
        cluster.require_dask()
    mend = "free some, or lower chunk. Finished work is kept, and the same command resumes"
    with insisting_on_interrupts(), limits.explaining_memory(mend):
        plan = Study(study, **changes)
        folder = run_folder(plan.name, out)
        with claim(folder, MANIFEST), ExitStack() as stack:
            manifest, save_manifest = open_manifest(plan, folder)
            store = Store(plan, folder / "chunks", manifest["numbered"])
            note_models = check_models(plan, store, folder)
            doubted = to_replay(plan, store)
            run: Run = _run_here
            if (store.missing or doubted) and (workers or scheduler):
                run = stack.enter_context(cluster.connected(workers, scheduler))
            replay(plan, store, doubted, run, folder)
            save_manifest()
            note_models()
            _solve_missing(plan, store, run, progress)
            stack.close()
            provenance = {key: value for key, value in manifest.items() if key != "numbered"}
            if threshold := plan.outputs.threshold:
                provenance["outage"] = {"threshold": threshold.levels, "threshold_on": threshold.on}
            if any(map(any, plan.csi())):
                provenance["csi"] = plan.csi()
            results = _gather(plan, store, provenance)
            write_outputs(results, folder, plan.outputs)
    _warn_of_failures(results)
    return results


def _run_here(tasks: Iterator[tuple[Any, Task]]) -> Iterator[tuple[Any, Outcome]]:
    return ((key, task.run()) for key, task in tasks)


def _solve_missing(plan: Study, store: Store, run: Run, progress: bool) -> None:
    tasks = (((chunk, own.first), own) for chunk in store.missing for own in store.tasks(chunk))
    initial = store.draws - sum(map(store.left, store.missing))
    with showing(progress, store.draws, initial=initial, desc=plan.name, unit="solve") as done:
        for (chunk, first), outcome in run(tasks):
            store.keep(chunk, first, outcome)
            done(len(outcome.status))


def _gather(plan: Study, store: Store, provenance: dict[str, Any]) -> Results:
    shape = (len(plan.points), len(plan.entrants), plan.draws)
    capacity, status = np.full(shape, np.nan), np.full(shape, NOT_RUN, np.int8)
    seconds, said = np.zeros(shape[:2]), [list[str]() for _ in plan.entrants]
    details: dict[str, Any] = {
        name: np.full(
            (*shape, *_widest(shapes)), np.nan, complex if name in store.complex else float
        )
        for name, shapes in store.shapes.items()
        if name.removeprefix("bs_").partition(".")[0] in plan.outputs.keep
    }
    for chunk in plan.chunks():
        (point, method, first, count), outcome = chunk, store.outcome(chunk)
        where = point, method, slice(first, first + count)
        capacity[where], status[where] = outcome.capacity, outcome.status
        seconds[point, method] += outcome.seconds
        said[method] = first_messages(said[method] + outcome.messages)
        for name in details.keys() & outcome.details:
            _fill(details[name][where], outcome.details[name], "." not in name)
    named: dict[str, Any] = {kind: {} for kind in NAMED}
    for key in sorted(key for key in details if "." in key):
        kind, _, name = key.partition(".")
        named[kind][name] = details.pop(key)
    labels = [entrant.label for entrant in plan.entrants]
    quantities, units, signs = map(list, zip(*plan.measures, strict=True))
    return Results(
        title=plan.title,
        parameters=plan.parameters,
        points=[point.values for point in plan.points],
        methods=labels,
        bounds=[entrant.label for entrant in plan.entrants if entrant.is_formula],
        baseline=plan.baseline,
        capacity=capacity,
        status=status,
        seconds=seconds,
        messages=sorted(
            f"{label}: {text}" for label, own in zip(labels, said, strict=True) for text in own
        ),
        provenance=provenance,
        quantities=quantities,
        units=units,
        signs=signs,
        **details | named,
    )


def _widest(shapes: set[tuple[int, ...]]) -> list[int]:
    return [max(sizes) for sizes in itertools.zip_longest(*shapes, fillvalue=1)]


def _fill(whole: NDArray[Any], values: NDArray[Any], places: bool) -> None:
    """NaN stays past the values' users and antennas. Beside planes, a line's second coordinate
    is 0."""
    while values.ndim < whole.ndim:
        values = np.stack([values, 0 * values], -1) if places else values[..., None]
    whole[tuple(map(slice, values.shape))] = values


def _warn_of_failures(results: Results) -> None:
    for m, label in enumerate(results.methods):
        counts = tally(results.status[:, m])
        if counts[INFEASIBLE] or counts[ERROR]:
            warn(
                f"{label}: {counts[INFEASIBLE]} answers were infeasible and {counts[ERROR]} raised "
                "an error; its means leave them out"
            )
        if counts[UNCONVERGED]:
            warn(f"{label}: {counts[UNCONVERGED]} answers did not converge; its means include them")
    for message in results.messages:
        warn(message)
