"""The keys of a setting that describe the user's model: data, constants and several arrays."""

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
from fastorch.geometry.variable_records import variable_from
from fastorch.geometry.variables import Variable
from fastorch.tensors import as_tensor

ARRAY_KEYS = ("antennas", "size", "min_spacing", "ports", "places", "efficiency", "origin", "feeds")
_DATA_STREAM = 3
"""The random stream of the data's seed. It keeps data that are drawn with `random_paths` from
repeating the users' paths."""


def names_of(function: Callable[..., Any]) -> list[str]:
    """The names of a function's arguments, or those of a module's `forward`."""
    return list(inspect.signature(getattr(function, "forward", function)).parameters)


def draw_data(
    function: Callable[..., Any] | None,
    constants: Mapping[str, Any],
    keys: Mapping[str, Any],
    batch: int,
    seed: int,
) -> dict[str, Tensor]:
    """Return the data that `function` draws and the numeric `constants`, each `[B, ...]`.

    The function may ask for any of the `constants` and of the setting's `keys` by name.
    """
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
    except Exception as error:  # the user's function may raise anything
        raise ValueError(
            f"{subject} raised {type(error).__name__}: {error} (given {', '.join(given)})"
        ) from error
    return read_data(found, (batch,), f"what {subject} returns")


def variables_from(tables: Mapping[str, Any], sizes: Mapping[str, Any]) -> dict[str, Variable]:
    """Build the variables. A subset's `among` may name one of `sizes`, as a shape's side may."""
    variables = {}
    for name, table in tables.items():
        if isinstance(table, Mapping):
            needed = {"choice": "values", "subset": "among"}.get(str(table.get("kind")))
            if needed and needed not in table:
                raise ValueError(f"variable {name!r} is a {table['kind']}, so it needs {needed}")
            if isinstance(among := table.get("among"), str):
                size = sizes[check_choice(f"variable {name!r}: among", among, sizes)]
                table = {**table, "among": size}
        variables[name] = variable_from(name, table, sizes)
    return variables


def origins_of(name: str, origin: Any, size: Any, count: int | None) -> list[Any] | None:
    """Return one origin for each array if `origin` lists several, and None if it is one point."""
    point_axes = np.ndim(size)
    listed = origin.tolist() if hasattr(origin, "tolist") else origin
    if not isinstance(listed, list | tuple) or (point_axes and not any(map(np.ndim, listed))):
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
        if not arrays or not all(isinstance(table, Mapping) for table in arrays):
            raise ValueError(
                "bs_arrays must be a count, or a list of tables such as "
                f"{{ antennas = 2, size = 4, origin = 10 }}, not {arrays!r}"
            )
        for key in (key for table in arrays for key in table):
            check_choice("a key in bs_arrays", key, ARRAY_KEYS)
    elif arrays is not None:
        arrays = [{}] * check_integer("bs_arrays", arrays, 1, limits.ANTENNAS)
    origins = origins_of("bs_origin", shared["origin"], shared["size"], arrays and len(arrays))
    arrays = arrays or [{}] * len(origins or [None])
    origins = origins or [shared["origin"]] * len(arrays)
    return [
        shared | {"origin": origin} | dict(table)
        for origin, table in zip(origins, arrays, strict=True)
    ]
