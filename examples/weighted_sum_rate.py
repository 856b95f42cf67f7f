"""Maximise a weighted sum of the users' rates with a torch optimiser."""

import torch

import fastorch as ft


def main() -> tuple[float, float]:
    paths = ft.random_paths(batch=8, users=3, paths=5, seed=0)
    problem = ft.Problem(
        paths, ft.FluidArray(2, size=6, min_spacing=0.5), ft.FixedArray(4), snr_db=10
    )
    weights = torch.tensor([1.0, 3.0, 2.0], dtype=torch.float64)
    order = weights.argsort().tolist()  # the heaviest user is decoded last, free of interference

    start = ft.solve(problem)
    positions = ft.FeasiblePositions(problem, positions=start.positions)
    covariance = ft.FeasibleCovariance(problem)
    optimiser = torch.optim.Adam(
        [*positions.parameters(), *covariance.parameters()], lr=0.03, maximize=True
    )
    for _ in range(150):
        optimiser.zero_grad()
        objective = (ft.rates(problem, positions(), covariance(), order) @ weights).mean()
        objective.backward()
        optimiser.step()

    before = (ft.rates(problem, start.positions, start.covariance, order) @ weights).mean().item()
    print(f"weighted sum: {before:.2f} at the sum-capacity optimum, {objective.item():.2f} after")
    return before, objective.item()


if __name__ == "__main__":
    main()
