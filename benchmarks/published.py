"""The general search against four published codes. NumPy scores every answer.

`cases/peers/README.md` gives the codes, their settings and the caveats of each comparison.
"""

import argparse
import functools
import time
import warnings
from typing import Any

import numpy as np

import fastorch as ft
from benchmarks import published_reference as published
from benchmarks.common import header, load_case, row
from benchmarks.papers import ONE, read_options

Case = dict[str, Any]


def sidelobes(antennas: int, size: float) -> ft.Problem:
    line = [
        ft.FixedArray(positions=[0, size]),
        ft.FluidArray(antennas - 2, size - 1, 0.5, origin=0.5),
    ]
    peak = functools.partial(published.peak_sidelobe, size=size)
    return ft.Problem(None, None, line, objective=ft.Minimise(peak, "peak sidelobe", "dB"))


def aircomp(case: Case) -> ft.Problem:
    paths = ft.Paths(case["gain"], aoa=np.arccos(-case["sine"]), aod=0 * case["sine"])
    return ft.Problem(
        paths,
        ONE,
        ft.FluidArray(6, 5, 0.5),
        10 * np.log10(published.PEAK / published.NOISE),
        objective=ft.Minimise(published.energy),
        variables={"amp": ft.Beams(8, of="users")},
        subject_to=[published.accurate],
    )


def multimode(case: Case) -> ft.Problem:
    return ft.Problem(
        ft.ChannelModel(published.two_modes, users=2, user=case["user"], modes=case["modes"]),
        ONE,
        ft.FluidArray(4, published.GUIDE, 0.5, feeds=2),
        published.SNR_DB,
        objective="mmse",
        downlink=True,
        variables={"index": ft.Box(4, case["modes"].min(), case["modes"].max(), of="base_station")},
    )


def multicell(case: Case) -> ft.Problem:
    model = ft.ChannelModel(ft.models.pinching, users=len(case["feed"]), user=case["user"])
    guides = [ft.FluidArray(1, (float(case["length"]), 0), origin=tuple(f)) for f in case["feed"]]
    return ft.Problem(
        model, ONE, guides, objective=ft.Minimise(published.total_power), downlink=True
    )


PROBLEMS = {"aircomp": aircomp, "multimode": multimode, "multicell": multicell}


def score(name: str, case: Case, solution: ft.Solution, sample: int) -> tuple[float, bool]:
    """One sample's value by NumPy, and whether it is feasible."""
    x = solution.bs_positions[sample].numpy()
    chosen = {key: value[sample].numpy() for key, value in solution.variables.items()}
    if name == "aircomp":
        amp = published.NOISE**0.5 * chosen["amp"]
        return published.score_aircomp(x, amp, case["gain"][sample], case["sine"][sample])
    user = case["user"][sample]
    if name == "multimode":
        beams = solution.precoder[sample, :, :, 0].numpy().T
        return published.score_multimode(x, chosen["index"], beams, user, case["modes"][sample])
    return published.score_multicell(x[:, 0], user, case["feed"], case["length"])


def timed(problem: ft.Problem, options: argparse.Namespace) -> tuple[ft.Solution, float]:
    """The solution, and its seconds a sample."""
    began = time.perf_counter()
    solution = ft.solve(problem, seed=options.seed, effort=options.effort)
    return solution, (time.perf_counter() - began) / len(problem)


def compare_sidelobes(options: argparse.Namespace) -> None:
    case, gaps = load_case("peers/sidelobes"), []
    ft.solve(sidelobes(4, 4.0), effort="fast")
    header(
        "`sidelobes`",
        "Theirs, dB",
        "Ours",
        "Best known",
        "Feasible",
        "Converged",
        "Their CPU s",
        "Our s",
    )
    for k, antennas in enumerate(case["antennas"][: options.samples].tolist()):
        size = float(case["size"][k])
        solution, seconds = timed(sidelobes(antennas, size), options)
        level, feasible = published.score_sidelobes(solution.bs_positions.flatten().numpy(), size)
        levels = (f"{value:.2f}" for value in (case["peer_value"][k], level, case["best_value"][k]))
        times = f"{case['peer_cpu'][k]:.2g}", f"{seconds:.2g}"
        cells = *levels, feasible, bool(solution.converged.all()), *times
        row(f"{antennas} antennas on {size:g}", *("" if cell == "nan" else cell for cell in cells))
        if antennas <= 28:
            gaps.append(level - case["best_value"][k])
    print(f"\nUp to 28 antennas, the mean gap to the best known is {np.mean(gaps):.2f} dB.")


def compare(name: str, options: argparse.Namespace) -> None:
    case, rows = load_case(f"peers/{name}"), slice(options.samples)
    problem = PROBLEMS[name](case)[rows]
    ft.solve(problem[:1], effort="fast")
    solution, seconds = timed(problem, options)
    ours, feasible = np.array([score(name, case, solution, b) for b in range(len(problem))]).T
    theirs, best = case["peer_value"][rows], case["best_value"][rows]
    behind = (best - ours if name == "multimode" else ours - best) / abs(best)
    lead = (best - theirs).mean()
    # Where the published code is as good as the best known, there is no way to go.
    way = f"{(ours - theirs).mean() / lead:.1%}" if abs(lead) > 1e-3 * abs(best.mean()) else ""
    row(
        f"`{name}`",
        *(f"{values.mean():.5g}" for values in (theirs, ours, best)),
        way,
        f"{behind.mean():.2%}, at worst {behind.max():.2%}",
        *(f"{int(flags.sum())} of {len(ours)}" for flags in (feasible, solution.converged)),
        f"{case['peer_cpu'][rows].mean():.2g}",
        f"{seconds:.2g}",
    )


def main() -> None:
    options = read_options(argparse.ArgumentParser(description=__doc__), ["sidelobes", *PROBLEMS])
    warnings.simplefilter("ignore", ft.FastorchWarning)  # the tables count the failures
    if names := [name for name in options.names if name in PROBLEMS]:
        quality = "Theirs", "Ours", "Best known", "Of the way", "Behind the best"
        header("Set", *quality, "Feasible", "Converged", "Their CPU s", "Our s")
    for name in names:
        compare(name, options)
    if "sidelobes" in options.names:
        compare_sidelobes(options)


if __name__ == "__main__":
    main()
