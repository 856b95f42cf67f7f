"""Convex steps a second on penalty-MM's two back ends, for the first step of Algorithm 3."""

from functools import partial

import numpy as np
import torch

import fastorch as ft
from benchmarks import reference
from benchmarks.common import header, row, seconds
from fastorch.solvers.paper.conic import solve_conic
from fastorch.solvers.paper.native import solve_native
from fastorch.solvers.paper.subproblem import Subproblem


def first_step(
    batch: int, snr_db: float, antennas: int = 4, paths: int = 5
) -> tuple[Subproblem, torch.Tensor]:
    """The subproblem from the fixed array (M = 16, τ = 2), built in NumPy; and its start."""
    drawn = ft.random_paths(batch, 1, paths, seed=1)
    receive = reference.receive_matrix(drawn.gain.numpy(), drawn.aoa.numpy(), 16)
    receive = np.linalg.qr(receive, mode="r")
    transmit = reference.transmit_matrix(drawn.aod.numpy(), np.arange(antennas) * 0.5)
    factors = []
    for r, g in zip(receive[:, 0], (receive @ transmit)[:, 0], strict=True):
        values, vectors = np.linalg.eigh(reference.water_fill(g @ g.conj().T, 10 ** (snr_db / 10)))
        factors.append((vectors * values.clip(0) ** 0.5).conj().T @ r)
    columns = torch.from_numpy(transmit[:, 0]).mT
    task = Subproblem(
        torch.from_numpy(np.array(factors))[:, None], columns * (2 / antennas / paths) ** 0.5
    )
    return task, torch.nn.functional.pad(columns[..., None], (paths - 1, 0))


def main() -> None:
    header("SNR (dB)", "`cvxpylayers`", "`torch`", "Ratio", "Certified")
    for snr_db in (-10, 10, 30):
        task, start = first_step(256, snr_db)
        rates, passed = [], []
        for backend, count in ((solve_conic, 32), (solve_native, 256)):
            work = partial(backend, task.take(torch.arange(count)), start[:count], 1e-4)
            rates.append(count / seconds(work, 1 if count < 256 else 5))
            passed.append(f"{int(work()[1].sum())}/{count}")
        row(
            snr_db,
            *(f"{rate:,.0f}" for rate in rates),
            f"{rates[1] / rates[0]:.0f}×",
            ", ".join(passed),
        )


if __name__ == "__main__":
    main()
