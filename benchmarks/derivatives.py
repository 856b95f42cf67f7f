"""What derivatives cost: `ft.functional` beside the formula by hand, and a differentiable solve."""

import math
import warnings

import torch

import fastorch as ft
from benchmarks.common import case_problem, header, load_case, objective_problem, row, seconds


def by_hand(gain, aoa, aod, positions, bs_positions, covariance):
    heard = torch.exp(-2j * math.pi * bs_positions[..., None, :, None] * aoa.cos()[..., None, :])
    sent = torch.exp(2j * math.pi * aod.cos()[..., None] * positions[..., None, :])
    channel = (heard * gain[..., None, :]) @ sent
    received = (channel @ covariance @ channel.mH).sum(-3) + torch.eye(channel.shape[-2])
    return torch.linalg.slogdet(received).logabsdet / math.log(2)


def ours(gain, aoa, aod, positions, bs_positions, covariance):
    channel = ft.functional.channel(gain, aoa, aod, positions, bs_positions)
    return ft.functional.capacity(channel, covariance)


def functional_ratio(batch: int, antennas: int, dtype: torch.dtype) -> float:
    paths = ft.random_paths(batch, dtype=dtype)
    start = ft.solve(
        ft.Problem(paths, ft.FluidArray(4, 10, 0.5), ft.FixedArray(antennas)), "random"
    )
    positions, station = start.positions.requires_grad_(), torch.arange(antennas, dtype=dtype) / 2
    inputs = paths.gain, paths.aoa, paths.aod, positions, station, start.covariance
    turns = [
        [seconds(lambda f=f: f(*inputs).sum().backward(), 9) for f in (ours, by_hand)]
        for _ in range(7)
    ]
    return sorted(own / other for own, other in turns)[3]


def solve_times(problem: ft.Problem) -> tuple[float, float]:
    """Milliseconds per channel: plain, and differentiable with its backward pass."""
    gain = problem.paths.gain.clone().requires_grad_()
    directions = problem.paths.arrival, problem.paths.departure
    traced = problem.replace(paths=ft.Paths.from_cosines(gain, *directions))

    def both_ways() -> None:
        solution = ft.solve(traced, differentiable=True)
        moved = solution.positions if solution.bs_positions is None else solution.bs_positions
        (moved.sum() + solution.value.sum()).backward()

    plain, full = (seconds(work, 9) for work in (lambda: ft.solve(traced), both_ways))
    return 1e3 * plain / len(problem), 1e3 * full / len(problem)


def main() -> None:
    warnings.simplefilter("ignore", ft.FastorchWarning)
    header("Batch", "M", "`functional` over the formula by hand, float64", "float32")
    for batch, antennas in ((1, 4), (1, 64), (256, 4), (256, 16), (256, 64)):
        kinds = torch.float64, torch.float32
        row(batch, antennas, *(f"{functional_ratio(batch, antennas, own):.2f}" for own in kinds))
    header("Set", "Batch", "Plain, ms each", "Differentiable", "Ratio")
    problems = {name: case_problem(load_case(name)) for name in ("two_users", "crowded", "rich")}
    for name, whole in (problems | {"downlink_zf": objective_problem("downlink_zf")[0]}).items():
        for problem in (whole[:1], whole):
            plain, full = solve_times(problem)
            row(f"`{name}`", len(problem), f"{plain:.2f}", f"{full:.2f}", f"{full / plain:.1f}×")


if __name__ == "__main__":
    main()
