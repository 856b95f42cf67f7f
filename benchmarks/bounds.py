"""How far each bound lies above the best known value, and what the sharp one costs."""

import time

import numpy as np

import fastorch as ft
from benchmarks.common import (
    CASES,
    case_problem,
    header,
    in_fresh_process,
    load_case,
    munich_problem,
    objective_problem,
    real_problem,
    row,
)

MUNICH_BEST = np.array([43.49, 38.47, 53.14, 31.13, 40.65])
MEMORY = """
import fastorch as ft
from benchmarks.common import case_problem, load_case
ft.upper_bound(case_problem(load_case("two_users"), {}), "sharp")
"""


def timed_gap(problem: ft.Problem, best: np.ndarray, kind: str) -> tuple[str, str]:
    began = time.perf_counter()
    gaps = ft.upper_bound(problem, kind).numpy() - best
    if gaps.min() < -0.005:  # the best values of Munich have two decimals
        raise AssertionError(f"the {kind} bound is {-gaps.min()} below a value that was reached")
    return f"{gaps.mean():.2f}", f"{(time.perf_counter() - began) / len(gaps) * 1e3:.0f}"


def main() -> None:
    header("Set", "`paper`", "`tight`", "`sharp`", "Its ms per channel")
    sets = [(f"`{n}`", case_problem(load_case(n)), load_case(n)["best"]) for n in CASES]
    for name, problem, best in [*sets, ("Munich", munich_problem(), MUNICH_BEST)]:
        loose = [timed_gap(problem, best, kind)[0] for kind in ("paper", "tight")]
        row(name, *loose, *timed_gap(problem, best, "sharp"))

    header("Problem", "`sharp`", "ms per channel")
    planar = ft.random_paths(32, 2, 5, seed=0, planar=True)
    station = objective_problem("uplink_mmse")[0].replace(objective="capacity")
    others = {
        "Two users on 3 × 3 planes, M = 16": ft.Problem(
            planar, ft.FluidArray(4, (3, 3), 0.5), ft.FixedArray(16)
        ),
        "`uplink_mmse`'s fluid base station, for capacity": station,
        "`downlink_zf`'s, for capacity": objective_problem("downlink_zf")[0].replace(
            objective="capacity"
        ),
        **{f"`{n}`": objective_problem(n)[0] for n in ("uplink_mmse", "downlink_zf")},
        "`wideband`": real_problem("ensembles/wideband")[0],
    }
    for name, problem in others.items():
        row(name, *timed_gap(problem, ft.solve(problem).value.numpy(), "sharp"))
    peaks = {count: in_fresh_process(MEMORY.format(count))[1] for count in (128, 1280)}
    print("\nPeak MiB on `two_users`:", ", ".join(f"{p:.0f} for {n}" for n, p in peaks.items()))


if __name__ == "__main__":
    main()
