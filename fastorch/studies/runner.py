"""Running a study so that it can be stopped at any moment, and resumed."""

import json
import platform
from collections.abc import Generator, Mapping
from contextlib import closing
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from fastorch import __version__
from fastorch.errors import check_integer, warn
from fastorch.io.archives import read_arrays, restore, write_arrays
from fastorch.io.config import require_same, run_folder
from fastorch.io.files import PathLike, claim, write_bytes
from fastorch.io.text import read_text
from fastorch.studies import cluster
from fastorch.studies.figures import write_figures, write_scalars
from fastorch.studies.results import Results, save_results
from fastorch.studies.study import Study
from fastorch.studies.tasks import ERROR, INFEASIBLE, NOT_RUN, UNCONVERGED, Outcome

MANIFEST = "study.json"
_CHUNK_FORMAT, _VERSION = "fastorch-chunk", 1
_LIBRARIES = ("torch", "numpy", "scipy", "numba", "cvxpy", "cvxpylayers", "scs")

Chunk = tuple[int, int, int, int]


def compare(
    study: PathLike | Mapping[str, Any],
    out: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Results:
    """Run a study, and write its tables, figures and logs.

    Args:
        study: a TOML file, or a dict with the same keys. In a dict a method may be a function, and
            `file` may be a `Paths`.
        out: the study's folder; by default runs/NAME. The same call resumes a study that was
            stopped. A folder that holds another configuration's results is refused.
        workers: run on this many local single-thread Dask workers, not in this process.
        scheduler: run on the Dask cluster at this address.
    """
    if workers is not None:
        check_integer("workers", workers, 1, 1024)
        if scheduler is not None:
            raise ValueError("give workers or scheduler, not both")
    if workers or scheduler:
        cluster.require_dask()
    plan = Study(study)
    folder = run_folder(plan.name, out)
    with claim(folder, MANIFEST):
        collector = _Collector(plan, folder / "chunks", _open_manifest(plan, folder))
        missing = [chunk for chunk in plan.chunks() if not collector.recover(chunk)]
        total = len(plan.points) * sum(entrant.draws for entrant in plan.entrants)
        done = total - sum(chunk[3] for chunk in missing)
        with (
            tqdm(
                total=total,
                initial=done,
                desc=plan.name,
                unit="solve",
                smoothing=0,
                disable=not progress,
            ) as bar,
            closing(_outcomes(plan, missing, workers, scheduler)) as outcomes,
        ):
            for chunk, outcome in outcomes:
                collector.keep(chunk, outcome)
                bar.update(chunk[3])
        results = collector.results
        results.messages.sort()
        save_results(results, folder)
        write_figures(results, folder, plan.plot == "difference")
        write_scalars(results, folder)
    _warn_of_failures(results)
    return results


def _outcomes(
    plan: Study, chunks: list[Chunk], workers: int | None, scheduler: str | None
) -> Generator[tuple[Chunk, Outcome], None, None]:
    tasks = ((chunk, plan.task(*chunk)) for chunk in chunks)
    if chunks and (workers or scheduler):
        yield from cluster.run_on_cluster(tasks, workers, scheduler)
    else:
        yield from ((chunk, task.run()) for chunk, task in tasks)


def _open_manifest(plan: Study, folder: Path) -> dict[str, Any]:
    """Record the configuration and versions, or check them against those that began the study."""
    file, record = folder / MANIFEST, plan.record()
    versions = {"fastorch": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    if not file.exists():
        manifest = {
            "format": "fastorch-study",
            "version": _VERSION,
            "configuration": record,
            "versions": versions,
        }
        write_bytes(file, json.dumps(manifest, indent=1).encode())
    try:
        stored = json.loads(read_text(file))
        configuration, began_with, newer = (
            stored["configuration"],
            stored["versions"],
            stored["version"] > _VERSION,
        )
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{file} is damaged, so the study cannot resume; use another folder"
        ) from error
    if newer:
        raise ValueError(f"{file} is from a later release; upgrade fastorch")
    require_same(folder, configuration, record)
    if began_with != versions:
        warn(f"{folder} was begun with other library versions, which {MANIFEST} lists")
    return stored


class _Collector:
    """Gathers outcomes into `results`, with a file for each chunk."""

    def __init__(self, plan: Study, folder: Path, provenance: dict[str, Any]) -> None:
        shape = (len(plan.points), len(plan.entrants), plan.draws)
        self._folder = folder
        self.results = Results(
            title=plan.title,
            parameters=plan.parameters,
            points=[point.values for point in plan.points],
            methods=[entrant.label for entrant in plan.entrants],
            bounds=[entrant.label for entrant in plan.entrants if entrant.is_formula],
            baseline=plan.baseline,
            capacity=np.full(shape, np.nan),
            status=np.full(shape, NOT_RUN, np.int8),
            seconds=np.zeros(shape[:2]),
            messages=[],
            provenance=provenance,
            quantities=[quantity for quantity, _ in plan.measures],
            units=[unit for _, unit in plan.measures],
        )

    def _file(self, chunk: Chunk) -> Path:
        return self._folder / "{}-{}-{}-{}.npz".format(*chunk)

    def _enter(self, chunk: Chunk, outcome: Outcome) -> None:
        results, (point, method, first, count) = self.results, chunk
        results.capacity[point, method, first : first + count] = outcome.capacity
        results.status[point, method, first : first + count] = outcome.status
        results.seconds[point, method] += outcome.seconds
        lead = f"{results.methods[method]}: "
        for message in outcome.messages:
            own = [known for known in results.messages if known.startswith(lead)]
            if len(own) < 3 and lead + message not in own:
                results.messages.append(lead + message)

    def keep(self, chunk: Chunk, outcome: Outcome) -> None:
        arrays: dict[str, Any] = {"capacity": outcome.capacity, "status": outcome.status}
        write_arrays(
            self._file(chunk),
            arrays,
            _CHUNK_FORMAT,
            _VERSION,
            seconds=outcome.seconds,
            messages=outcome.messages,
        )
        self._enter(chunk, outcome)

    def recover(self, chunk: Chunk) -> bool:
        """Whether the chunk was done before. A damaged file is only work to do again."""
        file = self._file(chunk)
        if not file.exists():
            return False
        try:
            arrays = read_arrays(file)
            header = restore(file, arrays, {_CHUNK_FORMAT: _VERSION})
        except ValueError:
            warn(f"{file} is damaged, and is computed again")
            return False
        self._enter(
            chunk,
            Outcome(arrays["capacity"], arrays["status"], header["seconds"], header["messages"]),
        )
        return True


def _warn_of_failures(results: Results) -> None:
    for m, label in enumerate(results.methods):
        counts = np.bincount(results.status[:, m].ravel(), minlength=NOT_RUN)
        if counts[INFEASIBLE] or counts[ERROR]:
            warn(
                f"{label}: {counts[INFEASIBLE]} answers were infeasible and {counts[ERROR]} raised "
                "an error; its means leave them out"
            )
        if counts[UNCONVERGED]:
            warn(f"{label}: {counts[UNCONVERGED]} answers did not converge; its means include them")
    for message in results.messages:
        warn(message)
