"""Drawing a finished study's problems again, from the seed and the settings in its record."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from fastorch.config.channel_file import read_file
from fastorch.config.read_setting import CODE_KEYS, read_setting
from fastorch.errors import check_choice, check_integer, check_table
from fastorch.estimation.pilots import Pilots
from fastorch.io.store.channels import fingerprint
from fastorch.studies.analysis.findings import Findings
from fastorch.studies.plan.methods import BLOCK, StudyMethod
from fastorch.studies.run.tasks import Task, task_of

TASK_FACTORIES: WeakKeyDictionary[Findings, Callable[[int, int, int, int], Task]] = (
    WeakKeyDictionary()
)
"""For results from this process, the function from a point, method, first draw and count to a task.

It is kept outside the results, so that they still copy and pickle without the user's functions.
"""


def redraw_problem(
    results: Findings, point: int, draws: Any, method: str | None, told: bool, given: dict[str, Any]
) -> Any:
    """Draw a point's problem again, as `Results.problem` describes."""
    check_table("Results.problem", given, ["file", *CODE_KEYS])
    check_integer("point", point, 0, len(results.points) - 1)
    label = results.baseline if method is None else check_choice("method", method, results.methods)
    where = point, results.methods.index(label), *_span(draws, results.capacity.shape[-1])
    task = (
        TASK_FACTORIES[results](*where)
        if results in TASK_FACTORIES
        else _task_from_record(results, *where, given)
    )
    found: Any = task.problems()[told]
    found = found if isinstance(found, Pilots) else found.for_user()
    return found if draws is None or isinstance(draws, slice) else found[0]


def _span(draws: Any, total: int) -> tuple[int, int]:
    """Return the first draw and the number of draws that an index, a slice or None selects."""
    if draws is None:
        return 0, min(total, BLOCK)
    if not isinstance(draws, slice):
        return check_integer("draws", draws, 0, total - 1), 1
    rows = range(total)[draws]
    if not rows or rows.step != 1 or rows[0] // BLOCK != rows[-1] // BLOCK:
        raise ValueError(
            f"draws must be a run within one block of {BLOCK:,} of the study's {total:,}, such as "
            f"slice(0, {min(total, BLOCK)}), not {draws}"
        )
    return rows[0], len(rows)


def _task_from_record(
    results: Findings, point: int, method: int, first: int, count: int, given: dict[str, Any]
) -> Task:
    record = results.provenance["configuration"]
    paths, entry = read_file(given.get("file"), Path()), record["methods"][method]
    digests = (
        [None] if paths is None else [fingerprint(paths, delay=delay) for delay in (False, True)]
    )
    if record["file"] not in digests:
        raise ValueError(
            "the study drew its own channels, so leave file out"
            if record["file"] is None
            else "results hold no channels; give file=, the same that the study ran on"
        )

    def restored(setting: dict[str, Any]) -> dict[str, Any]:
        lost = [key for key in CODE_KEYS if not isinstance(setting.get(key), str | None)]
        if missing := [key for key in lost if key not in given]:
            raise ValueError(f"results hold no code; give {missing[0]}=, as it was at this point")
        return read_setting("the study", setting | {key: given[key] for key in lost}, Path())

    changes = restored(entry["setting"])
    study_method = StudyMethod(entry["label"], "fixed", {}, changes, entry["draws"], entry["chunk"])
    setting = restored(record["setting or sweep"]["points"][point]["setting"])
    task = task_of(setting, study_method, paths, record["seed"], ())
    return replace(task, first=first, count=count).supplied(paths)
