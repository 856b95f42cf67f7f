"""The loss of one training step: the model's `loss`, or the objective at the model's layout."""

import inspect
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from fastorch.channels.capabilities import member_shape
from fastorch.errors import FastorchWarning
from fastorch.geometry.variables import value_shape
from fastorch.learning.modules import uncompiled
from fastorch.learning.networks.candidates.network import CandidatePredictor
from fastorch.learning.networks.candidates.policy import advantages
from fastorch.learning.networks.lines.network import Predictor
from fastorch.learning.rewards import Rewards, compute_rewards, with_variables
from fastorch.model.evaluation.capacity import capacity
from fastorch.model.evaluation.channel import read_positions, read_variables
from fastorch.model.evaluation.evaluate import evaluate, slack
from fastorch.model.evaluation.parametrisations import Placed
from fastorch.model.work import Work
from fastorch.objectives.constraints import joined
from fastorch.solvers.placement import Placement, read_placement, split

_EXTRAS = ("truth", "rollouts", "seed", "penalty")
"""The arguments that a model's `loss` receives if its signature names them."""
_PERTURBATION = 0.2
"""The least standard deviation of a perturbation, in wavelengths: about the channel's coherence
distance."""


class Loss(nn.Module):
    """The loss as a module, since DistributedDataParallel sees only what a `forward` does."""

    def __init__(self, model: nn.Module, rollouts: int, penalty: float) -> None:
        super().__init__()
        self.model, self._rollouts, self._name = model, rollouts, type(uncompiled(model)).__name__
        self._wanted, self._penalty = _read_signature(model), penalty

    def forward(self, truth: Work, known: Any, seed: int) -> tuple[Tensor, dict[str, float]]:
        """Return the loss, and other metrics to log."""
        model: Any = self.model
        given = known.for_user() if isinstance(known, Work) else known
        if self._wanted is None:
            loss, metrics = self._objective(truth, model(given), known is truth)
        else:
            extras = {"truth": truth.for_user(), "rollouts": self._rollouts, "seed": seed}
            extras["penalty"] = self._penalty
            result = model.loss(given, **{name: extras[name] for name in self._wanted})
            paired = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)
            loss, metrics = result if paired else (result, {})
            if not (torch.is_tensor(loss) and loss.numel() == 1 and loss.is_floating_point()):
                got = f"{loss.dtype} {list(loss.shape)}" if torch.is_tensor(loss) else repr(loss)
                raise ValueError(f"{self._name}.loss must return one real number, not {got}")
        if not loss.requires_grad:
            raise ValueError(
                f"the loss has no gradient in the weights of {self._name}; compute the layout from "
                "them in torch, as with feasible(problem, ...), or give it a loss with policy_loss"
            )
        return loss, {name: torch.as_tensor(value).item() for name, value in metrics.items()}

    def _objective(self, truth: Work, answer: Any, exact: bool) -> tuple[Tensor, dict[str, float]]:
        """Return minus the mean score, and metrics.

        As in a study, a covariance is used only if the model saw the `exact` channel.
        """
        checked = read_placement(truth, answer).points  # only a Placement keeps its graph here
        detached = checked.detach()
        chosen = getattr(answer, "variables", None) if truth.variables else None
        if isinstance(answer, Placement):
            answer = Placed(*truth.layout.split(checked[:, : truth.layout.count]))
        if hasattr(answer, "positions"):
            answer = answer.positions, None, answer.bs_positions
        parts = answer if isinstance(answer, tuple) else (answer,)
        positions, covariance, station = (*parts, None, None)[:3]
        points = truth.layout.join(*read_positions(truth, positions, station))
        points = points.expand(len(truth), -1, -1)
        if truth.offers.ports_only:
            loss, rewards = self._perturbation_loss(truth, points, detached)
            if chosen:  # the variables have gradients even on a table
                variable_loss = self._penalised_loss(
                    truth, truth.layout.project(points.detach()), chosen
                )[0]
                loss = loss + (variable_loss - variable_loss.detach())
        elif exact and covariance is not None:
            positions, station = truth.layout.split(points)
            scores = capacity(truth, positions, covariance, bs_positions=station)
            loss, rewards = -scores.mean(), Rewards(scores, joined({}, scores))
        else:
            chosen = chosen or split(truth, with_variables(truth, detached))[1]
            loss, rewards = self._penalised_loss(truth, points, chosen)
        served = rewards.scores.isfinite().double().mean().item()
        return loss, {"served": served} | rewards.metrics(truth)

    def _perturbation_loss(
        self, truth: Work, points: Tensor, detached: Tensor
    ) -> tuple[Tensor, Rewards]:
        """Return the loss on a table of ports, with a gradient estimated from nearby layouts.

        A table has no gradient between its ports.
        """
        layout = truth.layout
        detached, rest = detached.tensor_split([layout.count], 1)
        deviation = torch.zeros_like(layout.spread)
        for region, part in layout.fluid():
            deviation[part] = deviation.new_tensor(region.pitch).clamp_min(_PERTURBATION)

        def moved(steps: Tensor) -> Tensor:
            return torch.cat(
                [layout.project(detached + steps), rest.expand(len(steps), -1, -1, -1)], 2
            )

        noise = torch.randn(self._rollouts, *detached.shape).to(detached) * (layout.extent > 0)
        advantage = advantages(truth, moved(deviation * noise), self._penalty)[0]
        gradient = (advantage[..., None, None] * noise).mean(0)
        rewards = compute_rewards(truth, moved(0 * noise[:1]))
        value = rewards.penalised(self._penalty * rewards.scale)[0].nan_to_num(neginf=0)
        # The loss has the objective's value; only its gradient is the estimate.
        return -(value + (gradient * (points - detached)).sum((1, 2))).mean(), rewards

    def _penalised_loss(self, truth: Work, points: Tensor, chosen: Any) -> tuple[Tensor, Rewards]:
        """Return the loss without samples on which the objective fails, whose gradients are NaN."""
        members = member_shape(truth.paths)
        values = {
            name: value.expand(len(truth), *value_shape(truth.variables[name], members))
            for name, value in read_variables(truth, chosen).items()
        }

        def measured(rows: Any) -> Rewards:
            where = truth[rows], *truth.layout.split(points[rows])
            variables = {name: t[rows] for name, t in values.items()}
            scores = truth.goal.sign * evaluate(*where, variables=variables)
            return Rewards(scores, joined(slack(*where, variables=variables), scores))

        # Failures are logged, so they need no warning.
        with warnings.catch_warnings(action="ignore", category=FastorchWarning):
            rewards = kept = measured(slice(None))
            if not (served := rewards.scores.isfinite()).any():
                raise ValueError(f"nothing can be learned from a batch where {truth.goal.failure}")
            kept = kept if served.all() else measured(served)
        return -kept.penalised(self._penalty * kept.scale).mean(), rewards


def _read_signature(model: nn.Module) -> list[str] | None:
    """Return the `_EXTRAS` that the model's `loss` names, or None if it has no usable `loss`."""
    if (loss := getattr(model, "loss", None)) is None:
        return None
    if getattr(loss, "__func__", None) in (Predictor.loss, CandidatePredictor.loss):
        try:
            inspect.signature(uncompiled(model).forward).bind("problem", "rollouts")
        except TypeError:  # the inherited loss needs a `forward` that samples layouts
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
