"""`PilotPredictor`: a network that predicts each layout's expected capacity from the pilots."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from fastorch.errors import check_integer
from fastorch.estimation.frame import NormalisedPilots
from fastorch.estimation.pilots import Pilots
from fastorch.geometry.arrays import Region
from fastorch.learning.modules import seeded
from fastorch.learning.networks.lines.features import place_count
from fastorch.learning.networks.pilots.features import FEATURES, PilotFeatures
from fastorch.learning.networks.pilots.loss import pilot_loss
from fastorch.learning.networks.pilots.placing import CapacityModel
from fastorch.learning.networks.pilots.scope import QUANTITIES, measure_pilots
from fastorch.learning.ranges import Ranged, widen_ranges
from fastorch.model.problem import Problem
from fastorch.model.work import Work
from fastorch.tensors import identity, phasor, squared

_MIXTURES, _PAIR_WIDTH = 6, 32
"""The number of mixtures of a user's paths that the score of two antennas reads, and the hidden
width of that score."""
_MAX_EXPONENT = 5.0
"""The bound on outputs that are exponents, so that unfamiliar pilots cannot cause an overflow."""


@dataclass(frozen=True)
class PilotArchitecture:
    """The hyperparameters of a `PilotPredictor`, whose docstring explains them."""

    width: int = 64
    passes: int = 2
    slots: int = 7
    layouts: int = 8

    def __post_init__(self) -> None:
        check_integer("width", self.width, 1, 1024)
        check_integer("passes", self.passes, 1, 8)
        check_integer("slots", self.slots, 1, 32)
        check_integer("layouts", self.layouts, 1, 64)


def _layers(*widths: int) -> nn.Sequential:
    layers = [(nn.Linear(a, b), nn.SiLU()) for a, b in zip(widths, widths[1:], strict=False)]
    return nn.Sequential(*[layer for pair in layers for layer in pair][:-1])


def _toeplitz(lags: Tensor) -> Tensor:
    """Return the Hermitian Toeplitz matrix `[R, G, G]` whose first row is `lags` `[R, G]`."""
    return torch.cat([lags[:, 1:].flip(1).conj(), lags], 1).unfold(1, lags.shape[1], 1).flip(1)


class PilotPredictor(Ranged):
    """A model for `predict_positions`; `load_predictor("pilots")` and `train` make one.

    It learns how far to trust each path that the pilots suggest, and what uncertainty costs a pair
    of antennas. Untrained, it trusts the matched filter fully and places antennas for the mean of
    the channel's Gram matrix.

    - A quick fit splits each user's pilots into seven paths, true or not. Each keeps its arrival,
      and gets a matched filter over all departures.
    - The network estimates how far to trust each one. From that it makes the mean Gram matrix K of
      the channel at places an eighth of a wavelength apart, and a cost of uncertainty for each
      distance. A layout's value is log det(I + K) at its places, less those costs.
    - Eight layouts grow side by side from different first antennas. A first pass adds each antenna
      where it adds most value, and a second moves each once. The one of the highest value is
      returned.

    Training fits that value to the true capacity of simulated channels by least squares, whose
    optimum is the posterior mean. Users are placed against each other's paths, and not each other's
    layouts, so even clean pilots leave it a little below `auto`.

    Args:
        width: of the hidden layers.
        passes: the first adds antennas one by one; each later one moves each of them once.
        slots: the most paths that it tells apart for a user.
        layouts: how many it builds side by side. It returns the one that it values highest.

    Attributes:
        ranges: the least and greatest value of each quantity that it was trained on.

    Examples:
        >>> fluid = ft.FluidArray(2, size=4, min_spacing=0.5)
        >>> problem = ft.Problem(ft.random_paths(3), fluid, ft.FixedArray(8))
        >>> pilots, untrained = ft.sound(problem), ft.PilotPredictor()
        >>> ft.predict_positions(pilots, problem.users, model=untrained).shape
        torch.Size([3, 2, 2])
    """

    _QUANTITIES = QUANTITIES

    def __init__(
        self, width: int = 64, passes: int = 2, slots: int = 7, layouts: int = 8, seed: int = 0
    ) -> None:
        super().__init__()
        self.architecture = PilotArchitecture(width, passes, slots, layouts)
        with seeded(seed):
            self._slot = _layers(FEATURES + 2, width, width)
            self._trust = _layers(3 * width, width, width, 4 + 2 * _MIXTURES)
            self._context = _layers(width, width, _PAIR_WIDTH + 1)
            self._pair_in = nn.Linear(2 * _MIXTURES + 3, _PAIR_WIDTH)
            self._pair_out = nn.Sequential(nn.SiLU(), *_layers(_PAIR_WIDTH, _PAIR_WIDTH // 2, 1))
            for last in (self._trust[-1], self._context[-1], self._pair_out[-1]):
                for parameter in last.parameters():
                    nn.init.zeros_(parameter)
            # Random weights here make the mixtures differ from each other.
            nn.init.normal_(next(self._trust[-1].parameters())[4:], 0, 0.1)
        self.float()

    def loss(
        self, pilots: Pilots, truth: Problem, rollouts: int = 8, seed: int = 0
    ) -> tuple[Tensor, dict[str, float]]:
        """The unexplained share of the capacity's variance over layouts, and their mean capacity.

        Examples:
            >>> fluid = ft.FluidArray(2, size=4, min_spacing=0.5)
            >>> problem = ft.Problem(ft.random_paths(3), fluid, ft.FixedArray(8))
            >>> ft.PilotPredictor().loss(ft.sound(problem), problem)[0].requires_grad
            True
        """
        work, frame = Work.of(truth), NormalisedPilots(pilots)
        loss, capacity = pilot_loss(self, work, frame, rollouts, seed)
        widen_ranges(self.ranges, measure_pilots(work, frame))
        return loss, {"capacity": capacity}

    def forward(self, seen: PilotFeatures, line: Region) -> CapacityModel:
        """Return the capacity model of each row, taking all rows to lie on `line`.

        It is for training and `predict_positions` only. The result is on the device of the weights.
        """
        seen = seen.to(next(self.parameters()).device)
        shape = seen.snr.new_tensor([line.antennas / 4 - 1, line.extent[0] / 10 - 1]).clamp_max(2)
        slots = self._slot(torch.cat([seen.features, shape.expand(*seen.offset.shape, 2)], -1))
        user = slots.mean(1, keepdim=True)
        slot_context = torch.cat([slots, user.expand_as(slots), squared(seen.overlap) @ slots], -1)
        trust, context = (
            _MAX_EXPONENT * (layers(values) / _MAX_EXPONENT).tanh()
            for layers, values in ((self._trust, slot_context), (self._context, user))
        )
        sharpness, strength, coherent, directed = trust[..., :4, None].unbind(-2)

        # Each slot's mean channel at each place, and its mean product at each distance.
        places = torch.linspace(0, line.extent[0], place_count(line.extent[0]), dtype=torch.float32)
        places = places.to(slots.device)
        posterior = (seen.match * sharpness.exp() + seen.prior).softmax(-1)
        waves = torch.view_as_real(phasor(2 * math.pi * seen.cells[:, None] * places)).flatten(1)
        lags = torch.view_as_complex(((posterior * seen.power) @ waves).unflatten(-1, (-1, 2)))
        lags = lags * phasor(2 * math.pi * seen.offset[..., None] * places)
        centred = 2 * math.pi * (places - seen.centre)
        mean = (posterior * seen.gain) @ phasor(seen.cells[:, None] * centred)
        mean = mean * phasor(seen.offset[..., None] * centred)

        # I + the mean Gram matrix. A slot's part that is not `directed` adds only to the diagonal.
        self_overlap = seen.overlap.diagonal(dim1=-2, dim2=-1).real.clamp_min(0)[..., None]
        power = strength.exp() * seen.snr[:, None, None] / line.antennas
        directed, slot_power = torch.sigmoid(directed + 4), lags[..., :1].real
        first_row = (lags * (power * self_overlap * directed)).sum(1)
        first_row = torch.cat([1 + (slot_power * power * self_overlap).sum(1), first_row[:, 1:]], 1)
        mean = mean * (power.sqrt() * torch.sigmoid(coherent + 3) * directed)
        kernel = _toeplitz(first_row) + mean.mH @ (
            (seen.overlap * (1 - identity(seen.overlap))) @ mean
        )

        mixtures, correlation = (
            (trust[..., 4:].exp() * (slot_power * self_overlap + 1e-9).sqrt()).mT,
            lags / slot_power,
        )
        distance = places.expand(len(first_row), 1, -1)
        features = [
            (mixtures[:, :_MIXTURES] @ squared(correlation)),
            squared(mixtures[:, _MIXTURES:].square().to(correlation.dtype) @ correlation).log1p(),
            4 * squared(first_row / first_row[:, :1].real)[:, None],
            distance.clamp_max(15) / 5,
            (-2 * distance).exp(),
        ]
        pairs = self._pair_out(self._pair_in(torch.cat(features, 1).mT) + context[..., 1:])
        return CapacityModel(kernel, _toeplitz(pairs[..., 0]), context[..., 0].exp())
