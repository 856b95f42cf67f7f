"""`auto` against the NumPy baseline on `two_users`, from one channel a call to many users or paths.

Each run takes turns with the baseline, so that a drifting clock speed hits both alike.
"""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import fastorch as ft
from benchmarks import reference
from benchmarks.common import case_problem, header, load_case, row

CASE = load_case("two_users")
USUAL = case_problem(CASE)


def drawn(batch: int, users: int = 2, paths: int = 5) -> ft.Problem:
    return USUAL.replace(paths=ft.random_paths(batch, users, paths, seed=1), users=USUAL.users[0])


class Timed(NamedTuple):
    values: np.ndarray
    unconverged: int
    seconds: float
    baselines: float
    """Like `seconds`, the median for a channel."""


def race(work: Callable[[], list[ft.Solution]], repeats: int) -> Timed:
    """The first run warms up, and gives the values."""
    solutions = work()
    values = np.concatenate([np.atleast_1d(solution.value) for solution in solutions])
    own, costs = [], []
    for _ in range(repeats):
        each = reference.run_baseline(CASE)[1]
        began = time.perf_counter()
        work()
        own.append((time.perf_counter() - began) / len(values))
        costs.append(own[-1] / each)
    unconverged = sum(int((~solution.converged).sum()) for solution in solutions)
    return Timed(values, unconverged, float(np.median(own)), float(np.median(costs)))


def line(name: str, work: Callable[[], list[ft.Solution]], repeats: int) -> None:
    capacities, _, seconds, cost = race(work, repeats)
    shown = f"{1 / cost:.1f}× as fast" if cost < 0.4 else f"{cost:.2f} times as long"
    row(name, f"{capacities.mean():.3f}", f"{seconds * 1e3:.3g}", shown)


def main() -> None:
    warnings.simplefilter("ignore", ft.FastorchWarning)
    header("Case", "bit/s/Hz", "ms per channel", "Against the baseline on `two_users`")
    batch, users, paths = drawn(4096), drawn(64, users=20), drawn(128, paths=50)
    singles = [batch[i] for i in range(128)]
    given = [[t.numpy() for t in (p.paths.gain, p.paths.aoa, p.paths.aod)] for p in singles]

    def from_arrays(arrays: list[np.ndarray]) -> ft.Solution:
        return ft.solve(ft.Problem(ft.Paths(*arrays), ft.FluidArray(4, 10), ft.FixedArray(64), 10))

    line("A batch of 4,096", lambda: [ft.solve(batch)], 15)
    line("One channel a call", lambda: [ft.solve(one) for one in singles], 15)
    line("The same, building each problem from NumPy", lambda: [*map(from_arrays, given)], 15)
    line("20 users, a batch of 64", lambda: [ft.solve(users)], 7)
    line("50 paths, a batch of 128", lambda: [ft.solve(paths)], 7)


if __name__ == "__main__":
    main()
