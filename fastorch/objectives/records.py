"""How a file stores the user's subclass of `Objective`: its name and data, never its code."""

from typing import Any, NoReturn

from fastorch.objectives.base import Objective, states_rates
from fastorch.tensors import plain_values

_DESCRIPTION = ("name", "sign", "budgeted", "failure", "has_rates")
"""The attributes that a loaded solution needs for its tables and messages."""


def class_record(objective: Objective) -> dict[str, Any]:
    """The class's name, its description and its attributes, in values that JSON keeps."""
    quantity, unit = objective.describe()
    description = {name: getattr(objective, name) for name in _DESCRIPTION}
    return {
        "class": type(objective).__name__,
        "description": plain_values(description | {"quantity": quantity, "unit": unit}),
        "attributes": plain_values(vars(objective)),
    } | ({"states_rates": True} if states_rates(objective) else {})


class AbsentObjective(Objective):
    """Stands for a user's subclass in a loaded solution. Scoring it asks for the class again."""

    raw = True  # the class may have been one that needs no channel

    def __init__(self, record: dict[str, Any]) -> None:
        self.record = record
        self.attributes = record["attributes"]
        for name in (*_DESCRIPTION, "quantity", "unit"):
            setattr(self, name, record["description"][name])

    @property
    def _states_rates(self) -> bool:
        return bool(self.record.get("states_rates"))

    def _refuse(self, *arguments: Any, **named: Any) -> NoReturn:
        name = self.record["class"]
        raise ValueError(
            f"the objective {name!r} is a class, and files hold only its name and data; give it "
            f"again with problem.replace(objective={name}(...))"
        )

    allocate = score = transmit = _refuse

    def __repr__(self) -> str:
        return f"{self.record['class']}(without its code)"
