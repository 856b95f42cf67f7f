"""The objectives that `Problem` knows by name, and their form in settings and files."""

import dataclasses
from dataclasses import dataclass
from functools import cache
from typing import Any

from fastorch.calls import Absent, name_of
from fastorch.errors import check_choice
from fastorch.objectives.base import DECLARATIONS, Objective
from fastorch.objectives.capacity import Capacity
from fastorch.objectives.fama import Fama
from fastorch.objectives.function import Function, Maximise, Minimise
from fastorch.objectives.least_power import LeastPower
from fastorch.objectives.min_rate import MinRate
from fastorch.objectives.mmse import Mmse
from fastorch.objectives.mrt import MaximumRatio
from fastorch.objectives.records import AbsentObjective, class_record
from fastorch.objectives.sum_rate import WeightedRates
from fastorch.objectives.zero_forcing import ZeroForcing

OBJECTIVES: dict[str, Any] = {
    kind.name: kind
    for kind in (Capacity, ZeroForcing, Mmse, MinRate, LeastPower, Fama, MaximumRatio)
}
_USER_CLASS = "class"
"""The name in the record of a user's subclass, which no file can rebuild."""


@dataclass(frozen=True)
class SumRate:
    """The objective Σ weight · rate, in bit/s/Hz.

    $$max Σ_u w_u R_u$$

    Args:
        processing: "capacity", "zf", "mmse" or "mrt".
        weights: one for each user, none negative. By default all are 1.
        streams: the most that a user may send or receive. By default, one for each antenna.

    Examples:
        >>> link = ft.Paths([[1]], aoa=[[1.0]], aod=[[2.0]]), ft.FixedArray(1), ft.FixedArray(3)
        >>> problem = ft.Problem(*link, snr_db=0, objective=ft.SumRate("mmse", weights=[5]))
        >>> round(ft.evaluate(problem).item(), 6)  # 5 log2(1 + 3)
        10.0
    """

    processing: str
    weights: Any = None
    streams: int | None = None

    def __post_init__(self) -> None:
        sums = [name for name, kind in OBJECTIVES.items() if issubclass(kind, WeightedRates)]
        check_choice("processing", self.processing, sums)
        for name, value in vars(resolve(self)).items():
            object.__setattr__(self, name, value)


def resolve(objective: Any) -> Objective:
    """Return the `Objective` for whatever the user gave as `objective`."""
    if isinstance(objective, Objective):
        return objective
    if isinstance(objective, SumRate):
        return OBJECTIVES[objective.processing](objective.weights, objective.streams)
    if isinstance(objective, type):
        raise ValueError(f"objective is the class {objective.__name__}; call it with its arguments")
    if callable(objective):
        return Function(objective)
    return _named(check_choice("objective", objective, OBJECTIVES))


@cache
def _named(name: str) -> Objective:
    return _construct(name)


def _construct(name: str, **arguments: Any) -> Objective:
    kind = OBJECTIVES[check_choice("objective", name, OBJECTIVES)]
    fields = dataclasses.fields(kind)
    if extra := [key for key in arguments if key not in {field.name for field in fields}]:
        raise ValueError(f"objective {name!r} takes no {extra[0]}")
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in arguments:
            raise ValueError(
                f"objective {name!r} needs a {field.name}; in Python, give "
                f"{kind.__name__}({field.name}=...)"
            )
    return kind(**arguments)


def arguments_of(name: str) -> list[str]:
    """The names of the arguments that the built-in objective `name` takes."""
    kind = OBJECTIVES[check_choice("objective", name, OBJECTIVES)]
    return [field.name for field in dataclasses.fields(kind)]


def from_record(name: str, **arguments: Any) -> Any:
    """Rebuild an objective as the user would give it: by name if it has no arguments."""
    if name == Function.name:
        absent, minimise = Absent(arguments.pop("function")), arguments.pop("minimise", False)
        if "rates" in arguments:
            arguments["rates"] = Absent(str(arguments["rates"]))
        return (
            (Minimise if minimise else Maximise)(absent, **arguments)
            if minimise or arguments
            else absent
        )
    if name == _USER_CLASS:
        return AbsentObjective(arguments)
    objective = _construct(name, **arguments)
    if not arguments:
        return name
    shared = {field.name for field in dataclasses.fields(WeightedRates)}
    is_sum = isinstance(objective, WeightedRates) and shared.issuperset(arguments)
    return SumRate(name, **arguments) if is_sum else objective


def to_record(objective: Objective) -> dict[str, Any]:
    """The arguments of `from_record`, in plain values."""
    if isinstance(objective, AbsentObjective):
        return {"name": _USER_CLASS} | objective.record
    behaviour = DECLARATIONS.defining_class(type(objective))
    if isinstance(objective, Function) and behaviour in (Function, Minimise):
        options = {
            "quantity": objective.quantity,
            "unit": objective.unit,
            "minimise": objective.sign < 0,
            "rates": None if objective.rates is None else name_of(objective.rates),
        }
        return {"name": objective.name, "function": objective.title} | {
            k: v for k, v in options.items() if v
        }
    if not is_built_in_objective(objective):
        return {"name": _USER_CLASS} | class_record(objective)
    values = {name: getattr(objective, name) for name in arguments_of(objective.name)}
    return {"name": objective.name} | {k: v for k, v in values.items() if v is not None}


def is_built_in_objective(objective: Objective) -> bool:
    """Whether none of the user's code takes part in the objective."""
    return OBJECTIVES.get(objective.name) is DECLARATIONS.defining_class(type(objective))


def label_of(objective: Objective) -> str:
    """The objective's name, or that of the user's function."""
    return name_of(objective.callees[0].function) if objective.callees else objective.name
