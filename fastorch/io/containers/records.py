"""JSON whose one object holds named arrays."""

import json
import re
from typing import Any

import numpy as np

from fastorch import limits
from fastorch.io.containers.cells import cell, unread

_LINKS = re.compile(r'"(tx|rx|paa_?tx)"\s*:', re.I)
"""NIST Q-D's output, which has a reader of its own."""


def read(text: str) -> dict[str, Any] | None:
    """None for any other JSON."""
    if _LINKS.search(text):
        return None
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON; is it whole? ({error})") from error
    if not isinstance(record, dict) or not any(isinstance(v, list | dict) for v in record.values()):
        return None
    return dict(_plain(record, 0))


def _plain(value: Any, depth: int) -> Any:
    limits.check_nesting(depth)
    if isinstance(value, dict):
        return {name: _plain(own, depth + 1) for name, own in value.items()}
    if isinstance(value, str):
        return np.array(value)
    try:
        return np.array(value, float)  # null is NaN, and so padding
    except (ValueError, TypeError, OverflowError):
        if not isinstance(value, list):
            return unread()
        return cell([_plain(own, depth + 1) for own in value], (len(value),))
