"""Helpers for any torch module in training and studies: modes, seeding and comparing."""

import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import nn

_WRAPPED = "_orig_mod"
"""The name under which the result of `torch.compile` holds the original module."""


@contextmanager
def keeping_modes(model: nn.Module) -> Iterator[None]:
    """On exit, restore the mode (training or evaluation) of each of the model's modules."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Put the model in evaluation mode, and restore its modes on exit."""
    with keeping_modes(model):
        model.eval()
        yield


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generators, which dropout and initialisers use; restore them on exit."""
    devices = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(devices):
        torch.default_generator.manual_seed(seed)
        for device in devices:
            torch.cuda.default_generators[device].manual_seed(seed)
        yield


def construct(kind: Callable[..., Any], arguments: Any, seed: int) -> nn.Module:
    """Create the user's network from its class and the arguments in the table `network`."""
    if not isinstance(arguments, Mapping):
        raise ValueError(f"network must be a table of the class's arguments, not {arguments!r}")
    try:
        with seeded(seed):
            model = kind(**arguments)
    except Exception as error:  # the user's class may raise anything
        raise ValueError(
            f"cannot make {kind.__name__} with the network arguments {dict(arguments)}: {error}"
        ) from error
    if not isinstance(model, nn.Module):
        raise ValueError(f"{kind.__name__} must be a torch.nn.Module, not {type(model).__name__}")
    return model


def uncompiled(model: Any) -> Any:
    """Return the module that `torch.compile` has wrapped, or else `model` itself."""
    return model._modules.get(_WRAPPED, model) if isinstance(model, nn.Module) else model


def plain_name(name: str) -> str:
    """Return the name that a weight or a submodule would have without `torch.compile`."""
    return ".".join(part for part in name.split(".") if part != _WRAPPED)


def has_layers_of(model: nn.Module, kind: Any) -> bool:
    """Whether the submodules of `model` have the same types as those of a default `kind()`."""
    return [*map(type, model.modules())][1:] == _layers(kind)


def is_unchanged(model: nn.Module, kind: type[nn.Module]) -> bool:
    """Whether `model` computes as a plain `kind` does: same methods, same layers and no hooks."""
    if not (isinstance(model, kind) and has_layers_of(model, kind)):
        return False
    methods = {
        name for name, member in vars(kind).items() if isinstance(member, types.FunctionType)
    }
    return all(
        getattr(type(model), name) is getattr(kind, name) and name not in vars(model)
        for name in methods - {"__init__", "loss"} | {"__call__"}
    ) and not any(
        part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part)
        for part in model.modules()
    )


@cache
def _layers(kind: type[nn.Module]) -> list[type]:
    return [*map(type, kind().modules())][1:]
