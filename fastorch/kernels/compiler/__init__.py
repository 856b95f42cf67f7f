"""Make Numba compile kernels in a third of its usual time, and into a safe cache.

`pipeline` and its imports rely on Numba's internals, so only known versions use them. Other
versions compile the same kernels with Numba's own pipeline. pyproject.toml admits no version later
than the last known one.
"""

from typing import Any

import numba
from numba.core.compiler import Compiler

_KNOWN = ((0, 68),)
"""The (major, minor) versions of Numba that the lighter pipeline is known to work with."""

ENTRY_PIPELINE: Any = Compiler
ROUTINE_PIPELINE: Any = Compiler
if numba.version_info[:2] in _KNOWN:
    from fastorch.kernels.compiler import pipeline

    ENTRY_PIPELINE, ROUTINE_PIPELINE = pipeline.ForEntry, pipeline.ForRoutine
