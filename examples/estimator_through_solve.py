"""Train a channel estimator for the capacity that it leads to, through the solve.

A front end reports departure angles with a smooth calibration error. The estimator never sees a
true angle: its only teacher is the capacity of the layout that `solve` finds on its estimate.
"""

import warnings

import torch

import fastorch as ft

ARRAYS = ft.FluidArray(2, size=3, min_spacing=0.5), ft.FixedArray(8)


class Estimator(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.weights = torch.nn.Parameter(torch.zeros(3, dtype=torch.float64))

    def forward(self, reported: ft.Paths) -> ft.Paths:
        ripples = (reported.aod[..., None] * torch.arange(1, 4)).sin()
        return ft.Paths(reported.gain, reported.aoa, reported.aod + ripples @ self.weights)


def delivered(estimator: Estimator, batch: int, seed: int) -> torch.Tensor:
    truth = ft.Problem(ft.random_paths(batch, 2, 4, seed), *ARRAYS)
    gain, aoa, aod = truth.paths.gain, truth.paths.aoa, truth.paths.aod
    estimate = estimator(ft.Paths(gain, aoa, aod + 0.12 * (2 * aod).sin() - 0.06 * (3 * aod).sin()))
    solution = ft.solve(truth.replace(paths=estimate), differentiable=True)
    values = ft.evaluate(truth, solution.positions)
    return values.where(~solution.info["degenerate"], values.detach()).mean()


def main() -> tuple[float, float]:
    warnings.filterwarnings("ignore", ".*no strict, smooth optimum")  # those are left out above
    estimator = Estimator()
    optimiser = torch.optim.Adam(estimator.parameters(), lr=0.01)
    before = delivered(estimator, 500, seed=1000).item()
    for step in range(40):
        optimiser.zero_grad()
        (-delivered(estimator, 32, step)).backward()
        torch.nn.utils.clip_grad_norm_(estimator.parameters(), 1.0)
        optimiser.step()
    after = delivered(estimator, 500, seed=1000).item()
    best = ft.solve(ft.Problem(ft.random_paths(500, 2, 4, 1000), *ARRAYS)).value.mean()
    print(f"on unseen channels: {before:.2f} before, {after:.2f} after, {best:.2f} with the truth")
    return before, after


if __name__ == "__main__":
    main()
