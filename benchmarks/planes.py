"""Both ends on planes: the gains of Ma, Zhu and Zhang, and `auto` against a particle swarm."""

import warnings
from functools import partial

import fastorch as ft
from benchmarks.common import header, row, seconds

# Antennas, L, SNR, side, and the published gain.
SETTINGS = [(4, 5, 25, 3, 0.294), (4, 6, 15, 3, 0.303), (6, 5, 5, 4, 0.236)]
DRAWS, RACE_DRAWS = 2000, 128


def efforts() -> None:
    """Ten paths make this the hardest geometry for the default effort."""
    array = ft.FluidArray(4, (3, 3), 0.5)
    problem = ft.Problem(ft.random_paths(256, 1, 10, 1, planar=True), array, array, 15)
    usual, best = (ft.solve(problem, effort=effort) for effort in ("balanced", "thorough"))
    gap = best.capacity - usual.capacity
    header("4×4, L = 10, 15 dB, side 3: `balanced` below `thorough`", "ms each", "`thorough`'s")
    times = (f"{solution.seconds / len(problem) * 1e3:.1f}" for solution in (usual, best))
    row(f"{gap.mean():.3f} ± {1.96 * gap.std() / len(gap) ** 0.5:.3f} bit", *times)


def main() -> None:
    warnings.simplefilter("ignore", ft.ConvergenceWarning)  # the swarm is stopped by its budget
    header("Setting", "Published", "`auto`", "ms each", "`pso`", "Its time", "`auto` ahead by")
    for antennas, paths, snr_db, side, published in SETTINGS:
        array = ft.FluidArray(antennas, (side, side), 0.5)
        problem = ft.Problem(
            ft.random_paths(DRAWS, 1, paths, 1, rician_k=1, planar=True), array, array, snr_db
        )
        fixed, found = (ft.solve(problem, method).capacity for method in ("fixed", "auto"))
        ratio = found.mean() / fixed.mean()
        margin = 1.96 * (found - ratio * fixed).std() / fixed.mean() / DRAWS**0.5

        part = problem[:RACE_DRAWS]
        own = seconds(partial(ft.solve, part))
        swarm = partial(ft.solve, part, "pso", patience=10**6)
        iterations = 100
        while (rival := swarm(max_iterations=iterations)).seconds < 10 * own:
            iterations *= 2
        lead = found[:RACE_DRAWS] - rival.capacity
        row(
            f"{antennas}×{antennas}, L = {paths}, {snr_db} dB, side {side}",
            f"{published:.1%}",
            f"{ratio - 1:.1%} ± {100 * margin:.1f}",
            f"{own / RACE_DRAWS * 1e3:.1f}",
            f"{rival.capacity.mean() / fixed[:RACE_DRAWS].mean() - 1:.1%}",
            f"{rival.seconds / own:.0f}×",
            f"{lead.mean():.2f} ± {1.96 * lead.std() / RACE_DRAWS**0.5:.2f} bit",
        )


if __name__ == "__main__":
    main()
    efforts()
