"""`Predictor`: a network that places one antenna at a time by scoring every place on its line."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from fastorch.channels.plane_waves import receive_factor, transmit_matrix
from fastorch.errors import check_integer
from fastorch.geometry.arrays import on_line
from fastorch.geometry.layout import Layout
from fastorch.kernels.predictor.place import (
    CONTEXT_FEATURES,
    PAIR_FEATURES,
    PLACE_FEATURES,
    RIPPLES,
    SHARPNESS,
    TIE,
)
from fastorch.learning.modules import seeded
from fastorch.learning.networks.lines.features import AntennaInput, LineFeatures, place_count
from fastorch.learning.ranges import ARRAY_QUANTITIES, Ranged, Ranges, ranges_of, widen_ranges
from fastorch.model.problem import Problem
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.objectives.allocation.waterfill import streams_capacity, water_fill, whitened_gram
from fastorch.solvers.placement import Placement
from fastorch.solvers.reciprocal import ideal_form, reciprocal_form
from fastorch.solvers.scope import line_regions
from fastorch.tensors import complex_dtype, generator_for, squared, uniform


@dataclass(frozen=True)
class Architecture:
    """The hyperparameters of a `Predictor` or a `CandidatePredictor`."""

    width: int = 32
    passes: int = 2
    """The first pass adds antennas one by one; each later pass moves each of them once."""

    def __post_init__(self) -> None:
        check_integer("width", self.width, 1, 1024)
        check_integer("passes", self.passes, 1, 8)


@dataclass(frozen=True)
class Rollouts(Placement):
    """Unpacks as points `[B, R, A, 2]` and log-probabilities `[B, R, U]`. `solve` reads it as a
    `Placement` of each channel's first layout."""

    pair: tuple[Tensor, Tensor] = field(kw_only=True)

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self.pair)

    def __getitem__(self, index: int) -> Tensor:
        return self.pair[index]


def _layers(*widths: int) -> nn.Sequential:
    layers = [(nn.Linear(a, b), nn.ReLU()) for a, b in zip(widths, widths[1:], strict=False)]
    return nn.Sequential(*[layer for pair in layers for layer in pair][:-1])


