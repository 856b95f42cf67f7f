"""The text that Octave's `save` writes by default."""

import math
import re
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.io.containers.cells import cell, unread
from fastorch.io.text import clean

_START = re.compile(r"^# ?name: .*\n+[ \t]*# ?type: ", re.M)
_KEY = re.compile(r"# ?(\w+): *(.*)")


def recognises(data: bytes) -> bool:
    """Whether the file starts with the `# name:` and `# type:` lines of an Octave variable."""
    head = data[:2048].replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n")
    return bool(_START.search(head))


def read(text: str) -> dict[str, Any]:
    """Return the file's variables by name."""
    blocks: deque[tuple[dict[str, str], list[str]]] = deque()
    for line in map(clean, text.split("\n")):
        key = _KEY.fullmatch(line)
        if key and key[1] == "name":
            blocks.append(({}, []))
        if blocks and key:
            blocks[-1][0][key[1]] = key[2]
        elif blocks and line and not line.startswith("#"):
            blocks[-1][1].append(line)
    variables = []
    while blocks:
        variables.append(_variable(blocks, 0))
    return dict(variables)


def _variable(blocks: deque[tuple[dict[str, str], list[str]]], depth: int) -> tuple[str, Any]:
    """Pop the blocks of the next variable, its cells and its fields. Return its name and value."""
    limits.check_nesting(depth)
    if not blocks:
        raise ValueError("it ends inside a cell or struct")
    keys, lines = blocks.popleft()
    name, kind = keys["name"], keys.get("type", "").removeprefix("global ")
    if "ndims" in keys and lines:
        shape, lines, order = tuple(map(int, lines[0].split())), lines[1:], "F"
    else:
        shape, order = (int(keys.get("rows", 1)), int(keys.get("columns", 1))), "C"
    limits.check_bytes(name, 16 * math.prod(shape), "split the file")
    if kind == "cell":
        entries = [_variable(blocks, depth + 1)[1] for _ in range(math.prod(shape))]
        by_rows = np.arange(len(entries)).reshape(shape, order="F").flat
        return name, cell([entries[index] for index in by_rows], shape)
    if kind.endswith("struct"):
        return name, dict(_variable(blocks, depth + 1) for _ in range(int(keys["length"])))
    if "sparse" in kind or not re.search("matrix|scalar|bool|range", kind):
        return name, np.array("\n".join(lines)) if "string" in kind else unread()
    values = _numbers(lines, "complex" in kind)
    if "range" in kind:
        first, last, step = values[:3].tolist()
        count = math.floor((last - first) / step + 1e-9) + 1
        limits.check_bytes(name, 8 * count, "split the file")
        return name, first + step * np.arange(count)[None]
    if "diagonal" in kind and shape == (len(values),) * 2:
        return name, np.diag(values)
    if len(values) != math.prod(shape):
        raise ValueError(f"{name} has {len(values)} values for the shape {list(shape)}")
    return name, values.reshape(shape, order="F" if order == "F" else "C")


def _numbers(lines: list[str], is_complex: bool) -> NDArray[Any]:
    text = " ".join(lines)
    if is_complex and not text.count("(") == text.count(",") == text.count(")"):
        raise ValueError("a complex number is cut")
    words = (re.sub(r"[(),]", " ", text) if is_complex else text).split()
    values = np.array([math.nan if word == "NA" else float(word) for word in words])
    return values.view(complex) if is_complex else values
