"""Channels by port: share, speed, bounds and growth, and FAMA beside a plain script. Linux only."""

from functools import partial

import numpy as np

import fastorch as ft
from benchmarks import reference, tables_reference
from benchmarks.common import TABLE_CASES, header, in_fresh_process, row, seconds, table_problem

BATCH, REPEATS, SEEDS = 256, 7, 8
DRAWS, PART = 20_000, 2000
GROWTH = """
import numpy as np, fastorch as ft
from benchmarks.common import seconds, table_problem
problem, _ = table_problem({name!r})
def denser(array):
    if isinstance(array, ft.FixedArray):
        return array
    places = np.array(array.places)
    size, count = np.ptp(places, axis=0), len(places) * {factor}
    ports = (round(count ** 0.5),) * 2 if array.planar else count
    return ft.FluidArray(array.antennas, size, array.min_spacing, ports)
arrays = denser(problem.users[0]), denser(problem.base_station)
channels = ft.rich_scattering({batch}, len(problem.users), *arrays)
problem = problem.replace(paths=channels, users=arrays[0], base_station=arrays[1])
print(seconds(lambda: ft.solve(problem), 3) / {batch}, max(channels.shape[-2:]))
"""


def quality() -> None:
    header("Set", "Swaps", "`fast`", "`balanced`", "Its worst seed", "Speed", "Sharp gap")
    for name in TABLE_CASES:
        problem, case = table_problem(name)
        arrays = len(problem.users), problem.users, problem.base_station
        kind = "clarke" if "clarke" in name else "jakes"
        fresh, ratios = problem.replace(paths=ft.rich_scattering(BATCH, *arrays, kind)), []
        for _ in range(REPEATS):  # in turns, so that a drifting clock speed hits both alike
            swapped, each = tables_reference.run_baseline(case)
            ratios.append(each * BATCH / ft.solve(fresh).seconds)
        fast = ft.solve(problem, effort="fast").value.numpy()
        found = [ft.solve(problem, seed=seed).value.numpy() for seed in range(SEEDS)]
        shares = [reference.share(own, case) for own in (swapped, fast, *found)]
        cells = [f"{share:.1%}" for share in (*shares[1:3], min(shares[2:]))]
        gap = (ft.upper_bound(problem, "sharp").numpy() - case["best"]).mean()
        speed = f"{np.median(ratios):.1f}×"
        row(f"`{name}`", f"{shares[0]:.1%}, {each * 1e3:.1f} ms", *cells, speed, f"{gap:.2f}")


def growth() -> None:
    header("Set", "Ports", "ms each", "Ratio", "Peak MiB")
    for name in TABLE_CASES:
        times = []
        for factor in (1, 10) if name == "both_ends" else (1, 10, 100):
            _, peak, printed = in_fresh_process(GROWTH.format(name=name, factor=factor, batch=32))
            each, ports = map(float, printed.split())
            times.append(each)
            row(
                f"`{name}`",
                f"{ports:,.0f}",
                f"{each * 1e3:.2f}",
                f"{each / times[0]:.1f}",
                f"{peak:.0f}",
            )


def fama() -> None:
    arrays = ft.FluidArray(1, 8, ports=120), ft.FixedArray(3)

    def ours(part: int) -> None:
        for seed in range(DRAWS // part):
            channels = ft.rich_scattering(part, 3, *arrays, seed=seed)
            ft.solve(ft.Problem(channels, *arrays, 60, objective="fama", downlink=True))

    script = partial(tables_reference.fama_script, DRAWS, 3, 120, 8, 1e6)
    header("Draws a call", "µs a draw", "The script's", "Ratio")
    for part in (PART, DRAWS):
        times = [(seconds(partial(ours, part), 1), seconds(script, 1)) for _ in range(REPEATS)]
        own, theirs = np.median(times, 0) / DRAWS * 1e6
        row(f"{part:,}", f"{own:.1f}", f"{theirs:.1f}", f"{theirs / own:.2f}×")


if __name__ == "__main__":
    quality()
    growth()
    fama()
