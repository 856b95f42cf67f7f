"""Checking that a folder's numbers still come from the current code, by solving draws again.

No fingerprint sees all that the user's code imports, calls or reads.
"""

import itertools
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastorch.errors import warn
from fastorch.io.files import write_bytes
from fastorch.learning.checkpoint import Model
from fastorch.model.probes import SAMPLES, Probe, changes, digest, probe
from fastorch.studies.plan.methods import BLOCK
from fastorch.studies.plan.study import Chunk, Study
from fastorch.studies.resume.series import series_of
from fastorch.studies.resume.store import Store
from fastorch.studies.run.outcomes import ERROR, Outcome
from fastorch.studies.run.tasks import RunTasks, Task

PROBES = "probes.json"
_LIBRARY_PACKAGES = ("builtins", "pathlib", "numpy", "torch", "fastorch")
_FIRST_DRAWS = 4
_TOLERANCE = 1e-5
"""The relative tolerance of a replay. A network in float32 rounds differently in another batch."""
_SEARCHES, _SEARCH_SPREAD = ("auto", "gradient"), 0.02
"""The searches whose values may differ on another processor or release, and by what fraction."""


def holds_user_code(value: Any) -> bool:
    """Whether anything within the value is callable, or is of one of the user's classes."""
    if isinstance(value, Mapping):
        return any(map(holds_user_code, value.values()))
    if isinstance(value, list | tuple):
        return any(map(holds_user_code, value))
    package = type(value).__module__.partition(".")[0]
    if package == "fastorch" and isinstance(value, Model):  # its weights say all about it
        return False
    if callable(value) or package not in _LIBRARY_PACKAGES:
        return True
    return package == "fastorch" and holds_user_code(getattr(value, "__dict__", {}))


def check_models(plan: Study, store: Store, folder: Path) -> Callable[[], None]:
    """Refuse the folder if the user's channel, data or constraints now give other values.

    Returns a function that saves the current values, to be called once the folder is accepted.
    """
    file = folder / PROBES
    try:
        stored = json.loads(file.read_text()) if file.exists() else {}
    except ValueError:
        warn(f"{file} is damaged, so a small edit of your functions would go unnoticed this time")
        stored = {}
    begun = {series_of(plan, *chunks[0][:2]) for chunks in store.begun()}
    found: dict[str, Probe] = {}
    for point, method in itertools.product(range(len(plan.points)), range(len(plan.methods))):
        task = plan.task(point, method, 0, min(SAMPLES, len(plan.paths or range(SAMPLES))))
        if not task.setting.has_user_model:
            continue
        series = series_of(plan, point, method)
        found[series] = now = _probe(plan.supplied(task))
        if series in begun and (changed := changes(stored.get(series, {}), now)):
            raise ValueError(
                f"{folder} holds a run with another {changed[0]}"
                f"{plan.where(plan.points[point])}, which is left as it is: one of your functions, "
                "or something that it reads, has changed. Undo the edit, choose another name or "
                "output folder, or delete that one"
            )
    return lambda: write_bytes(file, json.dumps(stored | found).encode()) if found else None


def _probe(task: Task) -> Probe:
    truth = task.problems().truth
    data = task.drawn.draw_data(BLOCK, 0, len(truth.users))
    # A whole block's data are probed, since a table that they come from may have changed anywhere.
    return {f"datum {name!r}": digest(values) for name, values in data.items()} | probe(truth)


def to_replay(plan: Study, store: Store) -> list[Chunk]:
    """Return one stored chunk of each method at each point where the user's code takes part."""
    found = []
    for chunks in store.begun():
        if holds_user_code([plan.task(*chunks[0]), plan.paths]):
            solved = (chunk for chunk in chunks if (store.outcome(chunk).status != ERROR).any())
            found += [first for first in [next(solved, None)] if first]
    return found


def replay(plan: Study, store: Store, chunks: list[Chunk], run: RunTasks, folder: Path) -> None:
    """Solve the chunks again. Refuse the folder if code has changed, and warn if that is unsure."""

    def head(chunk: Chunk, count: int) -> Task:
        return plan.supplied(plan.task(*chunk[:3], min(count, len(store.outcome(chunk).status))))

    def again(chunk: Chunk, count: int) -> Outcome:
        ((_, outcome),) = run(iter([(chunk, head(chunk, count))]))
        return outcome

    for chunk, few in dict(run((chunk, head(chunk, _FIRST_DRAWS)) for chunk in chunks)).items():
        stored, task = store.outcome(chunk), plan.task(*chunk)
        if _agree(stored, few):
            continue
        # The answers may depend on the batch, so only the whole chunk can prove a change.
        whole = again(chunk, task.count)
        if _agree(stored, whole):
            continue
        # A separable chunk may have been solved in other parts, so the split must not matter.
        others = [few, again(chunk, 1)] if task.separable else [again(chunk, task.count)]
        subject = f"{task.study_method.label!r}{plan.where(plan.points[chunk[0]])}"
        if not all(_agree(whole, other) for other in others if (whole.status != ERROR).any()):
            warn(
                f"{subject} does not repeat its own answers, so an edit of your code would go "
                f"unnoticed in {folder}; let it take a seed, and draw only from that"
            )
        elif task.study_method.method in _SEARCHES and _near(stored, whole):
            warn(
                f"{subject} now gives slightly other values on draws that {folder} holds, whose "
                "old ones are kept; if you have edited your code, choose another output folder"
            )
        else:
            raise ValueError(
                f"{folder} holds a run of other code, which is left as it is: for {subject}, "
                f"{_mismatch(stored, whole, chunk[2])}. Undo the edit, choose another name or "
                "output folder, or delete that one"
            )


def _differing(before: Outcome, now: Outcome) -> np.ndarray:
    """Return the indices of the draws that differ. Stored errors may be transient, so they pass."""
    old = before.capacity[: len(now.status)]
    scale = np.abs(np.nan_to_num(before.capacity)).mean()
    same = np.isclose(now.capacity, old, _TOLERANCE, _TOLERANCE * scale, equal_nan=True)
    return np.flatnonzero(~same & (before.status[: len(old)] != ERROR))


def _agree(before: Outcome, now: Outcome) -> bool:
    compared = (before.status[: len(now.status)] != ERROR).any()
    return bool(compared) and not len(_differing(before, now))


def _near(before: Outcome, now: Outcome) -> bool:
    rows = before.status != ERROR
    old, new = np.nan_to_num(before.capacity[rows]), np.nan_to_num(now.capacity[rows])
    return bool(abs(new - old).sum() <= _SEARCH_SPREAD * abs(old).sum())


def _mismatch(before: Outcome, now: Outcome, first: int) -> str:
    draw = _differing(before, now)[0]
    found = f"gives {now.capacity[draw]:.6g}"
    if now.status[draw] == ERROR:
        found = f"fails ({now.messages[0]})"
    return f"draw {first + draw} gave {before.capacity[draw]:.6g} and now {found}"
