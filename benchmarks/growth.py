"""Time and memory of `auto` on other objectives and ensembles, as one size grows tenfold.

Name problems to run only those. Linux with glibc only.
"""

import ctypes
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import torch

import fastorch as ft
from benchmarks.common import header, row

BATCHES = {"usual": 256, "users": 2, "antennas": 8, "paths": 32, "members": 16, "Munich": 80}
"""What grows, and the batch for single antennas. Slower problems take a part of it."""


def channels(change: str, users: int, slower: int = 1) -> tuple[ft.Paths, float]:
    """The paths, and the SNR in dB."""
    batch = -(-BATCHES[change] // slower)
    if change == "Munich":
        return ft.load_paths("examples/munich_28ghz_delays.csv")[torch.arange(batch) % 5], 110
    users *= 10 if change == "users" else 1
    return ft.random_paths(batch, users, 50 if change == "paths" else 5), 10


def line(antennas: int) -> ft.FluidArray:
    return ft.FluidArray(antennas, max(10, antennas), 0.5)


def single(change: str, serves_all: bool = True, **wanted: Any) -> ft.Problem:
    """Four single-antenna users, and six fluid antennas at the base station.

    If the objective `serves_all` users, ten times as many need ten times the antennas too.
    """
    paths, snr_db = channels(change, 4)
    station = line(60 if change == "antennas" or (change == "users" and serves_all) else 6)
    return ft.Problem(paths, ft.FixedArray(1), station, snr_db, **wanted)


def several(change: str, slower: int = 16, **wanted: Any) -> ft.Problem:
    """Two users with four fluid antennas each, and 16 fixed ones at the base station."""
    paths, snr_db = channels(change, 2, slower)
    users = line(40 if change == "antennas" else 4)
    return ft.Problem(paths, users, ft.FixedArray(16), snr_db, **wanted)


def ensemble(change: str, quantile: float | None = None) -> ft.Problem:
    """As `several`, on 16 members: departure errors of 2°, or Munich's subcarriers."""
    problem, members = several(change, 4), 160 if change == "members" else 16
    if change == "Munich":
        known = ft.Ensemble.wideband(problem.paths, subcarriers=members, quantile=quantile)
    else:
        known = ft.Ensemble.uncertain(problem.paths, 2, members, quantile=quantile)
    return problem.replace(paths=known)


PROBLEMS = {
    "zf": partial(single, objective="zf", downlink=True),
    "mmse": partial(single, serves_all=False, objective="mmse", downlink=True),
    "min-rate": partial(single, objective="min-rate"),
    "least-power": partial(single, objective=ft.LeastPower(3)),
    "downlink-capacity": partial(single, serves_all=False, downlink=True),
    "mimo-mmse": partial(several, objective="mmse", downlink=True),
    "mimo-downlink-capacity": partial(several, downlink=True),
    "mean": partial(ensemble),
    "outage": partial(ensemble, quantile=0.05),
}


def _memory(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def measure(problem: ft.Problem) -> tuple[ft.Solution, float, float]:
    """The solution, its CPU milliseconds for each channel, and the most MiB that it added."""
    ctypes.CDLL(None).malloc_trim(0)  # or an earlier solve's memory would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, began = _memory("VmRSS"), time.process_time()
    solution = ft.solve(problem)
    return solution, (time.process_time() - began) / len(problem) * 1e3, _memory("VmHWM") - before


def main() -> None:
    warnings.simplefilter("ignore", ft.FastorchWarning)  # the table counts the unconverged
    header("Problem", "Tenfold", "Batch", "Value", "Unconverged", "CPU ms each", "Ratio", "MiB")
    for name in sys.argv[1:] or PROBLEMS:
        build, usual = PROBLEMS[name], None
        for change in BATCHES:
            if change == "members" and build.func is not ensemble:
                continue
            problem = build(change)
            if change in ("usual", "Munich"):  # loads the kernels, in either precision
                ft.solve(problem[:1])
            solution, each, peak = measure(problem)
            usual = usual or each
            outcome = f"{solution.value.mean():.3f}", int((~solution.converged).sum())
            cost = f"{each:.1f}", f"{each / usual:.1f}", f"{peak:.0f}"
            row(f"`{name}`", change, len(problem), *outcome, *cost)


if __name__ == "__main__":
    main()
