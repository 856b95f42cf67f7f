"""Wraps the user's network as a method of a study, which runs it in evaluation mode."""

import inspect
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import nn

from fastorch.config.user_code import import_function, loaded
from fastorch.io.files import PathLike
from fastorch.learning.checkpoint import beside, model_path, read_checkpoint
from fastorch.learning.modules import construct, evaluating


def import_solver(target: str, options: dict[str, Any], folder: Path) -> Callable[..., Any]:
    """Import the solver that `target` names, as "file.py:function" or "file.py:Class".

    For a torch module's class, the keys `model` and `network` are removed from `options`.
    """
    method = import_function("solver", target, folder)
    if isinstance(kind := loaded(method), type) and issubclass(kind, nn.Module):
        weights = beside(folder, options.pop("model", None))
        return StoredSolver(method, weights, options.pop("network", None))
    return method


class ModuleSolver:
    """A solver that calls a network which is already in memory."""

    def __init__(self, model: nn.Module) -> None:
        self.model, self.__name__ = model, getattr(model, "__name__", type(model).__name__)

    def __call__(self, problem: Any, **options: Any) -> Any:
        with evaluating(self.model):
            return self.model(problem, **options)


class StoredSolver:
    """A solver made from a network's class and its trained weights.

    Each worker builds the network itself, since a class defined in a file cannot be sent to it.
    """

    def __init__(self, kind: Callable[..., Any], weights: PathLike | None, arguments: Any) -> None:
        self.kind, self.__name__ = kind, kind.__name__
        if weights is None:
            raise ValueError(
                f"the network {self.__name__} needs its trained weights; give model, the folder "
                "of a finished run of `fastorch train`"
            )
        self._stored = stored = read_checkpoint(model_path(weights))
        self.arguments = stored.config["network"] if arguments is None else arguments
        self.digest = stored.digest()
        _ = self._model  # weights that do not fit are refused before any work

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self._model.forward)

    @cached_property
    def _model(self) -> nn.Module:
        return self._stored.restore(construct(self.kind, self.arguments, 0)).eval()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_model"}

    def __call__(self, problem: Any, **options: Any) -> Any:
        device = problem.paths.device  # a study's own, if it has one
        model = self._model if device.type == "cpu" else self._model.to(device)
        return model(problem, **options)
