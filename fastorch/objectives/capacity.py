"""Sum capacity: successive decoding on the uplink, and dirty-paper coding on the downlink."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fastorch.kernels.linear import rule as rules
from fastorch.objectives.allocation import waterfill
from fastorch.objectives.allocation.beamforming import eigenbeams, spend
from fastorch.objectives.base import TOLERANCE, Allocation, Scene
from fastorch.objectives.streams import Order, columns, joint_rate
from fastorch.objectives.sum_rate import MmseRates


@dataclass(frozen=True)
class Capacity(MmseRates, keeps_declarations=True):
    """The weighted sum rate of successive decoding, which by default is the sum capacity.

    Without a limit on streams the problem is concave in Q, so the optimum found is global.
    """

    name = "capacity"
    quantity = "sum capacity"
    receiver_kind = "successive"

    @property
    def is_sum_capacity(self) -> bool:  # type: ignore[override]
        return self.weights is None and self.streams is None

    def decoding_order(self, users: int) -> Order:
        return self.order(users)

    def order(self, users: int) -> Order:
        """Users of greater weight are decoded later. Equal weights keep the order of the list."""
        return self.weight_array(users).argsort(kind="stable")[::-1].tolist()

    def _equal_weights(self, users: int) -> bool:
        return len(set(self.weight_array(users))) == 1

    def allocate(
        self, scene: Scene, start: Tensor | None = None, tolerance: float = TOLERANCE
    ) -> Allocation:
        users, antennas = scene.mask.shape
        if not self._equal_weights(users) or (self.streams or antennas) < antennas:
            return super().allocate(scene, start, tolerance)
        channel = scene.channel
        if channel.shape[2] > users * antennas:  # the same G^H G in fewer rows
            channel = torch.linalg.qr(columns(channel), mode="r").R
            channel = channel.unflatten(2, (users, antennas)).movedim(2, 1)
        if scene.downlink:
            start = eigenbeams(scene, antennas) if start is None else spend(scene, start)
            filling = waterfill.fill_shared(channel, scene.power[:, 0], tolerance, start)
        else:
            filling = waterfill.fill(channel, scene.power, tolerance, start)
        return Allocation.exact(filling.factor)._replace(converged=filling.converged)

    def is_global(self, antennas: int, downlink: bool) -> bool:
        return (self.streams or antennas) >= antennas and len(set(self.weights or [1])) == 1

    def score(self, scene: Scene, factor: Tensor) -> Tensor:
        """With equal weights the order of decoding drops out, and one determinant is left."""
        users = len(scene.mask)
        if not self._equal_weights(users):
            return super().score(scene, factor)
        received = columns(scene.channel @ scene.hold(factor))
        smaller = received if received.shape[1] <= received.shape[2] else received.mT
        return float(self.weight_array(users)[0]) * joint_rate(smaller @ smaller.mH)

    def rule(self, users: int, downlink: bool) -> rules.Rule | None:
        if not self._equal_weights(users):
            return None
        powers = rules.SHARES if downlink else rules.FULL
        return rules.Rule(rules.DETERMINANT, powers, False, self.weight_array(users))
