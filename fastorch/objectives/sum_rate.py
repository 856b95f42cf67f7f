"""Weighted sums of rates: what the three kinds of processing share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch.errors import check_integer
from fastorch.geometry.ends import Ends
from fastorch.objectives import streams
from fastorch.objectives.allocation import beamforming
from fastorch.objectives.allocation.response import follow_maximum
from fastorch.objectives.base import (
    TOLERANCE,
    Allocation,
    BuiltIn,
    Scene,
    Transmission,
    check_each_user,
    read_numbers,
)
from fastorch.objectives.streams import Order


@dataclass(frozen=True)
class WeightedRates(BuiltIn, keeps_declarations=True):
    """A weighted sum of the users' rates, with at most `streams` streams for each user."""

    weights: Any = None
    streams: int | None = None

    def __post_init__(self) -> None:
        if self.weights is not None:
            object.__setattr__(self, "weights", read_numbers("weights", self.weights))
            if not any(self.weights):
                raise ValueError("weights are all zero; give at least one user a positive weight")
        if self.streams is not None:
            object.__setattr__(self, "streams", check_integer("streams", self.streams))

    def check(self, ends: Ends, downlink: bool) -> None:
        check_each_user("weights", self.weights, ends)

    def describe(self) -> tuple[str, str]:
        return self.quantity if self.weights is None else "weighted sum rate", self.unit

    def adapts(self, antennas: int, downlink: bool) -> bool:
        return downlink or antennas > 1

    def follow(self, scene: Scene, factor: Tensor, order: int) -> Tensor:
        return follow_maximum(self.score, scene, factor, order)

    def rule_covers(self, antennas: int) -> bool:
        return (self.streams or antennas) >= antennas  # the kernel gives each antenna a stream

    def rate_weights(self, users: int) -> NDArray[np.float64]:
        return self.weight_array(users)

    def delivered(
        self, scene: Scene, covariance: Tensor, rates: Tensor, rounding: float
    ) -> tuple[Tensor, Tensor | bool]:
        return rates @ self.weight_tensor(scene), True

    def weight_array(self, users: int) -> NDArray[np.float64]:
        """The users' weights `[U]`, which are all 1 by default."""
        return np.ones(users) if self.weights is None else np.array(self.weights)

    def weight_tensor(self, scene: Scene) -> Tensor:
        """The users' weights `[U]`, on the scene's device."""
        return torch.from_numpy(self.weight_array(len(scene.mask))).to(scene.channel.device)


@dataclass(frozen=True)
class MmseRates(WeightedRates, keeps_declarations=True):
    """MMSE receivers, with or without successive decoding, and their dual precoders."""

    @abstractmethod
    def order(self, users: int) -> Order:
        """The decoding order, as the module `streams` defines it."""

    def _first_factor(self, scene: Scene) -> Tensor:
        antennas = scene.mask.shape[1]
        return beamforming.eigenbeams(scene, min(self.streams or antennas, antennas))

    def allocate(
        self, scene: Scene, start: Tensor | None = None, tolerance: float = TOLERANCE
    ) -> Allocation:
        users, antennas = scene.mask.shape
        if antennas == 1 and not scene.downlink:
            return Allocation.exact(streams.as_factor(scene.power))
        if start is None:
            start = self._first_factor(scene)
        weights, order = self.weight_tensor(scene), self.order(users)
        factor, converged = beamforming.optimise(scene, start, weights, order, tolerance)
        return Allocation(factor, converged, torch.ones_like(converged))

    def score(self, scene: Scene, factor: Tensor) -> Tensor:
        received = scene.channel @ scene.hold(factor)
        rates = streams.uplink_rates(received, self.order(len(scene.mask)))
        return rates @ self.weight_tensor(scene)

    def transmit(self, scene: Scene, factor: Tensor) -> Transmission:
        order = self.order(len(scene.mask))
        if scene.downlink:
            factor = streams.separate(scene.channel, factor, order)
        rates, covariance, precoder = streams.send(scene, factor, order)
        return Transmission(rates @ self.weight_tensor(scene), rates, covariance, precoder)
