"""The axes of a user's arrays, each known by a letter."""

import re
from typing import Any

import numpy as np

AXES = {
    "b": "samples",
    "u": "users",
    "l": "paths",
    "m": "base station antennas",
    "n": "ports",
    "f": "frequencies",
}
COUNTS = {
    axis: re.compile(rf"{letters}|(n|num|number)?_?(of_?)?({words})s?")
    for axis, letters, words in (
        ("b", "b", "sample|trial|realization|drop"),
        ("u", "k|u", "user|ue"),
        ("l", "l", "path"),
        ("m", "m", "(bs_?)?antenna"),
        ("n", "n", "port"),
    )
}
"""For each axis, a pattern for the names of scalars that give its length, such as `num_users`."""


def legend(letters: str) -> str:
    """Explain axis letters for a message: "b for samples, u for users"."""
    return ", ".join(f"{axis} for {AXES[axis]}" for axis in letters)


def arranged(array: Any, order: str, count: int, letters: str) -> Any:
    """Rearrange the first `count` axes, which are named by `order`, into the order of `letters`.

    Missing axes get length 1, except that "b", the first of `letters`, is left out if `order` lacks
    it. `order` may also name trailing axes of length 1, which MATLAB drops.
    """
    order = order.lower()
    if len(set(order) & set(letters)) != len(order) or len(order) < count:
        raise ValueError(
            f"axis_order must name each of the {count} axes once, with {legend(letters)}, "
            f"not {order!r}"
        )
    full = order + "".join(axis for axis in letters if axis not in order)
    array = np.expand_dims(array, tuple(range(count, len(letters))))
    array = np.moveaxis(array, [full.index(axis) for axis in letters], range(len(letters)))
    return array if "b" in order else array[0]
