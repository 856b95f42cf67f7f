"""Linear MMSE receivers with every user at full power, and linear precoding by WMMSE."""

from dataclasses import dataclass

from torch import Tensor

from fastorch.kernels.linear import rule as rules
from fastorch.objectives.allocation.power_control import gram_of
from fastorch.objectives.base import Scene
from fastorch.objectives.streams import Order, as_factor, inverse_root
from fastorch.objectives.sum_rate import MmseRates
from fastorch.tensors import squared

_WMMSE_STEPS = 30
"""The number of WMMSE steps. They come near the local optimum, and quicker steps then finish."""


@dataclass(frozen=True)
class Mmse(MmseRates, keeps_declarations=True):
    """The weighted sum rate of linear MMSE processing.

    The precoders are the local optimum that is reached from equal power on each user's eigenbeams.
    """

    name = "mmse"

    def order(self, users: int) -> Order:
        return None

    def _first_factor(self, scene: Scene) -> Tensor:
        """Single antennas begin with WMMSE's own steps, which decide whom to serve."""
        if scene.mask.shape[1] > 1:
            return super()._first_factor(scene)
        gram, weights = gram_of(scene), self.weight_tensor(scene)
        root = (scene.power / len(weights)).sqrt()
        for _ in range(_WMMSE_STEPS):
            inverse = inverse_root(gram * (root[:, :, None] * root[:, None]), 1.0)
            errors = inverse.mH @ inverse
            mse_weights = weights / errors.diagonal(dim1=-2, dim2=-1).real
            gains = errors * root[:, None] @ gram  # each user's receiver, on each user's channel
            noise = (mse_weights * (gains * root[:, None] * errors.conj()).real.sum(-1)).sum(
                -1, True
            )
            cost = (mse_weights[..., None] * squared(gains)).sum(1) + noise / scene.power
            root = mse_weights * gains.diagonal(dim1=-2, dim2=-1).abs() / cost.clamp_min(1e-300)
            root = root * scene.power.sqrt() / root.norm(dim=-1, keepdim=True).clamp_min(1e-150)
        return as_factor(root.square())

    def is_global(self, antennas: int, downlink: bool) -> bool:
        return antennas == 1 and not downlink

    def rule(self, users: int, downlink: bool) -> rules.Rule:
        powers = rules.WMMSE if downlink else rules.FULL
        return rules.Rule(rules.RATES, powers, False, self.weight_array(users))
