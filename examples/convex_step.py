"""Beams from a convex problem of your own in CVXPY, and positions from gradients through it.

The beams give each user an SINR of 6 dB with the least power at the busiest antenna. cvxpylayers
differentiates that optimum in the channel. Every layout costs a conic solve, so this uses a short
ascent with the method "gradient": "auto" would try thousands of layouts.
"""

from pathlib import Path

import cvxpy as cp
from cvxpylayers.torch import CvxpyLayer
from matplotlib.figure import Figure

import fastorch as ft

SINR = 10 ** (6 / 10)


def beam_layer(users, antennas):
    """From the channel's real and imaginary parts to the largest amplitude at an antenna."""
    h_re, h_im = cp.Parameter((users, antennas)), cp.Parameter((users, antennas))
    w_re, w_im = cp.Variable((antennas, users)), cp.Variable((antennas, users))
    peak = cp.Variable()
    heard_re, heard_im = h_re @ w_re - h_im @ w_im, h_re @ w_im + h_im @ w_re
    constraints = [cp.norm(cp.hstack([w_re, w_im]), axis=1) <= peak]
    for u in range(users):
        everything = cp.norm(cp.hstack([heard_re[u], heard_im[u], [1.0]]))
        constraints.append(everything <= (1 + 1 / SINR) ** 0.5 * heard_re[u, u])
    problem = cp.Problem(cp.Minimize(peak), constraints)
    # Name the solver, because the default differs between versions and "eps" below is for SCS.
    return CvxpyLayer(problem, [h_re, h_im], [peak], solver=cp.DIFFCP)


def main(out="runs/convex_step.png", starts=4, steps=40):
    layer = beam_layer(users=2, antennas=3)

    def peak_power(channel):
        h = channel[..., 0]
        (peak,) = layer(h.real, h.imag, solver_args={"eps": 1e-9})
        return 20 * peak.reshape(-1).log10()

    problem = ft.Problem(
        ft.random_paths(1, users=2, paths=4, seed=3),
        ft.FixedArray(1),
        ft.FluidArray(3, size=4, min_spacing=0.5),
        downlink=True,
        objective=ft.Minimise(peak_power, "power at the busiest antenna", "dB"),
    )
    fixed = ft.solve(problem, "fixed")
    found = ft.solve(problem, "gradient", starts=starts, steps=steps)
    print(fixed, found, sep="\n")

    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.axhline(fixed.value.item(), color="grey", linestyle="--", label="Half-wave array")
    axes.plot(found.history[0].numpy(), label="Fluid array")
    axes.set(xlabel="Gradient step", ylabel="Power at the busiest antenna, over the noise (dB)")
    axes.legend()
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out)
    return fixed, found


if __name__ == "__main__":
    main()
