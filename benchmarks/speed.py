"""Share and speed of `auto` on every case set, beside the NumPy baseline in the same run."""

from functools import partial

import numpy as np

import fastorch as ft
from benchmarks import reference
from benchmarks.common import CASES, case_problem, header, load_case, row, seconds

BATCH = 1024
EFFORTS = ("fast", "balanced", "thorough")


def main() -> None:
    header("Set", "Baseline", *EFFORTS)
    for name in CASES:
        case = load_case(name)
        runs = [reference.run_baseline(case) for _ in range(3)]
        baseline = float(np.median([each for _, each in runs]))
        cells = [f"{reference.share(runs[0][0], case):.1%}, {baseline * 1e3:.1f} ms"]
        for effort in EFFORTS:
            share = reference.share(
                ft.solve(case_problem(case), effort=effort).capacity.numpy(), case
            )
            work = partial(ft.solve, case_problem(case, BATCH), effort=effort)
            each = seconds(work, 1 if effort == "thorough" else 5) / BATCH
            cells.append(f"{share:.2%}, {each * 1e3:.3f} ms, {baseline / each:.1f}×")
        row(f"`{name}`", *cells)


if __name__ == "__main__":
    main()
