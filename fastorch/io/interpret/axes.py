"""The axes of a user's arrays, each known by a letter."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

AXES = {
    "b": "samples",
    "u": "users",
    "l": "paths",
    "m": "base station antennas",
    "n": "ports",
    "f": "frequencies",
    "x": "ports along x",
    "y": "ports along y",
    "c": "real and imaginary parts",
    "1": "an axis of length 1",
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
SUBCARRIERS = re.compile(
    r"(n|num|number)_?(of_?)?(sub_?carriers?|sub|sc|tones|freqs?|frequencies|f|fft)"
    r"|subcarriers|fft_?size"
)
"""A pattern for the names of scalars that count subcarriers."""


def legend(letters: str) -> str:
    """Explain axis letters for a message: "b for samples, u for users"."""
    return ", ".join(f"{axis} for {AXES[axis]}" for axis in letters)


def counted(order: str, shape: Sequence[int]) -> str:
    """Describe axes with their lengths: "1 user × 12 ports"."""

    def words(axis: str, size: int) -> str:
        if axis in "c1":
            return AXES[axis] if axis == "c" else "1"
        single = re.sub(r"s\b", "", AXES[axis].replace("ies", "y"))
        return f"{size} {single if size == 1 else AXES[axis]}"

    return " × ".join(words(axis, size) for axis, size in zip(order, shape, strict=False))


def spelt_out(order: str, shape: tuple[int, ...], letters: str) -> str:
    """Check an order of axes against a shape, and return it with a letter or 1 for every axis.

    The order may skip all axes of length 1. It may also name last ones, which MATLAB drops.
    """
    order = order.lower()
    if len(order) == sum(size != 1 for size in shape):
        rest = iter(order)
        order = "".join("1" if size == 1 else next(rest) for size in shape)
    named = order.replace("1", "")
    if len(set(named) & set(letters)) != len(named) or len(order) < len(shape):
        raise ValueError(
            f"axis_order must name each of the {len(shape)} axes of {list(shape)} once, with "
            f"{legend(letters + '1')}, not {order!r}"
        )
    for axis, size in zip(order, (*shape, *[1] * len(order)), strict=False):
        if size != {"1": 1, "c": 2}.get(axis, size):
            raise ValueError(
                f"axis_order is {order!r} with {legend(axis)}, but that axis of {list(shape)} has "
                f"length {size}"
            )
    return order


def joined_parts(array: Any, order: str) -> tuple[Any, str]:
    """Join the real and imaginary parts along the axis c, and return the order that is left."""
    if "c" not in order:
        return array, order
    if np.iscomplexobj(array):
        raise ValueError("axis_order has c for real and imaginary parts, but the gains are complex")
    real, imaginary = np.moveaxis(array, order.index("c"), 0)
    return real + 1j * imaginary, order.replace("c", "")


def arranged(array: Any, order: str, count: int, letters: str) -> Any:
    """Rearrange the first `count` axes, which `order` spells out, into the order of `letters`.

    Missing axes get length 1, except that "b", the first of `letters`, is left out if `order` lacks
    it.
    """
    array = array.squeeze(tuple(i for i, axis in enumerate(order[:count]) if axis == "1"))
    count, order = count - order[:count].count("1"), order.replace("1", "")
    full = order + "".join(axis for axis in letters if axis not in order)
    array = np.expand_dims(array, tuple(range(count, len(letters))))
    array = np.moveaxis(array, [full.index(axis) for axis in letters], range(len(letters)))
    return array if "b" in order else array[0]
