"""`fastorch solve`: from arguments to a solution."""

import argparse
import dataclasses
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fastorch.bounds.upper import check_bound, upper_bound
from fastorch.channels.capabilities import stored_table
from fastorch.cli.figures import read_look
from fastorch.cli.reading import READING_FLAGS, read_file, refuse_flags
from fastorch.cli.solve.delivery import as_delivered, assumed_problem, is_uncertain
from fastorch.cli.solve.pilots import pilot_method, pilot_problem, pilot_setting
from fastorch.cli.solve.report import Report
from fastorch.config.read_setting import read_setting
from fastorch.config.setting import RANDOM_ONLY, Setting
from fastorch.errors import CrowdingWarning, FastorchWarning, check_integer, warn
from fastorch.estimation.files import holds_pilots, load_pilots
from fastorch.estimation.pilots import Pilots
from fastorch.geometry.arrays import FixedArray
from fastorch.io.files import check_suffix
from fastorch.io.reading.source import Labelled
from fastorch.io.store.archives import check_fits
from fastorch.io.store.channels import PATHS_SUFFIXES
from fastorch.io.store.solutions import save_solution
from fastorch.model.evaluation.channel import channel, read_positions
from fastorch.model.problem import Problem
from fastorch.model.work import Work
from fastorch.solvers import registry
from fastorch.solvers.checks import crowding
from fastorch.solvers.display.progress_bars import showing
from fastorch.solvers.solution import Solution
from fastorch.solvers.solve import sent_bytes, solve

_REPEATED = {"constants": "constant", "variables": "optimise"}
"""The keys that are tables, and the flags that each give one of their entries."""
_APERTURES = {"antennas", "size", "min_spacing", "ports", "bs_size"}
"""The keys with which the user chooses the fluid arrays."""
_CORNERS = {"origin": "corner", "bs_origin": "bs_corner"}


def solve_and_report(arguments: argparse.Namespace) -> None:
    """Build the problem, solve it, and print, save and plot the answer as the flags ask."""
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    options = dict(arguments.option)
    pilots, method = _read_pilots(given), arguments.method
    method = (
        pilot_method(pilots)
        if pilots is not None and method == registry.PILOT_PREDICTOR
        else method
    )
    if ":" in arguments.method:
        from fastorch.learning.as_solver import import_solver

        method = import_solver(method, options, Path())
    registry.check_options(method, options)
    _check_outputs(arguments)
    keys = read_setting("solve", _keys(arguments, given), Path())
    setting = Setting.read(keys) if pilots is None else pilot_setting(given, keys, pilots)
    for name, need in setting.unused_keys().items():
        flag = _REPEATED.get(name, name).replace("_", "-")
        raise ValueError(f"--{flag} has no effect without {need}")
    setting.warn_of_lines()
    if pilots is None:
        source = _read(given, setting)
        setting = Setting.read(keys, source.paths) if arguments.file else setting
        problem = setting.problem(source.paths.as_batch(), arguments.seed, True, setting.pooled)
    else:
        problem = pilot_problem(setting, pilots, arguments.seed)
        source = Labelled(problem.paths, reading=f"Read as {pilots!r}; the users transmit.")
    source = dataclasses.replace(source, samples=["pooled"]) if setting.pooled else source
    check_integer("the number of samples", len(problem))
    check_integer("--plot-sample", arguments.plot_sample, 0, len(problem) - 1)
    work = Work.of(problem)
    if arguments.out:
        check_fits(arguments.out, *sent_bytes(work))
    if arguments.plot_kind == "landscape" and not any(work.layout.regions):
        raise ValueError(
            "a landscape is the value as an antenna moves, and here none can move; use "
            "--plot-kind layout"
        )
    kind = _bound_kind(work, arguments.bound)
    known = source.paths.as_batch() if pilots is None else pilots
    estimated_csi = setting.csi == "estimate"
    assumed = assumed_problem(setting, problem, known, arguments.seed) if estimated_csi else None
    shared = {name: getattr(arguments, name) for name in ("seed", "effort", "search_paths")}
    shared |= {"history": True} if arguments.history else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CrowdingWarning)  # given below, with the flags' names
        solution = solve(problem, method, progress=True, **shared | options)
        solution = solution if assumed is None else as_delivered(solution, assumed)
        warnings.simplefilter("ignore", FastorchWarning)  # the baseline need not keep to the ports
        fixed = solve(problem, "fixed")
        fixed = fixed if assumed is None else as_delivered(fixed, assumed)
    _warn_of_no_capacity(solution)
    note = _crowding_of(solution)
    if note and (arguments.file or _APERTURES & set(keys)):
        warn(note)  # with the default arrays on random channels, a line under the table suffices
        note = ""
    if arguments.history and solution.history is None:
        warn(f"--history has no effect, because method {solution.method!r} keeps none")
    try:  # neither a failure nor Ctrl-C in the bound may cost the answer
        _save(solution, arguments.out, source)
        if kind != "none":
            solution = dataclasses.replace(solution, upper_bound=_bound(problem, kind))
            _save(solution, arguments.out, source, "added the bound to")
    finally:
        report = Report(solution, fixed, source, is_uncertain(setting), arguments.history, note)
        print(report.as_json() if arguments.json else report.as_table(), flush=True)
    if arguments.plot:
        from fastorch.plots.style import Look
        from fastorch.solvers.figures import solution_figure

        asked = arguments.plot, arguments.plot_sample, arguments.plot_kind
        look = Look(**read_look(arguments))
        solution_figure(solution, *asked, look, source.users, arguments.plot_conjugate)
        print(f"wrote {arguments.plot}", file=sys.stderr)


