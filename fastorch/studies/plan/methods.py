"""What a study compares: built-in methods, bounds, and the user's solvers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from fastorch.bounds.approximations import approximation
from fastorch.bounds.upper import upper_bound
from fastorch.config.read_setting import read_setting
from fastorch.config.setting import RANDOM_ONLY
from fastorch.config.tables import as_record
from fastorch.errors import check_choice, check_integer, check_table
from fastorch.learning.as_solver import ModuleSolver, import_solver
from fastorch.learning.checkpoint import beside, model_for
from fastorch.learning.networks.lines.network import Predictor
from fastorch.learning.networks.pilots.network import PilotPredictor
from fastorch.solvers import registry
from fastorch.solvers.registry import PILOT_PREDICTOR
from fastorch.studies.plan.settings import setting_record, shown_setting
from fastorch.studies.resume.fingerprints import identity

FORMULAS: dict[str, Callable[..., Any]] = {
    "upper-bound": upper_bound,
    "approximation": approximation,
}
BLOCK = 1000
"""Channels are drawn in blocks of this many, so that they do not depend on any chunk's size."""
_ENTRY_KEYS = ("method", "label", "setting", "draws", "chunk")
"""The keys of a method's entry that the study reads, and that are not options of the method."""
_CONIC_CHUNK, _FUNCTION_CHUNK = 4, 250
"""Default chunk sizes for methods whose speed the registry cannot know: penalty-MM through its
conic solver, which is hundreds of times slower than in torch, and the user's function."""


@dataclass(frozen=True)
class StudyMethod:
    """A method with its options, which gives one curve.

    It holds all that it needs, so a worker reads no file.
    """

    label: str
    method: str | Callable[..., Any]
    options: dict[str, Any]
    setting: dict[str, Any]
    """Changes to the arrays, power, errors or objective, for this method alone."""
    draws: int
    chunk: int

    @property
    def is_formula(self) -> bool:
        """Whether this is a bound or an approximation, which gives values but no positions."""
        return isinstance(self.method, str) and self.method in FORMULAS

    @property
    def option_names(self) -> list[str]:
        """The options that the method names, and so that a sweep may set."""
        if self.is_formula or self.method == PILOT_PREDICTOR:
            return ["kind" if self.is_formula else "model"]
        names = {*registry.options_of(self.method), "search_paths"} - {"seed", *_ENTRY_KEYS}
        return sorted(names)

    def record(self) -> dict[str, Any]:
        """Return the fields in a form that JSON can hold, with fingerprints in place of code."""
        return as_record(
            vars(self)
            | {
                "method": identity(self.method),
                "options": identity(self.options),
                "setting": setting_record(self.setting),
            }
        )


def as_table(entry: Any) -> dict[str, Any]:
    """Return an entry of `methods` as a new dict, even if it is only a name or a function."""
    return dict(entry) if isinstance(entry, Mapping) else {"method": entry}


def read_method(entry: Any, folder: Path, draws: int, chunk: int | None) -> StudyMethod:
    """Read an entry of `methods`: a name, function, network, or table of `method` and options."""
    options = as_table(entry)
    if "method" not in options:
        raise ValueError(
            f"each entry of methods needs the key method; this has {', '.join(options)}"
        )
    method = options.pop("method")
    if isinstance(method, str) and ":" in method:
        method = import_solver(method, options, folder)
    elif isinstance(method, nn.Module):
        method = ModuleSolver(method)
    elif isinstance(method, type) and issubclass(method, nn.Module):
        raise ValueError(f"method {method.__name__} is a class; give the trained network itself")
    elif not callable(method):
        check_choice("method", method, [*registry.METHODS, PILOT_PREDICTOR, *FORMULAS])
    setting = read_setting("a method's setting", options.pop("setting", {}), folder)
    if fixed := [key for key in RANDOM_ONLY if key in setting]:
        raise ValueError(f"a method's setting cannot change {fixed[0]}: all see the same draws")
    method_draws = min(draws, check_integer("draws", options.pop("draws", draws)))
    method_chunk, label = options.pop("chunk", chunk), options.pop("label", None)
    if label is None:
        shown = [
            f"{k}={v}"
            for k, v in (options | shown_setting(setting)).items()
            if isinstance(v, str | int | float)
        ]
        label = registry.name_of(method) + (f" ({', '.join(shown)})" if shown else "")
    if not isinstance(label, str) or not label.strip():
        raise ValueError(f"label must be text, not {label!r}")
    if isinstance(method, str) and method in FORMULAS:
        check_table(method, options, ["kind"])
    elif method == PILOT_PREDICTOR:
        check_table(method, options, ["model"])
    else:
        registry.check_options(method, options)
        if "seed" in options:
            raise ValueError("seed belongs to the study, not to one method")
    if method in ("predictor", PILOT_PREDICTOR):
        wanted: Any = Predictor if method == "predictor" else PilotPredictor
        options["model"] = model_for(wanted, beside(folder, options.get("model")))
    size = (
        _default_chunk(method, options)
        if method_chunk is None
        else check_integer("chunk", method_chunk)
    )
    return StudyMethod(label, method, options, setting, method_draws, min(size, BLOCK))


def _default_chunk(method: Any, options: dict[str, Any]) -> int:
    """Return a chunk size that is efficient, yet loses little work to an interruption."""
    if method == "penalty-mm" and options.get("backend") != "torch":
        return _CONIC_CHUNK
    registered = None if callable(method) else registry.METHODS.get(method)
    most = _FUNCTION_CHUNK if callable(method) else (registered and registered.chunk) or BLOCK
    return dividing_block(most)


def dividing_block(most: int) -> int:
    """Return the largest size up to `most` that divides a block evenly; at least 1."""
    return next((size for size in range(min(most, BLOCK), 1, -1) if BLOCK % size == 0), 1)