class Predictor(Ranged):
    """A model for uplink capacity on lines; `load_predictor` and `train` make one.

    Users take turns, strongest first. In a first pass the network adds a user's antennas one by
    one, and in a second it moves each once. Each time it scores places an eighth of a wavelength
    apart: the greedy gain there, plus a learned correction. The correction sees sums over pairs of
    paths, so neither the order of paths nor padding matters, and a look one antenna ahead. It
    starts at zero, so the untrained network is already two greedy passes. Training is by policy
    gradient on the capacity itself.

    On a CPU, predictions run in a compiled kernel. A subclass's `forward`, and any hook, is run in
    torch in its place, and a subclass is stored and loaded as a network of your own.

    Attributes:
        ranges: the least and greatest value of each quantity that it was trained on. They are part
            of its `state_dict`.

    Examples:
        >>> fluid = ft.FluidArray(2, size=4, min_spacing=0.5)
        >>> problem = ft.Problem(ft.random_paths(3), fluid, ft.FixedArray(8))
        >>> ft.solve(problem, "predictor", model=ft.Predictor()).positions.shape
        torch.Size([3, 2, 2])
    """

    _QUANTITIES = (*ARRAY_QUANTITIES, "paths", "snr_db with path gains")

    def __init__(self, width: int = 32, passes: int = 2, seed: int = 0) -> None:
        super().__init__()
        self.architecture = Architecture(width, passes)
        with seeded(seed):
            self._context = _layers(CONTEXT_FEATURES, 2 * width, 3 * width)
            self._pair_in = nn.Linear(PAIR_FEATURES, width)
            self._pair_out = nn.Linear(width, RIPPLES)
            self._place_in = nn.Linear(PLACE_FEATURES + RIPPLES, width, bias=False)
            self._hidden = nn.Linear(width, width)
            self._out = nn.Linear(width, 1, bias=False)
            self._direct = _layers(CONTEXT_FEATURES, width, PLACE_FEATURES)
        for parameter in (self._out.weight, *self._direct[-1].parameters()):
            nn.init.zeros_(parameter)
        self.float()

    def _logits(self, features: LineFeatures, inputs: AntennaInput) -> Tensor:
        """Return the logit of each place, `[B, R, G]`."""
        pair_bias, place_bias, gate = self._context(inputs.context)[:, :, None].chunk(3, -1)
        emphasis = self._pair_out((self._pair_in(inputs.pairs) + pair_bias).relu_())
        weights = inputs.weights.to(complex_dtype(emphasis.dtype))
        ripples = 4 * features.ripple(emphasis.mT * weights[:, :, None]).mT
        hidden = (self._place_in(torch.cat([inputs.places, ripples], -1)) + place_bias).relu_()
        learned = self._hidden(hidden).relu_() @ (self._out.weight * (1 + gate)).mT
        learned = learned + inputs.places @ self._direct(inputs.context)[..., None]
        return (SHARPNESS * (inputs.greedy + learned[..., 0])).masked_fill(~inputs.free, -1e9)

    def forward(
        self, problem: Problem, rollouts: int = 1, generator: torch.Generator | None = None
    ) -> Rollouts:
        """Return feasible points `[B, R, A, 2]` of a working copy, for training and `solve` only.

        With a generator, places are sampled, and `[B, R, U]` is each user's log-probability.
        The network runs on the device of its weights, and the points return to the problem's.
        """
        problem = Work.of(problem, graph=True)
        home, device = problem.paths.device, next(self.parameters()).device
        problem = problem if device == home else problem.to(device)
        lines, layout = line_regions(problem, "predictor"), Layout(problem)
        receive, power = receive_factor(problem)[:, None], problem.power
        shapes = power.new_tensor([(r.antennas, r.extent[0], r.gap) for r in lines])
        places = place_count(max(r.extent[0] for r in lines))
        positions = layout.ends(layout.spread)[0][..., 0].repeat(len(problem), rollouts, 1, 1)
        transmit = transmit_matrix(problem, layout.ends(layout.spread)[0])[:, None]
        streams = receive @ transmit * (power / shapes[:, 0]).sqrt()[:, None, :, None, None]
        streams = streams.repeat(1, rollouts, 1, 1, 1)
        log_probability = torch.zeros(
            positions.shape[:-1], dtype=self._out.weight.dtype, device=power.device
        )
        rows = torch.arange(len(problem), device=power.device)
        # Users take turns by strength, so the order in which they are listed does not matter.
        order = (squared(problem.waves.gain).sum(-1) * power).argsort(dim=-1, descending=True).T
        cosines = problem.waves.departure[..., 0]
        user_features = [
            LineFeatures(cosines[rows, user], shapes[user], places, log_probability.dtype)
            for user in order
        ]
        for pass_index in range(self.architecture.passes):
            for user, features in zip(order, user_features, strict=True):
                streams[rows, :, user] = 0
                user_receive, mask = receive[rows, :, user], problem.mask[user]
                gram = whitened_gram(user_receive, streams)
                budget, placed = power[rows, user, None], positions[rows, :, user]
                if pass_index:
                    form = reciprocal_form(
                        gram, features.steering(placed) * mask[:, None, None], budget, True
                    )
                else:
                    form = ideal_form(gram, features.antennas[:, None], budget)
                placed, log_prob = self._pass(features, form, placed, mask, pass_index, generator)
                positions[rows, :, user] = placed
                log_probability[rows, :, user] += log_prob
                columns = features.steering(placed) * mask[:, None, None]
                streams[rows, :, user] = (
                    user_receive @ columns @ water_fill(columns.mH @ gram @ columns, budget)
                )
        points = layout.project(layout.join(on_line(positions), None)).to(home)
        return Rollouts(points[:, 0].detach(), pair=(points, log_probability))

    def loss(
        self, problem: Problem, truth: Problem | None = None, rollouts: int = 8, seed: int = 0
    ) -> tuple[Tensor, dict[str, float]]:
        """REINFORCE's surrogate loss, and the mean capacity of the drawn layouts.

        Layouts are drawn for `problem` and scored on `truth`. A user's reward is what they add to
        the others, and its baseline is the mean over the same channel's layouts.

        Examples:
            >>> fluid = ft.FluidArray(2, size=4, min_spacing=0.5)
            >>> problem = ft.Problem(ft.random_paths(3), fluid, ft.FixedArray(8))
            >>> ft.Predictor().loss(problem)[0].requires_grad
            True
        """
        truth = Work.of(problem if truth is None else truth)
        points, log_prob = self(problem, rollouts, generator_for(seed))
        widen_ranges(self.ranges, measure_ranges(truth))
        scorer, users = Scorer(truth), len(truth.users)
        flat = points.flatten(0, 1).to(truth.paths.device)
        samples = torch.arange(len(truth), device=flat.device).repeat_interleave(rollouts)
        filled = scorer.fill(flat, samples, 1e-6)
        streams = scorer.channels(flat, samples) @ filled.factor
        others = 1 - torch.eye(users, device=flat.device)
        without = streams_capacity(streams[:, None] * others[:, :, None, None])
        reward = (filled.capacity[:, None] - without).view(log_prob.shape)
        advantage = reward - reward.mean(1, keepdim=True)
        advantage = advantage / (advantage.square().mean().sqrt() + 1e-9)
        loss = -(advantage.to(log_prob) * log_prob).mean()
        return loss, {"capacity": filled.capacity.mean().item()}

    def _pass(
        self,
        features: LineFeatures,
        form: Tensor,
        positions: Tensor,
        mask: Tensor,
        pass_index: int,
        generator: torch.Generator | None,
    ) -> tuple[Tensor, Tensor]:
        """Place each antenna of one user once. Return the positions and their log-probability."""
        numbers, log_probs = torch.arange(mask.shape[-1], device=mask.device), []
        for antenna in range(len(numbers)):
            present = mask if pass_index else mask & (numbers < antenna)
            inputs = features.for_antenna(form, positions, present, antenna, pass_index)
            logits = self._logits(features, inputs).log_softmax(-1)
            if generator is None:
                index = (logits >= logits.amax(-1, keepdim=True) - TIE).to(torch.int8).argmax(-1)
            else:
                index = (
                    logits - (-uniform(logits.shape, generator).log()).log().to(logits)
                ).argmax(-1)
            positions[..., antenna] = features.interpolate(inputs.greedy, index)
            log_probs.append(logits.gather(-1, index[..., None])[..., 0] * mask[:, antenna, None])
        return positions, torch.stack(log_probs).sum(0)


def measure_ranges(problem: Work) -> Ranges:
    """Return the ranges of the quantities that a `Predictor` depends on, without blocked users."""
    lines, gain = line_regions(problem, "predictor"), problem.waves.gain
    unblocked = ~problem.waves.blocked
    # With path loss in the gains, the network depends on the received SNR rather than on snr_db.
    received = 10 * (problem.power * squared(gain).sum(-1))[unblocked].log10()
    others = {
        "paths": (gain != 0).sum(-1)[unblocked].tolist(),
        "snr_db with path gains": received.tolist(),
    }
    return ranges_of(lines, problem.base_station.antennas, others)