def _keys(arguments: argparse.Namespace, given: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of the setting that the user gave, without the flags' defaults."""
    known = {field.name for field in dataclasses.fields(Setting)} & set(given)
    known -= set() if "bandwidth" in given else {"frequency"}  # then it is only for reading
    known -= {"bs_origin"}  # that flag is for reading
    explicit = [name for name in known if name in arguments.typed or given[name] is True]
    keys = {name: given[name] for name in [*explicit, *known & {"subject_to"}]}
    keys |= {key: given[flag] for key, flag in _CORNERS.items() if flag in given}
    for key in known & set(_REPEATED):
        keys[key], names = dict(given[key]), [name for name, _ in given[key]]
        for name in (name for name in names if names.count(name) > 1):
            raise ValueError(f"--{_REPEATED[key]} {name} is given twice")
    return keys | _power(arguments)


def _save(solution: Solution, path: str | None, source: Labelled, verb: str = "wrote") -> None:
    if path:
        save_solution(solution, path, source.samples, source.users)
        print(f"{verb} {path}", file=sys.stderr)


def _bound_kind(problem: Work, asked: str | None) -> str:
    """Return the kind of bound to compute; by default one that takes about as long as a solve."""
    if asked is None:
        moved = any(region and region.displaced for region in problem.layout.regions)
        fixed_station = isinstance(problem.base_station, FixedArray) and not moved
        return "tight" if problem.plain and problem.offers.plane_waves and fixed_station else "none"
    if asked != "none":
        check_bound(problem, asked)
    return asked


def _bound(problem: Problem, kind: str) -> torch.Tensor:
    step, parts = max(1, (64 if kind == "sharp" else 1024) // Work.of(problem).members.count), []
    with showing(True, len(problem), desc="bound", unit="channel", delay=1, leave=False) as done:
        for first in range(0, len(problem), step):
            parts.append(upper_bound(problem[first : first + step], kind))
            done(len(parts[-1]))
    return torch.cat(parts)


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Check the outputs' names before any work, so that a typo does not cost the answer."""
    if arguments.plot:
        from fastorch.plots.saving import SUFFIXES

        check_suffix("--plot", arguments.plot, SUFFIXES)
        read_look(arguments)
    elif arguments.plot_kind:
        raise ValueError("--plot-kind has no effect without --plot FILE")
    if arguments.plot_conjugate and arguments.plot_kind != "pattern":
        raise ValueError("--plot-conjugate has no effect without --plot-kind pattern")
    if arguments.out:
        check_suffix("--out", arguments.out, PATHS_SUFFIXES)
        if arguments.file and Path(arguments.out).resolve() == Path(arguments.file).resolve():
            raise ValueError("--out would overwrite the input file; choose another name")


def _power(arguments: argparse.Namespace) -> dict[str, Any]:
    if arguments.power_dbm is None and arguments.noise_dbm is None:
        return {}
    if arguments.power_dbm is None or arguments.noise_dbm is None or arguments.snr_db is not None:
        raise ValueError("give the power as --snr-db, or as --power-dbm with --noise-dbm")
    return {"snr_db": np.subtract(arguments.power_dbm, arguments.noise_dbm)}


def _read_pilots(given: dict[str, Any]) -> Pilots | None:
    if "file" in given and (given["pilots"] or holds_pilots(given["file"])):
        return load_pilots(given["file"])
    asked = {
        "--plug-in": given["plug_in"],
        "--pilots": given["pilots"],
        f"--method {registry.PILOT_PREDICTOR}": given["method"] == registry.PILOT_PREDICTOR,
    }
    for flag in filter(asked.get, asked):
        raise ValueError(f"{flag} is only for a file of pilots")
    return None


def _read(given: dict[str, Any], setting: Setting) -> Labelled:
    spare = ("frequency",) * ("bandwidth" in given)
    if "file" not in given:
        refuse_flags(given, tuple(name for name in READING_FLAGS if name not in spare), "a file")
        if "correlation" in given:
            refuse_flags(given, ("paths",), "random paths, without --correlation")
            if "ports" not in given and not setting.fixed_users:
                raise ValueError("--correlation draws the channel at ports, so give --ports too")
        return Labelled(setting.draw(given.get("batch", 5), given["seed"]))
    refuse_flags(given, ("batch", *RANDOM_ONLY), "random channels, without a file")
    return read_file(given, spare)


def _warn_of_no_capacity(solution: Solution) -> None:
    problem = Work.of(solution.problem)
    offers = problem.offers
    if not offers.has_channel:
        return
    # The user's objective does not use the capacity, and on the user's channel maybe not the SNR.
    capacity_matters = problem.goal.budgeted and (
        offers.plane_waves or offers.table or not problem.goal.raw
    )
    if capacity_matters and solution.capacity.mean() < 0.01:
        if offers.plane_waves or offers.table:
            gains = stored_table(problem.flat.paths) if offers.table else problem.flat.waves.gain
        else:
            placed = {"bs_positions": solution.bs_positions, "variables": solution.variables}
            gains = channel(solution.problem, solution.positions, **placed)
        part = "path" if offers.plane_waves else "entry"
        if (strongest := gains.abs().max().item()) > 0:
            warn(
                f"the capacity is about zero: the strongest {part} "
                f"has {20 * np.log10(strongest):.0f} dB of gain and the SNR is "
                f"{problem.snr_db.max():.0f} dB. --snr-db is transmit power over noise, so with "
                "absolute gains it is often 100 or more; or give --power-dbm and --noise-dbm"
            )


def _crowding_of(solution: Solution) -> str:
    """What to tell the user if uncoupled antennas stand too close, and otherwise nothing."""
    problem = Work.of(solution.problem)
    if not problem.offers.has_channel:
        return ""
    layout = problem.layout
    points = layout.join(*read_positions(problem, solution.positions, solution.bs_positions))
    if not (crowded := crowding(layout, points, 0.5 - 1e-5)):
        return ""
    closest, prefix = crowded[0], "bs-" * crowded[1]
    return (
        f"antennas end up closer than half a wavelength ({closest:.2g}), where the model ignores "
        f"their coupling; --{prefix}min-spacing 0.5 keeps them apart, and --{prefix}efficiency "
        "0.95 models it"
    )
