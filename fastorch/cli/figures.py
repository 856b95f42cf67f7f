"""The flags that every command with a figure shares."""

import argparse
from collections.abc import Callable
from typing import Any

_KEYS = ("style", "dpi", "math")
"""The fields of `Look`, named again so that a command without a figure loads no Matplotlib."""


def configure_look(add: Callable[..., Any]) -> None:
    """Add the flags of a figure's style. `add` is a parser's or a group's `add_argument`."""
    add(
        "--style",
        choices=("default", "column"),
        help="column makes figures as wide as one column of a paper",
    )
    add("--dpi", type=int, metavar="N", help="the figures' resolution (default 150)")
    add("--math", action="store_true", default=None, help="set $...$ in labels as mathematics")


def read_look(arguments: argparse.Namespace) -> dict[str, Any]:
    """Check the style flags that were given, and return them as keyword arguments."""
    given = {key: value for key in _KEYS if (value := getattr(arguments, key)) is not None}
    if given:
        from fastorch.plots.style import Look

        Look(**given)
    return given
