"""What the study machinery costs in time and memory, and what two workers gain. Linux only.

`python -m benchmarks.studies fama` runs only the FAMA study.
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.common import header, in_fresh_process, load_case, row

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
FAMA = """
import time
from fastorch import compare
began = time.perf_counter()
results = compare({study!r}, {folder!r}, draws={draws})
print(time.perf_counter() - began)
for own in zip(*(own[0, 0] for own in results.outage({thresholds}, "sinr_db"))):
    print("{{:.3g}} ({{:.3g}} to {{:.3g}})".format(*own))
"""
THRESHOLDS_DB = [0, 5, 10]


def fama() -> None:
    """Each user's outage with its 95% interval, beside that of published code."""
    study = str(Path(__file__).parent.parent / "train" / "fama_outage.toml")
    header("FAMA", "Draws", "Seconds", "Peak MiB", *(f"Outage at {t} dB" for t in THRESHOLDS_DB))
    for draws in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            values = {"study": study, "draws": draws, "thresholds": THRESHOLDS_DB}
            _, peak, printed = in_fresh_process(FAMA.format(**values, folder=folder))
        seconds, *outages = printed.split("\n")
        row("fastorch", f"{draws:,}", f"{float(seconds):.1f}", f"{peak:.0f}", *outages)
    case = load_case("peers/fama_jakes")
    published = dict(zip(case["threshold_db"], case["peer_outage"], strict=True))
    row(
        "Published code",
        f"{case['draws']:,}",
        "",
        "",
        *(f"{published[t]:.3g}" for t in THRESHOLDS_DB),
    )


def machinery() -> None:
    header("Study", "Draws", "Seconds", "Over the solvers' own", "Peak MiB")
    for name, (draws, points, methods, workers) in RUNS.items():
        with tempfile.TemporaryDirectory() as folder:
            values = {"draws": draws, "points": points, "methods": methods, "workers": workers}
            _, peak, printed = in_fresh_process(PROGRAM.format(**values, folder=folder))
        whole, solving = map(float, printed.split())
        own = ("", "") if workers else (f"{whole / solving - 1:.0%}", f"{peak:.0f}")
        row(name, f"{draws:,}", f"{whole:.1f}", *own)


if __name__ == "__main__":
    if sys.argv[1:] != ["fama"]:
        machinery()
    fama()
