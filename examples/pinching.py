"""Two waveguides on a ceiling, each with one pinch. At 28 GHz, 2,000 wavelengths are 21 m."""

import numpy as np

import fastorch as ft


def draw(batch, seed, users):
    """Users anywhere in a room of 2,000 by 1,000 wavelengths, 300 below the guides."""
    rng = np.random.default_rng(seed)
    return {"user": rng.uniform([0, 0, 300], [2000, 1000, 300], (batch, users, 3))}


def middles(problem):
    """A fair baseline, since "fixed" would pinch at the feeds."""
    return ft.feasible(problem, bs_positions=[[1000, 250], [1000, 750]])


def main(out="runs/pinching.png"):
    channel = ft.ChannelModel(ft.models.pinching, users=2, loss_db=0.001, **draw(4, 0, 2))
    guides = [ft.FluidArray(1, size=(2000, 0), origin=(0, across)) for across in (250, 750)]
    problem = ft.Problem(channel, ft.FixedArray(1), guides, snr_db=90)
    fixed, found = ft.solve(problem, middles), ft.solve(problem)
    print(fixed, found, sep="\n")
    found.plot(out)
    return fixed, found


if __name__ == "__main__":
    main()
