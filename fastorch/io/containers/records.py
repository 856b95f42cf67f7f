"""JSON files that consist of one object of named arrays."""

import json
import re
from typing import Any

import numpy as np

from fastorch import limits
from fastorch.io.containers.cells import cell, unread

_NIST_KEYS = re.compile(r'"(tx|rx|paa_?tx)"\s*:', re.I)
"""Keys that mark NIST Q-D's output, which has a separate reader."""


def read(text: str) -> dict[str, Any] | None:
    """Return the object's arrays by name, or None for any other kind of JSON."""
    if _NIST_KEYS.search(text):
        return None
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON; is it whole? ({error})") from error
    if not isinstance(record, dict) or not any(isinstance(v, list | dict) for v in record.values()):
        return None
    return dict(_convert(record, 0))


def _convert(value: Any, depth: int) -> Any:
    limits.check_nesting(depth)
    if isinstance(value, dict):
        return {name: _convert(entry, depth + 1) for name, entry in value.items()}
    if isinstance(value, str):
        return np.array(value)
    try:
        return np.array(value, float)  # null is NaN, and so padding
    except (ValueError, TypeError, OverflowError):
        if not isinstance(value, list):
            return unread()
        return cell([_convert(entry, depth + 1) for entry in value], (len(value),))
