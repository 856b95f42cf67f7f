"""A user's subclass of `Channel` or `Objective` as the value of a setting's key."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor

from fastorch.calls import name_of
from fastorch.channels.base import Channel
from fastorch.channels.paths import Paths
from fastorch.config.user_code import loaded
from fastorch.objectives.base import Objective


def channel_class(value: Any) -> type[Channel] | None:
    """The subclass of `Channel` that the key `channel` names, or None for a function."""
    found = loaded(value)
    return found if isinstance(found, type) and issubclass(found, Channel) else None


def build_channel(
    kind: type[Channel], data: dict[str, Tensor], random: Callable[[], Paths]
) -> Channel:
    """Construct the channel, passing by name those of the data that its constructor takes.

    A subclass of `Paths` gets `random` paths too, unless the data hold gains.
    """
    parameters = inspect.signature(kind).parameters
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    arguments = {name: t for name, t in data.items() if takes_all or name in parameters}
    construct: Callable[..., Channel] = kind
    if issubclass(kind, Paths) and "gain" not in data:
        paths = random()
        if paths.planar and kind.__init__ is not Paths.__init__:
            raise ValueError(
                f"planar paths cannot pass through the constructor of {kind.__name__}; draw its "
                "arguments with a data function, or set planar = false"
            )
        construct, arguments = kind.from_cosines if paths.planar else kind, paths.data | arguments
    try:
        channel = construct(**arguments)
    except TypeError as error:
        raise ValueError(
            f"the channel {kind.__name__!r} cannot be made from the data [{', '.join(data)}] "
            f"({error}); let the function in data return each of its arguments by name"
        ) from error
    if not channel.data:
        raise ValueError(f"the channel {kind.__name__!r} got no data; draw it with the key data")
    return channel


def names_objective(value: Any) -> bool:
    """Whether the key `objective` gives an `Objective` or a class of them, and not a function."""
    found = loaded(getattr(value, "func", value))  # a partial holds a class and its arguments
    return isinstance(found, Objective) or (
        isinstance(found, type) and issubclass(found, Objective)
    )


def objective_from(value: Any) -> Any:
    """The key `objective` as `Problem` takes it. A class is called with its arguments."""
    if not names_objective(value):
        return value
    if isinstance(found := loaded(value), Objective):
        return found
    try:
        return found()
    except TypeError as error:
        name = name_of(value)
        raise ValueError(
            f"the objective {name!r} cannot be made ({error}); give its arguments in a table, as "
            f'in objective = {{ name = "file.py:{name}", weight = 2 }}'
        ) from error


def is_fama(value: Any) -> bool:
    """Whether the key `objective` asks for fluid antenna multiple access."""
    goal = objective_from(value)
    return goal == "fama" or (isinstance(goal, Objective) and goal.is_fama)
