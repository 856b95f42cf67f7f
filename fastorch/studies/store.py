"""A folder's finished work, one file a chunk, and what a study still lacks."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from fastorch.errors import warn
from fastorch.io.archives import read_arrays, restore, write_arrays
from fastorch.studies.outcomes import DETAILS, Outcome
from fastorch.studies.series import series_of
from fastorch.studies.study import Chunk, Study
from fastorch.studies.tasks import Task

_FORMAT, _VERSION = "fastorch-chunk", 2

_Key = tuple[str, int, int]
"""A series, the first draw and the number of draws: a file's name."""


class Store:
    """Chunks that are alike, such as a method's at points that sweep another's option, are one."""

    def __init__(self, plan: Study, folder: Path, numbered: dict[str, str]) -> None:
        self._plan, self._folder = plan, folder
        self._series = [
            [numbered.get(s := series_of(plan, p, m), s) for m in range(len(plan.entrants))]
            for p in range(len(plan.points))
        ]
        self._counts: dict[tuple[str, int], list[int]] = defaultdict(list)
        for file in folder.glob("*.npz"):
            if name := re.fullmatch(r"(\w[\w-]*)-(\d+)-(\d+)", file.stem):
                self._counts[name[1], int(name[2])].append(int(name[3]))
        distinct = {self._key(chunk): chunk for chunk in plan.chunks()}
        self._found = {key: self._recover(chunk) for key, chunk in distinct.items()}
        self.missing = [chunk for chunk in distinct.values() if self.left(chunk)]
        self.draws = sum(count for _, _, count in distinct)

    def left(self, chunk: Chunk) -> int:
        """How many of the chunk's draws are still to solve."""
        found = self._found[self._key(chunk)]
        return chunk[3] - (0 if found is None else len(found.status))

    def task(self, chunk: Chunk) -> Task:
        task, left = self._plan.task(*chunk), self.left(chunk)
        return replace(task, first=task.first + task.count - left, count=left)

    def keep(self, chunk: Chunk, outcome: Outcome) -> None:
        """Save the outcome of `task(chunk)`."""
        key = self._key(chunk)
        begun = self._found[key]
        whole = outcome if begun is None else begun.then(outcome)
        write_arrays(
            self._file(key),
            {"capacity": whole.capacity, "status": whole.status, **whole.details},
            _FORMAT,
            _VERSION,
            seconds=whole.seconds,
            messages=whole.messages,
            detailed=bool(self._plan.outputs.keep),
        )
        self._found[key] = whole

    def outcome(self, chunk: Chunk) -> Outcome:
        found = self._found[self._key(chunk)]
        assert found is not None
        return found

    def _key(self, chunk: Chunk) -> _Key:
        point, method, first, count = chunk
        return self._series[point][method], first, count

    def _file(self, key: _Key) -> Path:
        return self._folder / "{}-{}-{}.npz".format(*key)

    def _recover(self, chunk: Chunk) -> Outcome | None:
        """All or the first of the chunk's draws, as one unbroken run would give them."""
        series, first, count = self._key(chunk)
        stored = self._counts[series, first]
        if not stored:
            return None
        task = self._plan.task(*chunk)
        for size in sorted(stored, key=lambda size: (size < count, abs(size - count))):
            usable = size == count or task.separable
            if usable and (found := self._read((series, first, size), task)):
                return found.head(min(size, count))
        return None

    def _read(self, key: _Key, task: Task) -> Outcome | None:
        """A damaged file is only work to do again, and so is one without the details wanted."""
        file, detailed = self._file(key), task.detailed
        try:
            arrays = read_arrays(file)
            header = restore(file, arrays, {_FORMAT: _VERSION})
            details = {name: arrays[name] for name in DETAILS if detailed and name in arrays}
            found = Outcome(
                arrays["capacity"], arrays["status"], header["seconds"], header["messages"], details
            )
            if found.status.shape != key[2:]:
                raise ValueError("it holds another number of draws")
        except (ValueError, KeyError):
            warn(f"{file} is damaged, and is computed again")
            return None
        own = task.setting
        perturbed = own.errors or own.fading or own.bandwidth is not None or own.sounds
        if header["version"] == 1 and key[2] < task.count and perturbed:
            return None  # its last channels were rounded as an array's end
        return found if header.get("detailed") or not detailed else None
