"""Share and speed of `auto` on every case set, beside the NumPy baseline in the same run."""

import numpy as np

import fastorch as ft
from benchmarks import reference
from benchmarks.common import CASES, case_problem, header, load_case, row

BATCH = 1024
REPEATS = {"fast": 21, "balanced": 11, "thorough": 3}


def main() -> None:
    header("Set", "Baseline", *(f"`{effort}`" for effort in REPEATS))
    for name in CASES:
        case, cells, baselines = load_case(name), [], []
        own, fresh = case_problem(case), case_problem(case, BATCH)
        for effort, repeats in REPEATS.items():
            share = reference.share(ft.solve(own, effort=effort).capacity.numpy(), case)
            ratios = []
            for _ in range(repeats):  # in turns, so that a drifting clock speed hits both alike
                values, each = reference.run_baseline(case)
                ratios.append(each * BATCH / ft.solve(fresh, effort=effort).seconds)
                baselines.append(each)
            cells.append(f"{share:.1%}, {np.median(ratios):.1f}×")
        baseline = f"{reference.share(values, case):.1%}, {np.median(baselines) * 1e3:.1f} ms"
        row(f"`{name}`", baseline, *cells)


if __name__ == "__main__":
    main()
