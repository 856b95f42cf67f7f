"""How the general search's time and memory grow, from the usual size to ten times that.

Each solve runs in a fresh process. Its added memory is the rise of the peak over a small first
solve, which loads the code.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import fastorch as ft
from benchmarks import papers_draws
from benchmarks import papers_reference as papers
from benchmarks.common import header, in_fresh_process, row
from benchmarks.papers import ONE, paper_problem, read_options


def phases(batch: int, count: int) -> ft.Problem:
    """A reflecting surface of this many elements."""
    arrays = map(torch.from_numpy, papers_draws.surface(np.random.default_rng(0), batch, count))
    return paper_problem(
        "large_surface", dict(zip(papers.DATA["large_surface"], arrays, strict=True))
    )


def attenuated(bs_positions, amplitude, inward, outward, outward_cosine, gain, cosine):
    hops = inward * amplitude[:, None], outward, outward_cosine, gain, cosine
    return papers.reflected(bs_positions, torch.zeros_like(amplitude), *hops)


def box(batch: int, count: int) -> ft.Problem:
    """A surface whose elements each reflect with a real amplitude from −1 to 1."""
    arrays = papers_draws.surface(np.random.default_rng(0), batch, count)
    model = ft.ChannelModel(
        attenuated, 2, **dict(zip(papers.DATA["large_surface"], arrays, strict=True))
    )
    amplitude = {"amplitude": ft.Box(count, -1, 1)}
    return ft.Problem(model, ONE, ft.FluidArray(3, 4, 0.5), 10, variables=amplitude)


def sum_rate(channel, beams):
    heard = papers.energy(channel[..., 0] @ beams)
    total = 1 + heard.sum(-1)
    return torch.log2(total / (total - heard.diagonal(dim1=-2, dim2=-1))).sum(-1)


def beams(batch: int, antennas: int, users: int) -> ft.Problem:
    """A downlink's sum rate, with the positions and a beam for each user."""
    link = ft.random_paths(batch, users, 4, seed=0), ONE, ft.FluidArray(antennas, antennas, 0.5)
    variables = {"beams": ft.Beams((antennas, users), of="base_station")}
    return ft.Problem(*link, 10, downlink=True, objective=sum_rate, variables=variables)


def members(batch: int, count: int) -> ft.Problem:
    """Rate splitting, with beams for each of this many fading draws."""
    gain, cosine = papers_draws.two_timescale(np.random.default_rng(0), batch, count)
    data = {"gain": torch.from_numpy(gain), "cosine": torch.from_numpy(cosine)}
    return paper_problem("two_timescale", data)


SIZES = {
    "phases": (phases, [(4,), (256,), (2560,)]),
    "box": (box, [(4,), (30,), (300,)]),
    "beams": (beams, [(2, 2), (10, 5), (32, 16)]),
    "members": (members, [(2,), (16,), (160,)]),
}
"""Each set's problem, with a size to warm up on, the usual size, and ten times that."""


def peak_mib() -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if "VmHWM" in line) / 1024


def measure(name: str, size: tuple[int, ...], batch: int, seed: int, effort: str) -> None:
    """Solve one problem, and print the seconds a sample, the added MiB, the value and a count."""
    warnings.simplefilter("ignore", ft.FastorchWarning)  # the table counts what converged
    build, (small, *_) = SIZES[name]
    ft.solve(build(1, *small), effort="fast")
    problem, before, began = build(batch, *size), peak_mib(), time.perf_counter()
    solution = ft.solve(problem, seed=seed, effort=effort)
    seconds, value = (time.perf_counter() - began) / batch, solution.value.mean().item()
    print(json.dumps([seconds, peak_mib() - before, value, int(solution.converged.sum())]))


def main() -> None:
    options = read_options(argparse.ArgumentParser(description=__doc__), SIZES)
    batch = options.samples or 2
    header(
        "Set", "Size", "s a sample", "Over the usual", "Peak MiB", "Added MiB", "Value", "Converged"
    )
    for name in options.names:
        times = []
        for size in SIZES[name][1][1:]:
            arguments = name, size, batch, options.seed, options.effort
            code = f"from benchmarks.large_variables import measure; measure{arguments!r}"
            _, peak, printed = in_fresh_process(code)
            seconds, added, value, converged = json.loads(printed)
            times.append(seconds)
            costs = f"{seconds:.2g}", f"{seconds / times[0]:.1f}×", f"{peak:.0f}", f"{added:.0f}"
            shown = " × ".join(f"{count:,}" for count in size)
            row(f"`{name}`", shown, *costs, f"{value:.3f}", f"{converged} of {batch}")


if __name__ == "__main__":
    main()
