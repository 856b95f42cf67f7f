"""What a release promises, as plain data. `python -m tests.release` prints it, to pin a new one."""

import argparse
import dataclasses
import inspect
import json
import re
import warnings

import torch

import fastorch as ft
from fastorch.cli import _parser
from fastorch.model.layout import Layout
from fastorch.objectives.base import Allocation, Objective, Scene, Transmission
from fastorch.objectives.streams import as_factor, columns
from fastorch.solvers.placement import Placement
from fastorch.solvers.registry import METHODS, resolve
from fastorch.studies.results import Results
from tests.helpers import GEOMETRIES, ROOT, geometry, make

FOR_OBJECTIVES = Allocation, Objective, Scene, Transmission, as_factor, columns
"""What the manual's own objective imports or is given."""
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Each public name's parameters as (name, kind, default); None for a mere attribute."""
    named = {name: getattr(ft, name) for name in ft.__all__}
    for home in ("functional", "models"):
        module = named.pop(home)
        named |= {f"{home}.{name}": getattr(module, name) for name in module.__all__}
    named |= {own.__name__: own for own in (Layout, Placement, Results, *FOR_OBJECTIVES)}
    found = {f"method {name}": _parameters(resolve(name)) for name in METHODS}
    for name, value in named.items():
        is_class = isinstance(value, type)
        found[name] = None if is_class and issubclass(value, Exception) else _parameters(value)
        ours = [c for c in value.__mro__ if c.__module__.startswith("fastorch")] if is_class else []
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        for member in {*(m for c in ours for m in vars(c)), *(f.name for f in fields)}:
            if not member.startswith("_"):
                held = getattr(value, member, None)
                found[f"{name}.{member}"] = _parameters(held) if callable(held) else None
    return found


def flags():
    """Each command's flags as (default, number of values, choices)."""
    commands = next(a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": [action.default, action.nargs, list(action.choices or [])]
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def draws():
    """Samples of what each kind of seeded draw gives."""
    line, plane = ft.random_paths(2, 2, 3, 7), ft.random_paths(2, 2, 3, 7, planar=True, rician_k=2)
    errors = {"aod_error_deg": 2, "aoa_error_deg": 1, "gain_error": 0.1, "seed": 3}
    return [
        [t[1, 1].flatten().tolist() for t in (p.gain.real, p.gain.imag, p.arrival, p.departure)]
        for p in (line, plane, *(ft.perturb_paths(own, **errors) for own in (line, plane)))
    ]


def other_draws():
    """The same for delays, ensembles and pilots."""
    paths = ft.random_paths(2, 2, 3, 7, delay_spread=50e-9)
    ensembles = (
        ft.Ensemble.fading(paths, 2, 5),
        ft.Ensemble.fading(paths, 2, 5, rayleigh=True),
        ft.Ensemble.uncertain(paths, 2, 2, 5, gain_error=0.1),
        ft.Ensemble.wideband(paths, 100e6, 2, 3e9),
    )
    members = [ensemble.members[1] for ensemble in ensembles]
    pilots = ft.sound(ft.Problem(paths, ft.FluidArray(2, 4), ft.FixedArray(2)), 4, 0, 5)
    found = [paths.delay * 1e9, pilots.measured.real, pilots.measured.imag]
    found += [t for own in members for t in (own.gain.real, own.gain.imag, own.departure)]
    return [t[1, 1].flatten().tolist() for t in found]


def port_draws():
    """The same for rich scattering, and for a dataset's stream of problems."""
    arrays = ft.FluidArray(1, 2.0, ports=5), ft.FixedArray(2)
    table = ft.rich_scattering(2, 2, *arrays, seed=7).values
    gain = next(iter(ft.ProblemDataset({"paths": 3}, batch=2, seed=7))).paths.gain
    return [torch.view_as_real(t[1, 1]).flatten().tolist() for t in (table, gain)]


def values():
    """What each objective is worth at a random layout, and what `auto` makes of it."""
    line = ft.FluidArray(1, 3.0), ft.FluidArray(3, 3.0, 0.5)
    base = ft.Problem(ft.random_paths(3, 2, 4, 7), *line)
    objectives = "capacity", "zf", "mmse", "min-rate", ft.LeastPower(2)
    problems = {
        f"{objective} {downlink}": base.replace(objective=objective, downlink=downlink)
        for objective in objectives
        for downlink in (False, True)
    }
    problems["ensemble"] = base.replace(paths=ft.Ensemble.fading(base.paths, 4, quantile=0.25))
    problems["coupled"] = base.replace(users=ft.FluidArray(2, 2, 0.2, coupling=ft.Coupling()))
    sign = {name: -1 if "Least" in name else 1 for name in problems}
    return {
        f"{method} {name}": (sign[name] * ft.solve(problem, method).value).tolist()
        for name, problem in problems.items()
        for method in ("auto", "random")
    }


def capacities():
    """What the methods reach on small problems."""
    runs = {f"{m} {name}": (geometry(name), m) for name in GEOMETRIES for m in ("auto", "random")}
    runs |= {m: (make(2), m) for m in ("fixed", "spread", "simplified-iwf-es", "predictor")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ft.FastorchWarning)
        return {name: ft.solve(*run).capacity.tolist() for name, run in runs.items()}


if __name__ == "__main__":
    manual = {page.name: found for page in PAGES if (found := blocks(page, "python"))}
    files = [text for page in PAGES for text in blocks(page, "toml")]
    shell = "".join(text for page in PAGES for text in blocks(page, "sh")).replace("\\\n", "")
    commands = [line for line in shell.splitlines() if line.startswith("fastorch ")]
    recorded = signatures, flags, draws, other_draws, port_draws, values, capacities
    promises = {f.__name__: f() for f in recorded}
    examples = {"manual": manual, "files": files, "commands": commands}
    lines = [
        f"{json.dumps(name)}: {json.dumps(value, sort_keys=True)}"
        for name, value in (promises | examples).items()
    ]
    print("{\n" + ",\n".join(lines) + "\n}")
