"""The problems that `auto` solves without a search, one module each.

Each module has `covers(problem)` and `search(problem)`. The latter returns points `[B, A, 2]`, and
whether each sample's are proven to be a global optimum. A proof rests only on what the channel and
the objective declare, or on trying every layout. Unless the module is `COMPLETE`, an engine then
searches the unproven samples.
"""

from types import ModuleType

from fastorch.solvers.auto.proofs import closed_forms, fama, few_layouts, rank_one

PROOFS: list[ModuleType] = [fama, rank_one, closed_forms, few_layouts]
"""The exact methods, in order. The first that covers a problem runs."""
