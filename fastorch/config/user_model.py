"""The keys of a setting that describe a caller's own model: variables, data and several arrays."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from fastorch import limits
from fastorch.calls import name_of
from fastorch.channels.draws import derive_seed
from fastorch.channels.given import check_names, read_data
from fastorch.errors import check_choice, check_integer
from fastorch.tensors import as_tensor

ARRAY_KEYS = ("antennas", "size", "min_spacing", "ports", "places", "efficiency", "origin")
_DATA_STREAM = 3
"""So that data made with `random_paths` and the given seed are not the users' own paths again."""


def names_of(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(getattr(function, "forward", function)).parameters)


def draw_data(
    function: Callable[..., Any] | None,
    constants: Mapping[str, Any],
    keys: Mapping[str, Any],
    batch: int,
    seed: int,
) -> dict[str, Tensor]:
    """What `function` draws, and the `constants` for each sample. It may name those, and `keys`."""
    count = max(batch, 1)  # a function need not know how to draw nothing
    drawn = {} if function is None else _drawn(function, {**keys, **constants}, count, seed)
    check_names({"the drawn data": drawn, "constants": constants})
    shared = {
        name: as_tensor(f"the constant {name!r}", value).double()
        for name, value in constants.items()
        if not isinstance(value, str)  # which only the data function can use
    }
    whole = drawn | {name: t.expand(count, *t.shape) for name, t in shared.items()}
    return {name: t[:batch] for name, t in whole.items()}


def _drawn(
    function: Callable[..., Any], offered: dict[str, Any], batch: int, seed: int
) -> dict[str, Tensor]:
    subject, names = f"the data function {name_of(function)!r}", names_of(function)
    if not {"batch", "seed"} <= set(names):
        raise ValueError(f"{subject} must have the arguments batch and seed, not {names}")
    # Every library's generator takes 32 bits.
    offered |= {"batch": batch, "seed": derive_seed(seed, _DATA_STREAM) % 2**32}
    bound = getattr(function, "keywords", {})  # of a functools.partial
    given = {name: offered[name] for name in names if name in offered and name not in bound}
    try:
        found = function(**given)
    except Exception as error:  # a caller's function may raise anything
        raise ValueError(
            f"{subject} raised {type(error).__name__}: {error} (given {', '.join(given)})"
        ) from error
    return read_data(found, (batch,), f"what {subject} returns")


def origins_of(name: str, origin: Any, size: Any, count: int | None) -> list[Any] | None:
    """One for each array, if `origin` has an axis more than a single corner has."""
    corner = np.ndim(size)
    listed = origin.tolist() if hasattr(origin, "tolist") else origin
    if not isinstance(listed, list | tuple) or (corner and not any(map(np.ndim, listed))):
        return None
    if not listed or count not in (None, len(listed)):
        raise ValueError(
            f"{name} lists {len(listed)} origins for {count or 1} arrays; give one for all, or one "
            "for each. Each is a number if the size is, and else a pair"
        )
    return list(listed)


def station_parts(arrays: Any, shared: dict[str, Any]) -> list[dict[str, Any]]:
    """The `ARRAY_KEYS` of each of a base station's arrays, from the key `bs_arrays`."""
    if isinstance(arrays, list | tuple):
        if not arrays or not all(isinstance(own, Mapping) for own in arrays):
            raise ValueError(
                "bs_arrays must be a count, or a list of tables such as "
                f"{{ antennas = 2, size = 4, origin = 10 }}, not {arrays!r}"
            )
        for key in (key for own in arrays for key in own):
            check_choice("a key in bs_arrays", key, ARRAY_KEYS)
    elif arrays is not None:
        arrays = [{}] * check_integer("bs_arrays", arrays, 1, limits.ANTENNAS)
    origins = origins_of("bs_origin", shared["origin"], shared["size"], arrays and len(arrays))
    arrays = arrays or [{}] * len(origins or [None])
    origins = origins or [shared["origin"]] * len(arrays)
    return [shared | {"origin": at} | dict(own) for at, own in zip(origins, arrays, strict=True)]
