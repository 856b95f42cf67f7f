"""Antennas that follow a changing channel, and move at most 0.15 wavelengths in each time slot.

Each slot is an array of its own, so it keeps its own spacing. The problem has no channel: the
objective computes one for each slot from the data.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure

import fastorch as ft

SPEED = 0.15
HOME = torch.tensor([0.75, 2.0, 3.25], dtype=torch.float64)


def slot_rates(bs_positions, gain, cosine):
    """The sum capacity `[R, T]` at 10 dB, for `gain` `[R, T, U, L]` and `cosine` `[R, U, L]`."""
    slots = bs_positions.unflatten(1, (-1, len(HOME)))
    cycles = cosine[:, None, :, :, None] * slots[:, :, None, None]
    h = (gain[..., None] * torch.exp(-2j * torch.pi * cycles)).sum(3)  # [R, T, U, M]
    return torch.linalg.det(torch.eye(h.shape[2]) + 10 * h @ h.mH).real.log2()


def mean_rate(bs_positions, gain, cosine):
    return slot_rates(bs_positions, gain, cosine).mean(1)


def tracks(bs_positions):
    """Each antenna's place `[R, T + 1, M]`, beginning at home."""
    slots = bs_positions.unflatten(1, (-1, len(HOME)))
    return torch.cat([HOME.expand(len(slots), 1, -1), slots], 1)


def speed_limit(bs_positions):
    steps = tracks(bs_positions).diff(dim=1).flatten(1)
    return torch.cat([SPEED - steps, SPEED + steps], 1)


def main(out="runs/trajectory.png", slots=10, effort="balanced"):
    paths = ft.random_paths(1, users=2, paths=4, seed=0)
    doppler = 0.05 * paths.aod.cos()[:, None] * torch.arange(slots)[:, None, None]  # in cycles
    gain = paths.gain[:, None] * torch.exp(2j * torch.pi * doppler)
    data = {"gain": gain, "cosine": paths.aoa.cos()}
    problem = ft.Problem(
        None,
        None,
        [ft.FluidArray(len(HOME), size=4, min_spacing=0.5)] * slots,
        objective=ft.Maximise(mean_rate, "sum rate", "bit/s/Hz"),
        subject_to=[speed_limit],
        data=data,
    )

    def stay_at_home(problem):
        return ft.feasible(problem, bs_positions=HOME.repeat(slots))

    fixed = ft.solve(problem, stay_at_home)
    found = ft.solve(problem, start=fixed, effort=effort)
    print(fixed, found, sep="\n")

    figure = Figure(layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    for name, solution, style in (("At home", fixed, "k--"), ("Moving", found, "C0.-")):
        above.plot(tracks(solution.bs_positions)[0].numpy(), style)
        rates = slot_rates(solution.bs_positions, **data)[0]
        below.plot(range(1, slots + 1), rates.numpy(), style, label=name)
    above.set(ylabel="Position (λ)", ylim=(0, 4))
    below.set(xlabel="Time slot", ylabel="Sum rate (bit/s/Hz)")
    below.legend()
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out)
    return fixed, found


if __name__ == "__main__":
    main()
