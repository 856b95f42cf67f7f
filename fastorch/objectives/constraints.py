"""The user's functions as constraints."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fastorch.calls import Callee, name_of
from fastorch.objectives.base import Scene

MET = 1e-6
"""A constraint is met if its slack falls short of 0 by at most this share of its typical size.

`Scorer.units` gives that size, so the verdict does not depend on the constraint's unit."""


def read_constraints(subject_to: Any) -> dict[str, Callee]:
    """Return the constraints by their functions' names. A repeated name gets a number."""
    listed = [subject_to] if callable(subject_to) else subject_to
    if not isinstance(listed, Sequence) or not all(map(callable, listed)):
        raise ValueError(f"subject_to must be a list of torch functions, not {subject_to!r}")
    named: dict[str, Callee] = {}
    for number, function in enumerate(listed):
        name = name_of(function)
        named[f"{name}_{number}" if name in named else name] = Callee("constraint", function)
    return named


def slack_of(constraint: Callee, scene: Scene) -> Tensor:
    """Call a constraint on the scene, and return its checked value, `[R]` or `[R, K]`."""
    if not len(scene):
        return scene.power.new_zeros(0)
    value = constraint(scene.named())
    if value.ndim not in (1, 2) or len(value) != len(scene):
        raise ValueError(
            f"{constraint} returned shape {list(value.shape)}; it must return [R] or [R, K], and "
            f"here R is {len(scene)}"
        )
    if value.dtype == torch.bool:
        raise ValueError(
            f"{constraint} returned dtype bool; return a number that is 0 or more where it is met, "
            "such as a - b for a >= b"
        )
    return constraint.require_finite(constraint.require_real(value))


def joined(slacks: dict[str, Tensor], like: Tensor) -> Tensor:
    """Put all the constraints' values side by side, `[R, C]`, for the R rows of `like`."""
    columns = [slack if slack.ndim > 1 else slack[:, None] for slack in slacks.values()]
    return torch.cat([like.new_zeros(len(like), 0), *columns], 1)
