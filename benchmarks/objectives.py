"""Share, speed and memory of `auto` on the other objectives, beside the swarm in the same run."""

import sys
import time

import numpy as np
import torch

import fastorch as ft
from benchmarks import objectives_reference as reference
from benchmarks.common import (
    OBJECTIVE_CASES,
    header,
    in_fresh_process,
    objective_problem,
    peer_problem,
    row,
    seconds,
)
from fastorch.studies.analysis.means import estimate

BATCH, SWARMED = 256, 8


def share(values: np.ndarray, case: dict) -> float:
    fixed, best = (case[name][: len(values)] for name in ("fixed", "best"))
    return (values - fixed).mean() / (best - fixed).mean()


def repeated(problem: ft.Problem, batch: int) -> ft.Problem:
    return problem[torch.arange(batch) % len(problem)]


def _inverse_diagonal(matrix: torch.Tensor) -> torch.Tensor:
    return torch.linalg.inv(matrix).diagonal(dim1=-2, dim2=-1).real


def uplink_mmse(channel: torch.Tensor, power: torch.Tensor) -> torch.Tensor:
    gram = channel[..., 0].conj() @ channel[..., 0].mT * power[..., None]
    return -_inverse_diagonal(gram + torch.eye(gram.shape[-1])).log2().sum(-1)


def downlink_zf(channel: torch.Tensor, power: torch.Tensor) -> torch.Tensor:
    floors = _inverse_diagonal(channel[..., 0].conj() @ channel[..., 0].mT)
    counts = torch.arange(1, floors.shape[-1] + 1)
    level = ((power + floors.sort().values.cumsum(-1)) / counts).amin(-1, keepdim=True)
    return (level / floors).clamp_min(1).log2().sum(-1)


def sets() -> None:
    header("Set", "`fast`", "`balanced`", "ms each")
    for name in OBJECTIVE_CASES:
        problem, case = objective_problem(name)
        quick, timed = ft.solve(problem, effort="fast"), ft.solve(repeated(problem, BATCH))
        shares = (f"{share(own.value[: len(problem)].numpy(), case):.1%}" for own in (quick, timed))
        row(f"`{name}`", *shares, f"{timed.seconds / BATCH * 1e3:.1f}")


def swarm() -> None:
    header("Set", "Swarm", "`auto`", "`auto` on a function")
    for function in (downlink_zf, uplink_mmse):
        problem, case = objective_problem(function.__name__)
        values, each = reference.run_swarm(function.__name__, case, SWARMED)
        cells, own = [], problem[:SWARMED].replace(objective=function)
        for timed in (repeated(problem, BATCH), own):
            ratio = each * len(timed) / seconds(lambda timed=timed: ft.solve(timed), 3)
            cells.append(
                f"{share(ft.solve(timed[:SWARMED]).value.numpy(), case):.1%}, {ratio:.0f}×"
            )
        row(f"`{function.__name__}`", f"{share(values, case):.1%}, {each:.1f} s", *cells)


def memory() -> None:
    header("Batch of `downlink_zf`", "Peak MiB")
    for batch in (256, 2560, 7680):
        code = (
            "from benchmarks.objectives import *\n"
            f"ft.solve(repeated(objective_problem('downlink_zf')[0], {batch}))"
        )
        row(f"{batch:,}", f"{in_fresh_process(code)[1]:.0f}")


def peers() -> None:
    header(
        "Code",
        "Its fixed arrays",
        "Its answer",
        "`auto`",
        "Lead",
        "Least lead",
        "Its CPU s",
        "Ours",
    )
    for name in ("f_wmmse", "fp_bcd"):
        problem, case = peer_problem(name)
        ft.solve(problem[:1])
        began = time.process_time()
        value = ft.solve(problem).value.numpy()
        spent, lead = (time.process_time() - began) / len(problem), value - case["peer_rate"]
        means = (f"{v.mean():.2f}" for v in (case["peer_fixed_rate"], case["peer_rate"], value))
        times = f"{case['peer_seconds'].mean():.2f}", f"{spent:.3f}"
        row(f"`{name}`", *means, f"{estimate(lead):.2f}", f"{lead.min():.2f}", *times)


def munich() -> None:
    paths = ft.load_paths("examples/munich_28ghz.csv")
    arrays = ft.FixedArray(1), ft.FluidArray(8, 10, 0.5)
    found = ft.solve(ft.Problem(paths, *arrays, 110, objective="zf", downlink=True)).value
    case = {"gain": paths.gain.numpy(), "arrival": paths.arrival.numpy(), "snr_db": 110}
    scorers = [reference.case_scorer("downlink_zf", case, b) for b in range(len(paths))]
    header("Munich, zero forcing", *map(str, range(len(paths))))
    row(
        "Swarm",
        *(f"{reference.swarm(s, 8, (10, 0), 0.5, b)[0]:.2f}" for b, s in enumerate(scorers)),
    )
    row("`auto`", *(f"{value:.2f}" for value in found))


if __name__ == "__main__":
    np.seterr(divide="ignore", invalid="ignore")  # the swarm also scores antennas that coincide
    for part in (sets, swarm, memory, peers, munich):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
