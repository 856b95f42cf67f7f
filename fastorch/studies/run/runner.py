"""Running a study so that it can be stopped at any moment, resumed and grown."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.config.tables import run_folder
from fastorch.errors import check_integer, warn
from fastorch.interrupts import insisting_on_interrupts
from fastorch.io.files import PathLike, claim
from fastorch.solvers.display.jupyter import watched
from fastorch.solvers.display.progress_bars import showing
from fastorch.studies.analysis.outages import warn_of_capacity_rates
from fastorch.studies.output.selection import write_outputs
from fastorch.studies.plan.study import Study
from fastorch.studies.results import Results
from fastorch.studies.resume.manifest import MANIFEST, open_manifest
from fastorch.studies.resume.replay import check_models, replay, to_replay
from fastorch.studies.resume.store import Store
from fastorch.studies.run import cluster
from fastorch.studies.run.outcomes import (
    ERROR,
    HISTORY,
    INFEASIBLE,
    NAMED,
    NOT_RUN,
    UNCONVERGED,
    Outcome,
    first_messages,
    lengthened,
    tally,
)
from fastorch.studies.run.redraw import TASK_FACTORIES
from fastorch.studies.run.tasks import RunTasks, Task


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

    **The keys of a study**

    - `methods`: Names, or tables as below.
    - `draws`, `seed`: Channels at each point (default 100, or all of a file); the seed (default 0).
    - `file`: Channels (docs/channels.md), as paths or port by port, to use in place of random ones,
      relative to the study's file; or a table of `path` and reading options (docs/formats.md).
    - `[setting]`: The problem, as below.
    - `[sweep]`: Values of any setting, or of a method's option. An option goes to each method that
      names it and does not set it; the others are solved once. The first key is the x axis; others
      make panels. `case` lists tables that change several keys, each with a `label`.
    - `baseline`: The label that differences are taken from (default: the first).
    - `keep`: `"rates"`, `"positions"`, `"variables"`, `"slack"`, `"history"` or a list of those:
      save each draw's, too.
    - `name`, `title`: The folder under `runs/` (default: the file's name); the figures' title.
    - `chunk`: Draws saved at a time (default: by method; at most 1,000). Where `auto` is slow, it
      also saves within a chunk, after what its sizes suggest is a minute's work.
    - `device` (default: the CPU): Where methods get their problems, such as `"cuda"`. The draws are
      the same, and a study may resume on another device. A module given in Python is not moved.
      Studies have not been run on a real GPU.

    **The keys of a method**

    - `method`: A method (docs/methods.md), `upper-bound`, `approximation`, or your own:
      `"file.py:function"`, `"module:function"`, or in Python the function; or a network
      (docs/networks.md).
    - `label`, `chunk`: For this method.
    - `draws`: Only the first so many, for a slow method. Compare it by its paired difference.
    - `setting`: Changes to the arrays, power, errors or objective, such as `{ size = 5 }`.
    - Any other: An option of the method, or a bound's `kind`. List a bound once for each kind.

    **The keys of `[setting]`**

    - `users`, `paths`, `rician_k`, `planar`, `delay_spread` (default: 2, 5, none, as the arrays
      need, none): Random channels only.
    - `correlation` (default: none): `"jakes"` or `"clarke"` draws rich scattering at the ports, in
      place of paths. It needs `ports` or `places`.
    - `antennas`, `size`, `min_spacing`, `ports`, `fixed_users` (default: 4, 10, 0, none, false):
      `size = [3, 3]` is a plane.
    - `places`, `bs_places` (default: none): The ports' coordinates, in place of a size and `ports`.
    - `bs_antennas`, `bs_spacing` (default: 64, 0.5): `[8, 8]` is a planar array, or 64 fluid
      antennas; `antennas` too. A plane held still with one count is a line, and warns unless
      `fixed_bs` or `fixed_users` is `"line"`.
    - `bs_size`, `bs_min_spacing`, `bs_ports`, `fixed_bs` (default: none, 0, none, false): `bs_size`
      makes it fluid.
    - `bs_feeds` (default: none): The `feeds` of each fluid array of the base station, for your own
      `channel`.
    - `snr_db` (default: 10).
    - `objective`, `downlink` (default: `"capacity"`, false): An objective's (docs/objectives.md)
      name, a table of its `name` and arguments, `"file.py:function"` or `"file.py:Class"`; in
      Python, anything that `Problem` takes.
    - `weights`, `streams`, `rate` (default: none): For the objectives that take them.
    - `aod_error_deg`, `aoa_error_deg`, `gain_error` (default: 0): Methods get an estimate
      (docs/training.md); they are scored on the truth.
    - `bandwidth`, `subcarriers`, `frequency`, `fading`, `members`, `quantile`, `efficiency`,
      `bs_efficiency` (default: none, 32, none, false, 32, none, none, none): The real channel
      (docs/ensembles.md), on which all methods are scored. Fading is scored on other draws than a
      method sees.
    - `probes`, `pilot_snr_db`, `pilot_paths` (default: none; with either of the first two, 8 and 10
      dB; found): Methods get an estimate from pilots (docs/pilots.md), and are scored on the truth.
      `probes` is a count or a list of places, and 0 tells a method the truth.
    - `aware` (default: Of all but errors and pilots): True also makes the design robust to those,
      with `members` draws. False gives the method one narrowband channel without coupling.
    - `csi` (default: `"perfect"`): What powers, precoders and linear receivers are made from: the
      truth, or with `"estimate"` what the method was told.
    - `pooled` (default: false): One layout for each block of 1,000 channels, scored on each.
    - `origin`, `bs_origin`, `bs_arrays` (default: none): Where an aperture begins, or a list with
      one for each user or array. `bs_arrays` is a count, or a list of tables of `antennas`, `size`,
      `min_spacing`, `ports`, `places`, `efficiency`, `origin` and `feeds`.
    - `channel`, `subject_to` (default: none): Your own (docs/own.md) function or `Channel`
      subclass in place of random paths; a list of constraints. Each is `"file.py:name"`, or in
      Python the object itself.
    - `channel = "none"`: A problem without a channel. `antennas` is then 0 by default, which means
      that it has no users, and `bs_antennas = 0` means that it has no base station.
    - `data` (default: none): A function that draws what those name, as a dict of arrays `[batch,
      ...]`. It gets `batch`, `seed`, and any key or constant that it names.
    - `constants` (default: none): A table of data that are the same for all samples.
      `constants.NAME` may be swept.
    - `variables` (default: none): A table for each, of its `kind` (`"phases"`, `"box"`,
      `"beams"`, `"choice"` or `"subset"`) and that class's arguments. A side of a `shape`, and
      `among`, may name a constant, `"users"`, `"antennas"`, `"bs_antennas"` or `"bs_feeds"`.
    - `minimise`, `quantity`, `unit`, `rates` (default: false, none, none, none): For an objective
      that is a function. `rates` is a function too, as `Maximise` takes it.

    `objective = "fama"` changes three defaults: one antenna, `bs_antennas` = `users`, and a
    downlink. A method with another objective keeps those. A file of channels by port gives the
    ports, the places and the base station's size. All methods at a point see the same table, so a
    method's `setting` cannot change its ports, and a bound needs `kind = "sharp"`. Tables are drawn
    and solved at most 32 MiB at a time, or a block's if `pooled`.

    **The keys of figures and outages**

    - `plot` (default: `"value"`): `"value"`, `"difference"`, `"time"`, `"cdf"`, `"outage"`,
      `"convergence"`, or a list; see `Results.plot`. The last turns on `keep = "history"`.
    - `style` (default: `"default"`): `"column"` is 3.5 inches wide, in an 8-point serif, and leaves
      the title to your caption. Markers and dashes tell its curves apart in grey.
    - `dpi` (default: 150): Of PNG files, and of a plane's image within a PDF.
    - `math` (default: false): Labels and titles hold Matplotlib's mathematics between dollar signs,
      in the LaTeX table too. Otherwise all is text, and escaped.
    - `xlabel` (default: The parameter's name and unit): For an option of your own solver, say.

    - `threshold` (default: none): A number or a list. Nothing is solved again for other thresholds.
    - `threshold_on` (default: `"value"`): `"value"` is the objective's, in its unit. `"rate"` is
      each user's, in bit/s/Hz, and `"sinr_db"` each user's SINR, taken as 2^rate − 1. These two
      turn on `keep = "rates"`, and leave out bounds.

    **What a study that grows solves again**

    - The draws ended inside a chunk, and the method's answers depend on the batch: `random`, `pso`,
      `gradient`, `pilot-predictor`, posterior draws, any `start`, or your function with a `seed`
      argument: That chunk. A function without `seed` is taken to treat each channel alone.
    - The same, in a folder of version 1 with errors, fading, a band or pilots: That chunk.
    - `keep` is new, or `"history"` is new in it: The chunks saved without it.
    - A function given in Python gets a new label: That method.

    Args:
        study: a TOML file, or a dict with the same keys. In a dict a method may be a function, and
            `file` may be a `Paths` or a `PortChannels`.
        out: the study's folder; by default runs/NAME. The same call resumes a study that was
            stopped. More draws, methods or points add to it; a contradiction is refused.
        workers: run on this many local single-thread Dask workers, not in this process.
        scheduler: run on the Dask cluster at this address.
        progress: show a bar on standard error. In Jupyter that is the default.
        changes: keys in place of the study's own, such as `draws=2000` or `style="column"`. The
            axes of a `sweep` join or replace the study's.

    Raises:
        ValueError: before any work, for an unknown key, an impossible setting, a method that does
            not apply, or a folder that holds another study.

    Warns:
        FastorchWarning: if draws failed or did not converge, if a baseline has nothing to hold, or
            if the kept rates are not the objective's own.

    Examples:
        >>> from tempfile import mkdtemp
        >>> study = {"draws": 8, "sweep": {"size": [2, 4]}, "methods": ["fixed", "auto"]}
        >>> results = ft.compare(study | {"setting": {"min_spacing": 0.5}}, mkdtemp())
        >>> results.capacity.shape
        (2, 2, 8)
    """
    if workers is not None:
        check_integer("workers", workers, 1, 1024)
        if scheduler is not None:
            raise ValueError("give workers or scheduler, not both")
    if workers or scheduler:
        cluster.require_dask()
    remedy = "free some, or lower chunk. Finished work is kept, and the same command resumes"
    with insisting_on_interrupts(), limits.explaining_memory(remedy):
        plan = Study(study, **changes)
        plan.warn_of_idle_baselines()
        folder = run_folder(plan.name, out)
        with claim(folder, MANIFEST), ExitStack() as stack:
            manifest, save_manifest = open_manifest(plan, folder)
            store = Store(plan, folder / "chunks", manifest["numbered"])
            save_probes = check_models(plan, store, folder)
            to_verify = to_replay(plan, store)
            run: RunTasks = _run_here
            if (store.missing or to_verify) and (workers or scheduler):
                run = stack.enter_context(cluster.connected(workers, scheduler))
            replay(plan, store, to_verify, run, folder)
            save_manifest()
            save_probes()
            _solve_missing(plan, store, run, progress)
            stack.close()
            provenance = {key: value for key, value in manifest.items() if key != "numbered"}
            if threshold := plan.outputs.threshold:
                provenance["outage"] = {"threshold": threshold.levels, "threshold_on": threshold.on}
            if any(map(any, plan.csi())):
                provenance["csi"] = plan.csi()
            if borrowing := plan.with_capacity_rates():
                provenance["capacity_rates"] = borrowing
            results = _gather(plan, store, provenance)
            TASK_FACTORIES[results] = lambda *chunk: plan.supplied(plan.task(*chunk))
            write_outputs(results, folder, plan.outputs)
    _warn_of_failures(results)
    warn_of_capacity_rates(results)
    return results


