"""Trade the users' sum rate against how well the same array can find a target's direction."""

from functools import partial

import torch

import fastorch as ft


def tradeoff(channel, bs_positions, power, weight):
    """The uplink's sum rate, plus `weight` for each halving of the Cramér-Rao bound. For the
    direction cosine of a far target, that bound is inverse to the variance of the positions.
    """
    h = channel[..., 0] * power[..., None].sqrt()
    rate = torch.linalg.slogdet(torch.eye(h.shape[-2]) + h @ h.mH).logabsdet / torch.tensor(2).log()
    return rate + weight * bs_positions.var(-1).log2()


def main():
    paths = ft.random_paths(batch=4, users=3, paths=5, seed=0)
    problem = ft.Problem(paths, ft.FixedArray(1), ft.FluidArray(6, size=10, min_spacing=0.5), 10)
    for weight in (0, 1, 4):
        own = problem.replace(objective=partial(tradeoff, weight=weight))
        solution = ft.solve(own)
        rate, spread = solution.capacity.mean(), solution.bs_positions.var(-1).mean()
        print(f"weight {weight}: {rate:.2f} bit/s/Hz, variance {spread:.1f} squared wavelengths")
    return ft.solve(own, "fixed").value.mean().item(), solution.value.mean().item()


if __name__ == "__main__":
    main()
