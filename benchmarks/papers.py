"""The general search against a search written for each of nine problems that papers pose.

A share is the part of the way from `fixed` to the best value known. An answer that
`papers_reference.score` finds infeasible counts as `fixed`.
"""

import argparse
import time
import warnings
from collections.abc import Collection

import torch
from torch import Tensor

import fastorch as ft
from benchmarks import bespoke_reference as bespoke
from benchmarks import papers_reference as papers
from benchmarks.common import header, load_case, row
from benchmarks.papers_draws import draw

ONE = ft.FixedArray(1)


def paths_of(gain: Tensor, cosine: Tensor) -> ft.Paths:
    return ft.Paths(gain, aoa=cosine.arccos(), aod=torch.zeros_like(cosine))


def paper_problem(name: str, data: dict[str, Tensor]) -> ft.Problem:
    """The problem `name` on these data, as its author would state it."""
    line = ft.FluidArray(*papers.LINES[name], 0.5) if name in papers.LINES else None
    if name == "two_timescale":
        members = [paths_of(gain, data["cosine"]) for gain in data["gain"].unbind(1)]
        beams = {"beams": ft.Beams((4, 4), of="base_station", per="member")}
        wanted = {"objective": papers.rate_splitting, "variables": beams}
        return ft.Problem(ft.Ensemble(members), ONE, line, 10, downlink=True, **wanted)
    if name == "trajectory":
        wanted = {"objective": papers.rate_over_slots, "subject_to": [papers.speed_limit]}
        return ft.Problem(None, None, [line] * 8, data=data, **wanted)
    if name == "cells":
        model = ft.ChannelModel(papers.cells, 6, **data)
        wanted = {
            "objective": ft.Maximise(papers.cell_sum_rate, rates=papers.cell_rates),
            "variables": {"beams": ft.Beams((9, 2), of="base_station", budget="array")},
        }
        return ft.Problem(model, ONE, [line] * 3, 10, downlink=True, **wanted)
    if name == "six_d":
        model = ft.ChannelModel(papers.six_d, 8, **data)
        pose = {
            "centre": ft.Box((4, 3), -4, 4, baseline=papers.SECTOR_CENTRE),
            "turn": ft.Phases((4, 3), baseline=papers.SECTOR_TURN),
        }
        return ft.Problem(
            model, ONE, ft.FixedArray(16), 0, variables=pose, subject_to=[papers.clear]
        )
    if name == "multibeam":
        wanted = {"objective": papers.weakest_beam, "subject_to": [papers.low_leakage]}
        weights = {"weights": ft.Beams(8, of="base_station")}
        return ft.Problem(
            None, None, line, 0, downlink=True, variables=weights, data=data, **wanted
        )
    if name == "pixel":
        switches = {"switches": ft.Choice(16, [0.0, 1.0])}
        return ft.Problem(
            None, None, None, objective=papers.pixel_power, variables=switches, data=data
        )
    if name == "schedule":
        wanted = {
            "objective": papers.scheduled_rate,
            "variables": {"served": ft.Subset(3, among=8)},
        }
        return ft.Problem(paths_of(**data), ONE, line, 10, **wanted)
    phases = ft.Phases(data["inward"].shape[-1], levels=4 if name == "quantised" else None)
    model = ft.ChannelModel(papers.reflected, 2, **data)
    return ft.Problem(model, ONE, line, 10, variables={"phases": phases})


def first(data: dict[str, Tensor], count: int | None) -> dict[str, Tensor]:
    return {key: value[:count] for key, value in data.items()}


def compare(name: str, options: argparse.Namespace) -> None:
    """Print the row of one set."""
    if options.fresh is None:
        case = {key: torch.from_numpy(value) for key, value in load_case(f"papers/{name}").items()}
        case = first(case, options.samples)
        data, fixed = {key: case[key] for key in papers.DATA[name]}, case["fixed"]
    else:
        data = draw(name, options.fresh, options.samples or 8)
        fixed = papers.score(name, data, bespoke.run(name, data, held=True)[0])
    problem = paper_problem(name, data)
    # Neither time includes compiling or first imports.
    ft.solve(problem[:1], effort="fast")
    bespoke.run(name, first(data, 1))
    answer, their_seconds = bespoke.run(name, data)
    began = time.perf_counter()
    solution = ft.solve(problem, seed=options.seed, effort=options.effort)
    seconds = (time.perf_counter() - began) / len(problem)
    ours = papers.score(name, data, {"bs_positions": solution.bs_positions, **solution.variables})
    theirs = papers.score(name, data, answer)
    gains = [(value.where(value.isfinite(), fixed) - fixed).mean() for value in (ours, theirs)]
    if options.fresh is None:
        quality = [f"{gain / (case['best'] - fixed).mean():.1%}" for gain in gains]
    else:
        quality = [f"{fixed.mean() + gain:.3f}" for gain in (0, *gains)]
        quality.append(f"{gains[0] / gains[1]:.1%}")
    counts = (
        f"{int(flags.sum())} of {len(ours)}" for flags in (ours.isfinite(), solution.converged)
    )
    times = f"{seconds:.2g}", f"{their_seconds:.2g}", f"{seconds / their_seconds:.2f}×"
    row(f"`{name}`", *quality, *counts, *times)


def read_options(parser: argparse.ArgumentParser, sets: Collection[str]) -> argparse.Namespace:
    """Add the arguments that choose the sets and the search, and parse the command line."""
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(sets)}; by default, all")
    parser.add_argument("--effort", default="balanced")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the search")
    parser.add_argument("--samples", type=int, help="how many samples of each set to solve")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in sets]:
        parser.error(f"there is no set {unknown[0]!r}; choose from {', '.join(sets)}")
    options.names = options.names or list(sets)
    return options


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fresh", type=int, metavar="SEED", help="draw other samples")
    options = read_options(parser, papers.DATA)
    warnings.simplefilter("ignore", ft.FastorchWarning)  # the table counts the failures
    quality = ["Share", "Bespoke share"]
    if options.fresh is not None:
        quality = ["Fixed", "Ours", "Bespoke", "Our gain over the bespoke gain"]
    header("Set", *quality, "Feasible", "Converged", "Our s", "Bespoke s", "Time over the bespoke")
    for name in options.names:
        compare(name, options)


if __name__ == "__main__":
    main()