def _run_here(tasks: Iterator[tuple[Any, Task]]) -> Iterator[tuple[Any, Outcome]]:
    return ((key, task.run()) for key, task in tasks)


def _solve_missing(plan: Study, store: Store, run: RunTasks, progress: bool) -> None:
    tasks = (((chunk, task.first), task) for chunk in store.missing for task in store.tasks(chunk))
    initial = store.draws - sum(map(store.left, store.missing))
    with showing(progress, store.draws, initial=initial, desc=plan.name, unit="solve") as done:
        for (chunk, first), outcome in run(tasks):
            store.keep(chunk, first, outcome)
            done(len(outcome.status))


def _gather(plan: Study, store: Store, provenance: dict[str, Any]) -> Results:
    """Assemble the stored chunks into the study's results."""
    shape = (len(plan.points), len(plan.methods), plan.draws)
    capacity, status = np.full(shape, np.nan), np.full(shape, NOT_RUN, np.int8)
    seconds, messages = np.zeros(shape[:2]), [list[str]() for _ in plan.methods]
    details: dict[str, Any] = {
        name: np.full(
            (*shape, *_widest(shapes)), np.nan, complex if name in store.complex else float
        )
        for name, shapes in store.shapes.items()
        if name.removeprefix("bs_").partition(".")[0] in plan.outputs.keep
    }
    if HISTORY in plan.outputs.keep:  # it is kept even if no method has one
        details.setdefault(HISTORY, np.full((*shape, 1), np.nan))
    for chunk in plan.chunks():
        (point, method, first, count), outcome = chunk, store.outcome(chunk)
        where = point, method, slice(first, first + count)
        capacity[where], status[where] = outcome.capacity, outcome.status
        seconds[point, method] += outcome.seconds
        messages[method] = first_messages(messages[method] + outcome.messages)
        for name in details.keys() & outcome.details:
            values = outcome.details[name]
            values = lengthened(values, details[name].shape[-1]) if name == HISTORY else values
            _fill(details[name][where], values, "." not in name)
    named: dict[str, Any] = {kind: {} for kind in NAMED}
    for key in sorted(key for key in details if "." in key):
        kind, _, name = key.partition(".")
        named[kind][name] = details.pop(key)
    labels = [study_method.label for study_method in plan.methods]
    quantities, units, signs = map(list, zip(*plan.measures, strict=True))
    return Results(
        title=plan.title,
        parameters=plan.parameters,
        points=[point.values for point in plan.points],
        methods=labels,
        bounds=[study_method.label for study_method in plan.methods if study_method.is_formula],
        baseline=plan.baseline,
        capacity=capacity,
        status=status,
        seconds=seconds,
        messages=sorted(
            f"{label}: {text}"
            for label, texts in zip(labels, messages, strict=True)
            for text in texts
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
    """Copy the values into the start of each axis, so NaN stays past their users and antennas.

    Where other points or methods have planes, a line's second coordinate is 0.
    """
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
