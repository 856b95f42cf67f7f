"""How often `auto` finds the brute-force optimum of small port problems."""

import numpy as np

import fastorch as ft
from benchmarks.common import header, row

DRAWS = 1000
CASES = [
    (1, ft.FluidArray(4, 5.0, ports=16), ft.FixedArray(16), 10),
    (1, ft.FluidArray(4, 5.0, ports=16), ft.FixedArray(16), -10),
    (2, ft.FluidArray(2, 3.0, ports=9), ft.FixedArray(4), 10),
    (2, ft.FluidArray(3, 3.0, 0.5, ports=10), ft.FixedArray(8), 10),
    (3, ft.FluidArray(1, 5.0, ports=12), ft.FixedArray(2), 10),
    (2, ft.FluidArray(2, (1.5, 1.0), 0.6, ports=(4, 3)), ft.FixedArray(4), 0),
    (1, ft.FluidArray(2, 3.0, ports=8), ft.FluidArray(3, 3.0, ports=8), 10),
    (2, ft.FluidArray(1, 2.0, ports=6), ft.FluidArray(2, 3.0, ports=8), 10),
]


def describe(array: ft.FluidArray | ft.FixedArray) -> str:
    if isinstance(array, ft.FixedArray):
        return f"{array.antennas} fixed"
    return f"{array.antennas} on {array.ports} ports" + ", spaced" * (array.min_spacing > 0)


def main() -> None:
    header("U", "User", "Base station", "SNR (dB)", "Matches")
    for users, array, station, snr_db in CASES:
        problem = ft.Problem(
            ft.random_paths(DRAWS, users, 5, 9, planar=True), array, station, snr_db
        )
        gap = ft.solve(problem, "exhaustive").capacity - ft.solve(problem).capacity
        row(
            users, describe(array), describe(station), snr_db, f"{(gap < 1e-6).double().mean():.1%}"
        )
    print(f"\nOne antenna and 8 on 96 ports, either way round: {missed()} of {2 * DRAWS} missed.")


def missed() -> int:
    """Against dynamic programming in plain NumPy."""
    array, lone = ft.FluidArray(8, 10.0, 0.5, ports=96), ft.FixedArray(1)
    every, stride, count = ft.FixedArray(positions=np.linspace(0, 10, 96)), 5, 0
    for ends, probe in (((lone, array), (lone, every)), ((array, lone), (every, lone))):
        paths = ft.random_paths(DRAWS, 1, 10, 9)
        total = energy = ft.channel(ft.Problem(paths, *probe)).abs().square().flatten(1).numpy()
        for _ in range(array.antennas - 1):
            before = np.maximum.accumulate(total, 1)[:, :-stride]
            total = energy + np.pad(before, ((0, 0), (stride, 0)), constant_values=-np.inf)
        found = ft.solve(ft.Problem(paths, *ends)).capacity.numpy()
        count += (abs(found - np.log2(1 + 10 * total.max(1))) > 1e-9).sum()
    return count


if __name__ == "__main__":
    main()
