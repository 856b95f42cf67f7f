"""What `auto` can run, one module each. The first that covers a problem runs.

One of `PROOFS` has `covers(problem)`, and `search(problem)`, which returns points `[B, A, 2]` and
whether each sample's are proven to be the best. The other samples are searched.

One of `SEARCHES` has `covers(scorer)`, and `search(scorer, firsts, effort, seed)`, which returns a
few good layouts `[B, W, A, 2]`. `firsts` `[B, F, A, 2]` are starts that it must not overlook.
"""

from types import ModuleType

from fastorch.solvers.auto.engines import (
    any_torch,
    capacity_compiled,
    capacity_torch,
    linear_compiled,
    tables,
)
from fastorch.solvers.auto.proofs import closed_forms, fama, few_layouts, rank_one

PROOFS: list[ModuleType] = [fama, rank_one, closed_forms, few_layouts]
SEARCHES: list[ModuleType] = [capacity_compiled, linear_compiled, tables, capacity_torch, any_torch]
