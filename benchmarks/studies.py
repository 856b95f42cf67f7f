"""What the study machinery costs in time and memory, and what two workers gain. Linux only."""

import tempfile

from benchmarks.common import header, in_fresh_process, row

PROGRAM = """
import time, warnings
warnings.simplefilter("ignore")  # the paper's setting has no spacing
from fastorch import FixedArray, FluidArray, Problem, compare, random_paths, solve
solve(Problem(random_paths(1), FluidArray(4, 10), FixedArray(64)))  # loads the kernels
study = {{"draws": {draws}, "sweep": {{"snr_db": {points}}}, "methods": {methods}}}
began = time.perf_counter()
results = compare(study, {folder!r}, workers={workers})
print(time.perf_counter() - began, results.seconds.sum())
"""
FIVE = [-10, 0, 10, 20, 30]
RUNS = {
    "Three methods, one point": (10_000, [10], ["fixed", "simplified-iwf-es", "auto"], None),
    "Three methods, five points": (10_000, FIVE, ["fixed", "simplified-iwf-es", "auto"], None),
    "`fixed` and `auto`, one point": (10_000, [10], ["fixed", "auto"], None),
    "The same": (100_000, [10], ["fixed", "auto"], None),
    "`auto`, five points, one worker": (40_000, FIVE, ["auto"], 1),
    "The same, two workers": (40_000, FIVE, ["auto"], 2),
}


def main() -> None:
    header("Study", "Draws", "Seconds", "Over the solvers' own", "Peak MiB")
    for name, (draws, points, methods, workers) in RUNS.items():
        with tempfile.TemporaryDirectory() as folder:
            values = {"draws": draws, "points": points, "methods": methods, "workers": workers}
            _, peak, printed = in_fresh_process(PROGRAM.format(**values, folder=folder))
        whole, solving = map(float, printed.split())
        own = ("", "") if workers else (f"{whole / solving - 1:.0%}", f"{peak:.0f}")
        row(name, f"{draws:,}", f"{whole:.1f}", *own)


if __name__ == "__main__":
    main()
