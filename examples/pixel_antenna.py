"""A pixel antenna, whose switches choose which pixels add to the signal. It needs no channel."""

import numpy as np

import fastorch as ft


def draw(batch, seed, pixels=16):
    """Each pixel's contribution, `[B, pixels]`."""
    parts = np.random.default_rng(seed).normal(size=(2, batch, pixels))
    return {"contribution": parts[0] + 1j * parts[1]}


def power(switches, contribution):
    return (switches * contribution).sum(-1).abs().square()


def main():
    switches = ft.Choice(16, [0, 1], baseline=np.ones(16))
    wanted = {"objective": power, "variables": {"switches": switches}, "data": draw(4, seed=0)}
    problem = ft.Problem(None, None, None, **wanted)
    before, after = (ft.solve(problem, method).value.mean().item() for method in ("fixed", "auto"))
    print(f"All switches on: {before:.1f}. The best switches: {after:.1f}.")
    return before, after


if __name__ == "__main__":
    main()
