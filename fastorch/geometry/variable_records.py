"""Variables as tables of plain values, which is how settings and saved solutions hold them."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from fastorch.errors import check_choice
from fastorch.geometry.beams import Beams
from fastorch.geometry.discrete import Choice, Subset
from fastorch.geometry.variables import Box, Phases, Variable
from fastorch.tensors import as_array, as_tensor

KINDS: dict[str, type[Variable]] = {
    "phases": Phases,
    "box": Box,
    "beams": Beams,
    "choice": Choice,
    "subset": Subset,
}


def variable_table(variable: Variable) -> dict[str, Any]:
    """Return the variable's kind and fields as plain values, which JSON and TOML can hold.

    A field of complex numbers becomes a table of their `real` and their `imag` parts.
    """
    kind = next(
        name for name, variable_type in KINDS.items() if isinstance(variable, variable_type)
    )
    return {"kind": kind} | {
        field.name: _split_complex(getattr(variable, field.name))
        for field in fields(variable)
        if field.init and getattr(variable, field.name) is not None
    }


def _split_complex(value: Any) -> Any:
    if not np.iscomplexobj(value):
        return value
    return {"real": np.real(np.array(value)).tolist(), "imag": np.imag(np.array(value)).tolist()}


def _joined_complex(key: str, value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    if set(value) != {"real", "imag"}:
        raise ValueError(f"complex {key} needs the keys real and imag, not {list(value)}")
    real, imag = (as_array(as_tensor(key, value[part])) for part in ("real", "imag"))
    return real + 1j * imag


def variable_from(name: str, table: Any, sizes: Mapping[str, Any]) -> Variable:
    """Build a variable from its table. An entry of its shape may be the name of one of `sizes`."""
    if not isinstance(table, Mapping) or not {"kind", "shape"} <= set(table):
        raise ValueError(
            f'variable {name!r} needs a kind and a shape, as in {{ kind = "phases", shape = 32 }}; '
            f"it is {table!r}"
        )
    try:
        arguments = dict(table)
        kind = KINDS[check_choice("kind", arguments.pop("kind"), KINDS)]
        for key in arguments:
            check_choice("key", key, [field.name for field in fields(kind) if field.init])
        arguments["shape"] = [
            sizes[check_choice("a side of shape", n, sizes)] if isinstance(n, str) else n
            for n in sides_of(arguments)
        ]
        return kind(**{key: _joined_complex(key, value) for key, value in arguments.items()})
    except ValueError as error:
        raise ValueError(f"variable {name!r}: {error}") from error


def sides_of(table: Any) -> list[Any]:
    """Return the entries of a table's shape as a list, without checking them."""
    shape = table.get("shape") if isinstance(table, Mapping) else None
    return list(shape) if isinstance(shape, list | tuple) else [shape]
