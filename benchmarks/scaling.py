"""Time and memory of `auto` as one size grows, and the time for a single channel. Linux only.

With the argument `start-up`, only the time of a new process.
"""

import sys
import tempfile

import numpy as np

from benchmarks.common import header, in_fresh_process, row

PROGRAM = """
import fastorch as ft
from benchmarks.common import seconds
paths = ft.random_paths({batch}, {users}, {paths}, planar={planar})
problem = ft.Problem(paths, ft.FluidArray({antennas}, {size}), ft.FixedArray({station}))
ft.solve(problem[:1])
print(seconds(lambda: ft.solve(problem), 3) if {batch} < 5000 else ft.solve(problem).seconds)
"""
USUAL = {
    "batch": 1024,
    "users": 2,
    "paths": 5,
    "antennas": 4,
    "size": 10,
    "station": 64,
    "planar": False,
}
CHANGES = {
    "`two_users`": {},
    "M = 1,024": {"station": 1024},
    "10,000 channels": {"batch": 10_000},
    "100,000 channels": {"batch": 100_000},
    "U = 20": {"users": 20, "batch": 64},
    "N = 40": {"antennas": 40, "batch": 256},
    "L = 50": {"paths": 50, "batch": 128},
    "Size 100": {"size": 100},
    "3 × 3 planes": {"size": (3, 3), "planar": True},
    "One channel": {"batch": 1},
}
MUNICH = """
import fastorch as ft
from benchmarks.common import seconds
paths = ft.load_paths("examples/munich_28ghz.csv")[list(range(5)) * 64]
problem = ft.Problem(paths, ft.FluidArray(4, 10, 0.5), ft.FixedArray(16), 110)
print(seconds(lambda: ft.solve(problem), 3))
"""


def main() -> None:
    header("Change", "Batch", "ms each", "Ratio", "Peak MiB")
    programs = {
        name: (PROGRAM.format(**USUAL | c), (USUAL | c)["batch"]) for name, c in CHANGES.items()
    }
    usual = None
    for name, (program, batch) in (programs | {"Munich": (MUNICH, 320)}).items():
        _, peak, printed = in_fresh_process(program)
        each = float(printed) / batch
        usual = usual or each
        row(name, f"{batch:,}", f"{each * 1e3:.2f}", f"{each / usual:.2f}", f"{peak:.0f}")

    start_up()


def _command(arguments: list[str]) -> str:
    return f"from fastorch.cli import main\ntry: main({arguments})\nexcept SystemExit: pass"


def start_up(repeats: int = 5) -> None:
    """Medians. The programs take turns, so that other load weighs on all alike."""
    solve = _command(["solve", "--batch", "1"])
    programs = {
        "`import torch, numba`": "import torch, numba",
        "`fastorch --help`": _command(["--help"]),
        "`fastorch solve --batch 1`, from the cache": solve,
    }
    with tempfile.TemporaryDirectory() as cache:
        first = in_fresh_process(solve, NUMBA_CACHE_DIR=cache)[:2]
        runs = [
            [in_fresh_process(code, NUMBA_CACHE_DIR=cache)[:2] for code in programs.values()]
            for _ in range(repeats)
        ]
    medians = np.median(runs, axis=0)
    header("A new process", "Seconds", "Over the import", "Peak MiB")
    names = [*programs, "The same, compiling"]
    for name, (elapsed, peak) in zip(names, [*medians, first], strict=True):
        row(name, f"{elapsed:.2f}", f"{elapsed / medians[0, 0]:.2f}", f"{peak:.0f}")


if __name__ == "__main__":
    start_up() if sys.argv[1:] == ["start-up"] else main()
