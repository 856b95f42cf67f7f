"""Writes a module's extra state as JSON, in a form that keeps the types which JSON would change."""

import json
from collections import Counter, OrderedDict
from typing import Any

import numpy as np

_SCALARS = (type(None), bool, int, float, str)
_SEQUENCES: dict[str, type] = {"list": list, "tuple": tuple}
_MAPPINGS: dict[str, type] = {"dict": dict, "OrderedDict": OrderedDict, "Counter": Counter}


def tagged(name: str, value: Any) -> Any:
    """Return `value` with each container as `[type, contents]`. `name` is only for messages."""
    kind = type(value)
    if kind in _SCALARS:
        return value
    if kind is np.float64:
        return ["float64", float(value)]
    if kind in _SEQUENCES.values():
        return [kind.__name__, [tagged(name, item) for item in value]]
    if kind in _MAPPINGS.values():
        return [kind.__name__, [[tagged(name, part) for part in pair] for pair in value.items()]]
    raise ValueError(
        f"{name} cannot be stored without pickle, since it holds a {kind.__name__}; a state_dict "
        "may hold dense tensors, and Python's numbers, text, lists, tuples and dicts of those. "
        "Convert it in get_extra_state, and back in set_extra_state"
    )


def untagged(entry: Any) -> Any:
    """Return the value for which `tagged` gave `entry`."""
    if not isinstance(entry, list):
        return entry
    kind, contents = entry
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](map(untagged, contents))
    if kind in _MAPPINGS:
        return _MAPPINGS[kind]({untagged(key): untagged(item) for key, item in contents})
    return np.float64(contents)


def survives_json(name: str, value: Any) -> bool:
    """Whether `value` comes back from plain JSON with the same types."""
    before = json.dumps(tagged(name, value))
    try:
        return before == json.dumps(tagged(name, json.loads(json.dumps(value))))
    except TypeError:  # a key is a tuple
        return False
