"""Train the start and the penalty of Algorithm 2 through its convex step.

One step maps starting positions to matrices Ĵ. Each user then picks a place with a probability that
grows with e(w)^H Ĵ e(w), a soft form of the paper's mapping. We maximise the expected capacity.
"""

import math

import torch

import fastorch as ft


def main() -> tuple[float, float]:
    paths = ft.random_paths(batch=3, users=2, paths=3, seed=0)
    problem = ft.Problem(paths, ft.FluidArray(1, size=2), ft.FixedArray(4), snr_db=0)
    grid = torch.linspace(0, 2, 21, dtype=torch.float64)
    steering = torch.exp(2j * math.pi * paths.aod.cos()[..., None] * grid)  # [B, U, L, G]
    every_pair = torch.cartesian_prod(grid, grid).reshape(21, 21, 1, 2, 1)
    capacities = ft.capacity(problem, every_pair)  # [G, G, B]

    start = ft.FeasiblePositions(problem)
    log_tau = torch.nn.Parameter(torch.tensor(math.log(2.0), dtype=torch.float64))
    optimiser = torch.optim.Adam([*start.parameters(), log_tau], lr=0.1, maximize=True)
    values = []
    for _ in range(12):
        optimiser.zero_grad()
        relaxed = ft.ConvexStep(tau=log_tau.exp())(problem, start()).matrices[:, :, 0]
        chances = (3 * (steering.conj() * (relaxed @ steering)).sum(-2).real).softmax(-1)
        expected = torch.einsum("bi,bj,ijb->b", chances[:, 0], chances[:, 1], capacities).mean()
        expected.backward()
        optimiser.step()
        values.append(expected.item())
    print(f"expected capacity {values[0]:.2f} -> {values[-1]:.2f}; tau {log_tau.exp().item():.2f}")
    return values[0], values[-1]


if __name__ == "__main__":
    main()
