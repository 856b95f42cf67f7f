"""fastorch: the best positions for fluid antennas, for sum capacity or any other objective.

`__init__.pyi` lists the public interface; the modules behind it may change. Its names load on
first use, so that `fastorch --help` need not wait for torch.
"""

import ast
import os
from importlib import import_module
from pathlib import Path
from typing import Any

from fastorch import forking

__version__ = "0.1.0"

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=forking.after_fork)

_MODULE_OF = {
    alias.name: str(line.module)
    for line in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(line, ast.ImportFrom)
    for alias in line.names
}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'fastorch' has no attribute {name!r}")
    if _MODULE_OF[name] == __name__:
        return import_module(f"{__name__}.{name}")
    value = globals()[name] = getattr(import_module(_MODULE_OF[name]), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
