"""The predictor for any problem: a small network that scores each candidate's features."""

import torch
from torch import Tensor, nn

from fastorch.channels.link import channel_matrix
from fastorch.errors import warn
from fastorch.learning.modules import seeded
from fastorch.learning.networks.candidates.features import Candidates
from fastorch.learning.networks.candidates.policy import (
    place_antennas,
    policy_loss_and_rewards,
    with_neutral_variables,
)
from fastorch.learning.networks.lines.network import Architecture
from fastorch.learning.ranges import (
    ARRAY_QUANTITIES,
    Ranged,
    Ranges,
    ranges_of,
    warn_outside,
    widen_ranges,
)
from fastorch.learning.rewards import PENALTY
from fastorch.model.evaluation.parametrisations import Placed
from fastorch.model.problem import Problem
from fastorch.model.work import Work
from fastorch.tensors import squared

_SHARPNESS = 4.0
"""The logits per unit of `Candidates.gain`, such that the first samples are good, yet differ."""
_OUTLIER_SHARE = 0.01
"""The share of channels at each extreme of SNR that the range check ignores. A large batch of
familiar channels still has a few that fade more deeply than any in training."""
_SNR = "snr_db with path gains"
_NAMES = ("capacity", "zf", "mmse", "min-rate", "least-power", "fama", "your own objective")
_TASKS = tuple(f"{name} on the {link}" for name in _NAMES for link in ("uplink", "downlink"))
"""Every objective on each link. A task is among the ranges once the model is trained for it."""


class CandidatePredictor(Ranged):
    """A model for any objective, geometry and channel; `train` and `load_predictor` make one.

    It goes to `solve` as the method, or as the `model` of "predictor". Its score for a place is
    `Candidates.gain` plus a learned correction, which starts at zero. A subclass may have its own
    `score`.

    Args:
        width: of the hidden layers.
        passes: as for `place_antennas`.

    Attributes:
        ranges: the least and greatest value of each quantity that it was trained on.

    Examples:
        >>> link = ft.random_paths(3), ft.FixedArray(1), ft.FluidArray(3, size=4, min_spacing=0.5)
        >>> problem = ft.Problem(*link, objective="zf")
        >>> ft.solve(problem, ft.CandidatePredictor()).bs_positions.shape
        torch.Size([3, 3])
    """

    _QUANTITIES = (*ARRAY_QUANTITIES, _SNR, *_TASKS)

    def __init__(self, width: int = 32, passes: int = 2, seed: int = 0) -> None:
        super().__init__()
        self.architecture = Architecture(width, passes)
        with seeded(seed):
            self._user = nn.Linear(Candidates.FEATURES, width)
            self._hidden = nn.Linear(width, width)
            self._out = nn.Linear(width, 1, bias=False)
        nn.init.zeros_(self._out.weight)
        self.float()

    def score(self, candidates: Candidates) -> Tensor:
        """`[R, C]`. It sums over the users, so one model serves any number of them.

        Examples:
            >>> fluid = ft.FluidArray(3, size=4, min_spacing=0.5)
            >>> link = ft.random_paths(3), ft.FixedArray(1), fluid
            >>> problem = ft.Problem(*link, objective="zf")
            >>> ft.place_antennas(problem, ft.CandidatePredictor().score).bs_positions.shape
            torch.Size([3, 3])
        """
        users = self._user(candidates.features.to(self._out.weight)).relu_().mean(2)
        learned = self._out(self._hidden(users).relu_())[..., 0]
        return _SHARPNESS * (candidates.gain.to(learned) + learned)

    def forward(self, problem: Problem, rollouts: int | None = None) -> Placed:
        """Return what `place_antennas` gives with this model's `score`."""
        if rollouts is None and self.ranges and len(work := Work.of(problem)):
            warn_outside(self.ranges, _measure_ranges(work, _OUTLIER_SHARE), "method='auto'")
            if _task(work) not in self.ranges:
                trained = " and ".join(task for task in _TASKS if task in self.ranges)
                warn(
                    f"the predictor was trained for {trained}, not for {_task(work)}. Its answers "
                    "are feasible but may be poor; use method='auto', or train for this setting"
                )
        return place_antennas(problem, self.score, self.architecture.passes, rollouts=rollouts)

    def loss(
        self,
        problem: Problem,
        truth: Problem | None = None,
        rollouts: int = 8,
        penalty: float = PENALTY,
    ) -> tuple[Tensor, dict[str, float]]:
        """`policy_loss` on `truth` of layouts drawn for `problem`, and their mean value.

        Examples:
            >>> fluid = ft.FluidArray(3, size=4, min_spacing=0.5)
            >>> link = ft.random_paths(3), ft.FixedArray(1), fluid
            >>> problem = ft.Problem(*link, objective="zf")
            >>> list(ft.CandidatePredictor().loss(problem)[1])
            ['value']
        """
        work = Work.of(problem if truth is None else truth)
        drawn = self(problem, rollouts)
        widen_ranges(self.ranges, _measure_ranges(work))
        loss, rewards = policy_loss_and_rewards(work, drawn, penalty)
        return loss, rewards.metrics(work)


def _task(problem: Work) -> str:
    name = problem.goal.name if problem.goal.name in _NAMES else _NAMES[-1]
    return f"{name} on the {'downlink' if problem.downlink else 'uplink'}"


def _measure_ranges(problem: Work, outlier_share: float = 0.0) -> Ranges:
    """Return the ranges of the quantities that a `CandidatePredictor` depends on.

    Sizes and spacings are those of all arrays that move. The SNR leaves out blocked channels, and
    the `outlier_share` of the weakest and of the strongest.
    """
    layout, flat = problem.layout, with_neutral_variables(problem).flat
    others: dict[str, list[float]] = {
        "users": [len(problem.users)],
        _task(problem): [1.0],
        _SNR: [],
    }
    if problem.goal.budgeted:
        with torch.no_grad():
            entries = squared(channel_matrix(flat, *layout.ends(layout.spread))).mean((-2, -1))
        received = (flat.power * entries).mean(-1)
        decibels = (10 * received[received > 0].log10()).sort().values.tolist()
        skipped = int(outlier_share * len(decibels))
        others[_SNR] = decibels[skipped : len(decibels) - skipped]
    regions = [region for region, _ in layout.fluid()]
    return ranges_of(regions, problem.base_station.antennas, others)
