"""JSON files that consist of one object of named arrays."""

import json
import re
from typing import Any

import numpy as np

from fastorch import limits
from fastorch.io.containers.cells import cell, unread

_NIST_ENDS = re.compile(r'"(tx|rx|paa_?tx)"\s*:', re.I)
_NIST_KEYS = {"tx", "rx", "delay", "gain", "phase", "aodel", "aodaz", "aoael", "aoaaz"}


def _is_nist(text: str) -> bool:
    """Whether this is NIST Q-D's output, or a piece of it, which has a separate reader."""
    if not _NIST_ENDS.search(text):
        return False
    try:
        first, end = json.JSONDecoder().raw_decode(text := text.strip())
    except (ValueError, RecursionError):
        return True
    if not isinstance(first, dict) or end < len(text):  # it has an object for each link
        return True
    keys = {key.lower().replace("_", "") for key in first}
    return keys >= _NIST_KEYS or keys <= _NIST_KEYS or "paatx" in keys


def read(text: str) -> dict[str, Any] | None:
    """Return the object's arrays by name, or None for any other kind of JSON."""
    if _is_nist(text):
        return None
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON; is it complete? ({error})") from error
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
