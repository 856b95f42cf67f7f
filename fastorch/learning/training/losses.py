"""What one step minimises: the model's own loss, or the objective at the layout that it returns."""

import inspect
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from fastorch.errors import FastorchWarning
from fastorch.learning.networks.candidates.network import CandidatePredictor
from fastorch.learning.networks.candidates.policy import advantages
from fastorch.learning.networks.lines.network import Predictor
from fastorch.learning.rewards import Judged, judge, with_variables
from fastorch.model.evaluation.capacity import capacity
from fastorch.model.evaluation.channel import read_positions, read_variables
from fastorch.model.evaluation.evaluate import evaluate, slack
from fastorch.model.evaluation.parametrisations import Placed
from fastorch.model.work import Work
from fastorch.objectives.constraints import joined
from fastorch.solvers.placement import Placement, read_placement, split

_EXTRAS = ("truth", "rollouts", "seed", "penalty")
"""What a model's `loss` gets if it names them."""
_JITTER = 0.2
"""In wavelengths: about as far as a channel stays alike."""


class Loss(nn.Module):
    """A module, since DistributedDataParallel sees only what happens in a `forward`."""

    def __init__(self, model: nn.Module, rollouts: int, penalty: float) -> None:
        super().__init__()
        self.model, self._rollouts, self._name = model, rollouts, type(model).__name__
        self._wanted, self._penalty = _read_signature(model), penalty
        self.has_worked = False

    def forward(self, truth: Work, known: Any, seed: int) -> tuple[Tensor, dict[str, float]]:
        """The loss, and other figures to log."""
        model: Any = self.model
        told = known.for_caller() if isinstance(known, Work) else known
        if self._wanted is None:
            loss, figures = self._objective(truth, model(told), known is truth)
        else:
            extras = {"truth": truth.for_caller(), "rollouts": self._rollouts, "seed": seed}
            extras["penalty"] = self._penalty
            found = model.loss(told, **{name: extras[name] for name in self._wanted})
            paired = isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], dict)
            loss, figures = found if paired else (found, {})
            if not (torch.is_tensor(loss) and loss.numel() == 1 and loss.is_floating_point()):
                got = f"{loss.dtype} {list(loss.shape)}" if torch.is_tensor(loss) else repr(loss)
                raise ValueError(f"{self._name}.loss must return one real number, not {got}")
        if not loss.requires_grad:
            raise ValueError(
                f"the loss has no gradient in the weights of {self._name}; compute the layout from "
                "them in torch, as with feasible(problem, ...), or give it a loss with policy_loss"
            )
        self.has_worked = True
        return loss, {name: torch.as_tensor(value).item() for name, value in figures.items()}

    def _objective(self, truth: Work, answer: Any, exact: bool) -> tuple[Tensor, dict[str, float]]:
        """Minus the mean score. As in a study, a covariance for an estimate is chosen again."""
        held = read_placement(truth, answer).points  # checked, but without a graph
        chosen = getattr(answer, "variables", None) if truth.variables else None
        if isinstance(answer, Placement):
            answer = Placed(*truth.layout.split(answer.points[:, : truth.layout.count]))
        if hasattr(answer, "positions"):
            answer = answer.positions, None, answer.bs_positions
        parts = answer if isinstance(answer, tuple) else (answer,)
        positions, covariance, station = (*parts, None, None)[:3]
        points = truth.layout.join(*read_positions(truth, positions, station))
        points = points.expand(len(truth), -1, -1)
        if truth.offers.ports_only:
            loss, found = self._jittered(truth, points, held)
            if chosen:  # which do have slopes
                more = self._served(truth, truth.layout.project(points.detach()), chosen)[0]
                loss = loss + (more - more.detach())
        elif exact and covariance is not None:
            positions, station = truth.layout.split(points)
            scores = capacity(truth, positions, covariance, bs_positions=station)
            loss, found = -scores.mean(), Judged(scores, joined({}, scores))
        else:
            chosen = chosen or split(truth, with_variables(truth, held))[1]
            loss, found = self._served(truth, points, chosen)
        served = found.scores.isfinite().double().mean().item()
        return loss, {"served": served} | found.figures(truth)

    def _jittered(self, truth: Work, points: Tensor, held: Tensor) -> tuple[Tensor, Judged]:
        """A table has no slope between its ports, so it is estimated from layouts nearby."""
        layout = truth.layout
        held, rest = held.tensor_split([layout.count], 1)
        reach = torch.zeros_like(layout.spread)
        for region, part in layout.fluid():
            reach[part] = reach.new_tensor(region.pitch).clamp_min(_JITTER)

        def moved(steps: Tensor) -> Tensor:
            return torch.cat([layout.project(held + steps), rest.expand(len(steps), -1, -1, -1)], 2)

        noise = torch.randn(self._rollouts, *held.shape).to(held) * (layout.extent > 0)
        advantage = advantages(truth, moved(reach * noise), self._penalty)[0]
        slope = (advantage[..., None, None] * noise).mean(0)
        found = judge(truth, moved(0 * noise[:1]))
        worth = found.charged(self._penalty * found.size)[0].nan_to_num(neginf=0)
        # Its value is the objective's, and only its gradient the estimate.
        return -(worth + (slope * (points - held)).sum((1, 2))).mean(), found

    def _served(self, truth: Work, points: Tensor, chosen: Any) -> tuple[Tensor, Judged]:
        """Samples on which the objective fails are left out, since their slopes are not numbers."""
        values = {
            name: own.expand(len(truth), *truth.variables[name].shape)
            for name, own in read_variables(truth, chosen).items()
        }

        def measured(rows: Any) -> Judged:
            where = truth[rows], *truth.layout.split(points[rows])
            own = {name: t[rows] for name, t in values.items()}
            scores = truth.goal.sign * evaluate(*where, variables=own)
            return Judged(scores, joined(slack(*where, variables=own), scores))

        with warnings.catch_warnings(action="ignore", category=FastorchWarning):  # they are logged
            found = kept = measured(slice(None))
            if not (served := found.scores.isfinite()).any():
                raise ValueError(f"nothing can be learned from a batch where {truth.goal.failure}")
            kept = kept if served.all() else measured(served)
        return -kept.charged(self._penalty * kept.size).mean(), found


def _read_signature(model: nn.Module) -> list[str] | None:
    """The extras that its `loss` names; None if it has none."""
    if (loss := getattr(model, "loss", None)) is None:
        return None
    if getattr(loss, "__func__", None) in (Predictor.loss, CandidatePredictor.loss):
        try:
            inspect.signature(model.forward).bind("problem", "rollouts")
        except TypeError:  # a subclass's forward that draws no layouts has no use for our loss
            return None
    try:
        signature = inspect.signature(loss.forward if isinstance(loss, nn.Module) else loss)
        wanted = [name for name in list(signature.parameters)[1:] if name in _EXTRAS]
        signature.bind(None, **dict.fromkeys(wanted))
    except TypeError as error:
        raise ValueError(
            f"{type(model).__name__}.loss must take the problem, and may then name "
            f"{', '.join(_EXTRAS)} ({error}); rename it if train should not use it"
        ) from error
    return wanted
