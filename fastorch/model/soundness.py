"""Warnings about user code that is random, or that mixes the rows of its batch.

A search scores many layouts of many samples as the rows of one batch. It relies on each row's
result being repeatable, and on that result depending on its own row alone.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from fastorch.calls import Callee
from fastorch.channels.capabilities import channel_functions, member_channel
from fastorch.channels.link import channel_matrix
from fastorch.channels.records import is_built_in_channel
from fastorch.errors import warn
from fastorch.model.scenes import scene_at
from fastorch.model.work import Work
from fastorch.objectives.base import Scene
from fastorch.objectives.constraints import slack_of
from fastorch.objectives.registry import is_built_in_objective
from fastorch.tensors import generator_for

_ROWS = 4
"""The number of rows on which the user's code is tried."""
_SAME = 1e-4
"""The relative tolerance for equal results. It is loose, as float32 rounding varies by batch."""
_PASSED: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
"""The functions and classes that have passed, each with the state that it passed in."""


class _UserCode(NamedTuple):
    """One piece of the user's code."""

    subject: str
    code: Any
    """The function or the class."""
    state: Any
    """Whatever else its result is known to depend on."""
    result: Callable[[Work, Scene], Tensor]


@torch.no_grad()
def warn_of_unsound_code(problem: Work) -> None:
    """Try each of the user's functions and classes twice on a few rows, and then on fewer rows."""
    pieces = [piece for piece in _pieces(problem) if not _has_passed(piece)]
    if not pieces or not len(problem):
        return
    try:
        flat, points = _trial_rows(problem)
        scene = scene_at(flat, *flat.layout.ends(points))
        for piece in pieces:
            _check(piece, flat, scene, informative=len(problem) > 1 or flat.layout.moves)
    except (ValueError, RuntimeError, IndexError):
        return  # if the failure matters, the solve itself reports it


def _pieces(problem: Work) -> Iterator[_UserCode]:
    def of_function(callee: Callee, result: Callable[[Work, Scene], Tensor]) -> _UserCode:
        return _UserCode(
            str(callee), callee.function, getattr(callee.function, "training", 0), result
        )

    def of_class(role: str, value: Any, result: Callable[[Work, Scene], Tensor]) -> _UserCode:
        numbers = {n: v for n, v in vars(value).items() if isinstance(v, str | int | float)}
        return _UserCode(f"{role} {type(value).__name__!r}", type(value), numbers, result)

    channel, goal = member_channel(problem.paths), problem.goal
    if functions := channel_functions(channel):
        yield of_function(functions[0], _matrix)
    elif not is_built_in_channel(channel):
        yield of_class("channel", channel, _matrix)
    if goal.callees:
        yield of_function(goal.callees[0], _score)
    elif not is_built_in_objective(goal):
        yield of_class("objective", goal, _score)
    for callee in problem._constraints.values():
        yield of_function(callee, lambda _, scene, callee=callee: slack_of(callee, scene))  # type: ignore[misc]


def _matrix(flat: Work, scene: Scene) -> Tensor:
    return channel_matrix(flat, *flat.layout.ends(_layouts(flat)[: len(flat)]))


def _score(flat: Work, scene: Scene) -> Tensor:
    return flat.goal.score(scene, flat.goal.allocate(scene).factor)


def _layouts(problem: Work) -> Tensor:
    return problem.layout.draw((_ROWS,), generator_for(0))


def _trial_rows(problem: Work) -> tuple[Work, Tensor]:
    """A few rows of the flat problem, each with a random layout and random variables."""
    part = problem[torch.arange(_ROWS, device=problem.paths.device) % len(problem)]
    if part.variables:
        space = part.space()
        points = space.draw((_ROWS,), generator_for(0))
        part = part.bound(space.values(points, part.power))
    return part.flat[:: part.members.count], _layouts(problem)


def _has_passed(piece: _UserCode) -> bool:
    with suppress(TypeError, KeyError):  # some callables cannot be hashed or weakly referenced
        return _PASSED[piece.code] == piece.state
    return False


def _check(piece: _UserCode, flat: Work, scene: Scene, informative: bool) -> None:
    whole = piece.result(flat, scene)
    if not _agree(whole, piece.result(flat, scene)):
        warn(
            f"{piece.subject} gives different results for the same input, so the search and the "
            "reported value are unreliable; draw random numbers beforehand and pass them as data, "
            "use an Ensemble, or put a network in eval() mode"
        )
    elif not all(_agree(whole[:n], piece.result(flat[:n], scene[:n])) for n in (1, _ROWS - 1)):
        warn(
            f"{piece.subject} gives a row another result when the other rows of its batch change. "
            "The rows are unrelated samples and layouts, so the answer is unreliable; never "
            "reduce over the first axis, and keep all that differs by sample in the data"
        )
    elif informative:
        with suppress(TypeError):
            _PASSED[piece.code] = piece.state


def _agree(first: Tensor, second: Tensor) -> bool:
    size = first.abs().nan_to_num(0, 0, 0).max().item() if first.numel() else 0.0
    return first.shape == second.shape and torch.allclose(first, second, 0, _SAME * size)
