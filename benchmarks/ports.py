"""How often `auto` finds the brute-force optimum of small port problems."""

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


if __name__ == "__main__":
    main()
