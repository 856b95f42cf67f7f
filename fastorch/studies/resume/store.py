"""A folder's finished work, with one file per chunk, and what a study still lacks."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from fastorch import limits
from fastorch.errors import warn
from fastorch.io.store.archives import read_arrays, restore, write_arrays
from fastorch.studies.plan.study import Chunk, Study
from fastorch.studies.resume.series import series_of
from fastorch.studies.run.outcomes import DETAILS, ERROR, HISTORY, NAMED, Outcome
from fastorch.studies.run.tasks import Task

_FORMAT, _VERSION = "fastorch-chunk", 2

_Key = tuple[str, int, int]
"""A series, the first draw and the number of draws: a file's name."""


class Store:
    """A study's chunks on the disk.

    Identical chunks, such as a method's at points that sweep another's option, are stored once.
    Outcomes stay on the disk, and are read when they are asked for.
    """

    def __init__(self, plan: Study, folder: Path, numbered: dict[str, str]) -> None:
        self._plan, self._folder = plan, folder
        self._series = [
            [numbered.get(s := series_of(plan, p, m), s) for m in range(len(plan.methods))]
            for p in range(len(plan.points))
        ]
        stored: dict[tuple[str, int], list[int]] = defaultdict(list)
        for file in folder.glob("*.npz"):
            if name := re.fullmatch(r"(\w[\w-]*)-(\d+)-(\d+)", file.stem):
                stored[name[1], int(name[2])].append(int(name[3]))
        self._sizes: dict[_Key, int] = {}
        """For each chunk that is begun, the number of draws in the file that serves it."""
        self.shapes: dict[str, set[tuple[int, ...]]] = defaultdict(set)
        """The shapes that each detail has for one draw, in the outcomes so far."""
        self.complex: set[str] = set()
        """The details that are complex anywhere."""
        self._early: dict[tuple[_Key, int], Outcome] = {}
        self._begun: dict[str, list[Chunk]] = defaultdict(list)
        distinct = {self._key(chunk): chunk for chunk in plan.chunks()}
        for key, chunk in distinct.items():
            if key[:2] in stored:
                self._recover(chunk, stored[key[:2]])
        self.missing = [chunk for chunk in distinct.values() if self.left(chunk)]
        self.draws = sum(count for _, _, count in distinct)

    def left(self, chunk: Chunk) -> int:
        """Return how many of the chunk's draws are still to solve."""
        return max(chunk[3] - self._sizes.get(self._key(chunk), 0), 0)

    def begun(self) -> list[list[Chunk]]:
        """Return, for each series with work in the folder, the chunks that hold that work."""
        return list(self._begun.values())

    def tasks(self, chunk: Chunk) -> Iterator[Task]:
        """Yield tasks for the chunk's missing draws, split where an uninterrupted run splits."""
        task = self._plan.task(*chunk)
        begin = task.count - self.left(chunk)
        while begin < task.count:
            end = min(begin - begin % task.piece + task.piece, task.count)
            yield self._plan.supplied(replace(task, first=task.first + begin, count=end - begin))
            begin = end

    def keep(self, chunk: Chunk, first: int, outcome: Outcome) -> None:
        """Save the outcome of the task, from `tasks(chunk)`, that begins at the draw `first`.

        A file holds a chunk's first draws, so a piece that comes early waits for those before it.
        """
        key = self._key(chunk)
        self._early[key, first] = outcome
        while ready := self._early.pop((key, key[1] + self._sizes.get(key, 0)), None):
            before = self._sizes.get(key)
            self._save(key, self.outcome(chunk).then(ready) if before else ready)
            if before:
                self._file((*key[:2], before)).unlink(missing_ok=True)

    def _save(self, key: _Key, whole: Outcome) -> None:
        write_arrays(
            self._file((*key[:2], len(whole.status))),
            {"capacity": whole.capacity, "status": whole.status, **whole.details},
            _FORMAT,
            _VERSION,
            seconds=whole.seconds,
            messages=whole.messages,
            detailed=bool(self._plan.outputs.keep),
            with_history=HISTORY in self._plan.outputs.keep,
        )
        self._register(key, whole)

    def outcome(self, chunk: Chunk) -> Outcome:
        """Read the outcome of those of the chunk's draws that are solved."""
        series, first, count = key = self._key(chunk)
        size = self._sizes[key]
        return self._read((series, first, size))[0].head(min(size, count))

    def _register(self, key: _Key, outcome: Outcome) -> None:
        self._sizes[key] = len(outcome.status)
        for name, values in outcome.details.items():
            self.shapes[name].add(values.shape[1:])
            self.complex |= {name} if values.dtype.kind == "c" else set()

    def _key(self, chunk: Chunk) -> _Key:
        point, method, first, count = chunk
        return self._series[point][method], first, count

    def _file(self, key: _Key) -> Path:
        return self._folder / "{}-{}-{}.npz".format(*key)

    def _recover(self, chunk: Chunk, sizes: list[int]) -> None:
        """Find a file with all or the first of the chunk's draws, as one run would give them."""
        series, first, count = key = self._key(chunk)
        task = self._plan.task(*chunk)
        for size in sorted(sizes, key=lambda size: (size < count, abs(size - count))):
            usable = size == count or task.separable
            if usable and (found := self._checked((series, first, size), task)):
                self._register(key, found)
                self._begun[series].append(chunk)
                return

    def _checked(self, key: _Key, task: Task) -> Outcome | None:
        """Read a file, or return None to redo its work, as when it is damaged or lacks details."""
        try:
            found, header = self._read(key)
        except (ValueError, KeyError):
            warn(f"{self._file(key)} is damaged, and is computed again")
            return None
        if (found.status == ERROR).any() and limits.NO_MEMORY.search("".join(found.messages)):
            return None  # earlier releases stored a lack of memory as a failed draw
        setting = task.setting
        perturbed = (
            setting.errors or setting.fading or setting.bandwidth is not None or setting.uses_pilots
        )
        if header["version"] == 1 and key[2] < task.count and perturbed:
            return None  # its last channels were rounded differently from a whole chunk's
        if task.with_history and not header.get("with_history"):
            return None
        return found if header.get("detailed") or not task.detailed else None

    def _read(self, key: _Key) -> tuple[Outcome, dict[str, Any]]:
        """Return the outcome in a file, and the file's header."""
        file, keep = self._file(key), self._plan.outputs.keep
        arrays = read_arrays(file)
        header = restore(file, arrays, {_FORMAT: _VERSION})
        if arrays["status"].shape != key[2:]:
            raise ValueError(f"{file} holds another number of draws")
        kinds = (*DETAILS, *NAMED, *{HISTORY}.intersection(keep)) if keep else ()
        details = {name: array for name, array in arrays.items() if name.partition(".")[0] in kinds}
        summary = header["seconds"], header["messages"]
        return Outcome(arrays["capacity"], arrays["status"], *summary, details), header
