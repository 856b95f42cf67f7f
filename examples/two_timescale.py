"""Rate splitting on two timescales: one layout for all fading draws, and beams for each draw."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

import fastorch as ft


def rate_splitting(channel, beams):
    """The sum rate of one draw. `beams` is `[R, M, U + 1]`, with the common stream's last."""
    heard = (channel[..., 0] @ beams).abs().square()  # [R, U, U + 1]
    total = 1 + heard[..., :-1].sum(-1)
    private = torch.log2(total / (total - heard.diagonal(dim1=1, dim2=2))).sum(-1)
    return private + torch.log2(1 + heard[..., -1] / total).amin(-1)


def main(out="runs/two_timescale.png", users=3, draws=32, effort="balanced"):
    antennas, paths = users + 1, ft.random_paths(1, users, paths=2, seed=1)
    # The users stand close together, so a half-wave array can hardly tell their paths apart.
    aoa = paths.aoa[:, :1] + 0.08 * torch.arange(users)[:, None]
    problem = ft.Problem(
        ft.Ensemble.fading(ft.Paths(paths.gain, aoa, paths.aod), draws),
        ft.FixedArray(1),
        ft.FluidArray(antennas, size=6, min_spacing=0.5),
        snr_db=10,
        downlink=True,
        objective=ft.Maximise(rate_splitting, "sum rate", "bit/s/Hz"),
        variables={"beams": ft.Beams((antennas, users + 1), of="base_station", per="member")},
    )
    fixed, found = ft.solve(problem, "fixed", effort=effort), ft.solve(problem, effort=effort)

    figure = Figure(layout="constrained")
    axes = figure.subplots()
    for name, solution in (("Half-wave array", fixed), ("Fluid array", found)):
        # `fresh_value` is the mean over other draws, with the same layout and new beams.
        print(
            f"{name}: {solution.value.item():.2f}, on new draws {solution.fresh_value.item():.2f}"
        )
        axes.ecdf(solution.member_values[0].numpy(), label=name)
    axes.set(xlabel="Sum rate (bit/s/Hz)", ylabel="Fraction of fading draws below it")
    axes.legend(loc="upper left")
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out)
    return fixed, found


if __name__ == "__main__":
    main()
