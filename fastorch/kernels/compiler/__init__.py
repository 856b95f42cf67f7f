"""How Numba is made to compile kernels: in a third of its usual time, and into a safe cache.

`pipeline` and what it imports reach far into Numba, so only known versions get them. The others
compile the same kernels in Numba's own way. pyproject.toml admits none later than the last known.
"""

from typing import Any

import numba
from numba.core.compiler import Compiler

_KNOWN = ((0, 68),)

ENTRY_PIPELINE: Any = Compiler
ROUTINE_PIPELINE: Any = Compiler
if numba.version_info[:2] in _KNOWN:
    from fastorch.kernels.compiler import pipeline

    ENTRY_PIPELINE, ROUTINE_PIPELINE = pipeline.ForEntry, pipeline.ForRoutine
