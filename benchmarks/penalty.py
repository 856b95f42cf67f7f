"""Algorithm 3 against simplified IWF-ES, by τ, start and gain distribution."""

import math

import torch

import fastorch as ft
from benchmarks.common import header, row

DRAWS = 200


def problems() -> dict[str, ft.Problem]:
    drawn = ft.random_paths(DRAWS, 1, 5, seed=3)
    gains = {
        "CN(0, 1/L)": drawn.gain,
        "CN(0, 1)": drawn.gain * math.sqrt(5),
        "Equal power": drawn.gain.sgn() / math.sqrt(5),
        "Rician, K = 10": ft.random_paths(DRAWS, 1, 5, seed=3, rician_k=10).gain,
    }
    array, station = ft.FluidArray(4, 10.0), ft.FixedArray(16)
    return {
        name: ft.Problem(ft.Paths(g, drawn.aoa, drawn.aod), array, station)
        for name, g in gains.items()
    }


VARIANTS = {
    "As printed: τ = 2, fixed start": {},
    "τ = 0.1": {"tau": 0.1},
    "τ = 0.5": {"tau": 0.5},
    "τ = 2.9 (natural logarithm)": {"tau": 2 / math.log(2)},
    "τ = 8 (unit diagonal)": {"tau": 8},
    "τ = 50": {"tau": 50},
    "τ = 50, `tolerance=0.1`": {"tau": 50, "tolerance": 0.1},
    "Spread start": {"start": "spread"},
    "Random start": {"start": "random"},
    "Started from simplified IWF-ES": {"start": "simplified-iwf-es"},
    "`intervals=1000`": {"intervals": 1000},
    "τ = 0.1, `tau_growth=1.3`": {"tau": 0.1, "tau_growth": 1.3},
    '`mapping="capacity"`': {"mapping": "capacity"},
    "`refine=True`": {"refine": True},
    "Both of the last two": {"mapping": "capacity", "refine": True},
}


def main() -> None:
    cases = problems()
    rival = {name: ft.solve(p, "simplified-iwf-es").capacity for name, p in cases.items()}

    def line(label: str, values: list[torch.Tensor]) -> None:
        leads = [v - r for v, r in zip(values, rival.values(), strict=True)]
        row(label, *(f"{d.mean():+.2f} ± {1.96 * d.std() / DRAWS**0.5:.2f}" for d in leads))

    header("Lead over simplified IWF-ES", *cases)
    for method in ("fixed", "auto"):
        line(f"`{method}`", [ft.solve(p, method).capacity for p in cases.values()])
    for label, options in VARIANTS.items():
        found = [ft.solve(p, "penalty-mm", backend="torch", **options) for p in cases.values()]
        line(label, [solution.capacity for solution in found])
        if not options:
            line("Its relaxed value", [solution.info["relaxed_value"] for solution in found])


if __name__ == "__main__":
    main()
