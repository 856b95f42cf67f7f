"""The search for FAMA's ports on a channel that seems local, but has not declared it."""

import torch
from torch import Tensor

from fastorch.model.scoring.sampled_checks import seems_local
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.auto.effort import Effort
from fastorch.solvers.auto.engines.any_torch import TorchExchange
from fastorch.solvers.auto.engines.base import Engine
from fastorch.solvers.auto.proofs.fama import best_port_layout, separates_by_port

_SAME = 1e-6
"""The relative tolerance within which the table's prediction must match the true value."""


class FamaTable(Engine):
    """Each user takes their best port in a table, as in the proof, but nothing is called optimal.

    Where the true value at that layout is not the table's, the channel is not local after all.
    Those samples are searched in full.
    """

    def covers(self, scorer: Scorer) -> bool:
        return separates_by_port(scorer.problem) and seems_local(scorer.problem)

    def search(self, scorer: Scorer, starts: Tensor, effort: Effort, seed: int) -> Tensor:
        problem, samples = scorer.problem, torch.arange(len(starts), device=starts.device)
        points, predicted = best_port_layout(problem, with_values=True)
        agrees = torch.isclose(scorer.scores(points, samples), predicted, _SAME, 0)
        if len(rows := samples[~agrees]):
            again, layouts = Scorer(problem[rows]), torch.cat([points[:, None], starts], 1)[rows]
            points[rows] = TorchExchange().search(again, layouts, effort, seed)[:, 0]
        return points[:, None]

    def seconds_per_entry(self, problem: Work) -> float:
        return 3e-9
