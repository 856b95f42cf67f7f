"""The kinds of piece and the geometries that the contract is tested on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

import fastorch as ft
from tests.contract import pieces, reference

BATCH = 3


@dataclass(frozen=True)
class Geometry:
    """Users with one antenna, and a base station with two. An aperture is 2 wavelengths long."""

    users: int = 2
    paths: int = 3
    ports: int | None = None
    bs_ports: int | None = None

    def arrays(self):
        if self.bs_ports:
            return ft.FixedArray(1), ft.FluidArray(2, 2.0, ports=self.bs_ports)
        return ft.FluidArray(1, 2.0, ports=self.ports), ft.FixedArray(2)

    def layouts(self):
        """Every layout on the ports, or on a fine grid where there are none."""
        if self.bs_ports:
            return reference.every_layout(self.users, [0], 2, np.linspace(0, 2, self.bs_ports))
        return reference.every_layout(self.users, np.linspace(0, 2, self.ports or 41), 2)


ON_PORTS = {
    "rank one": Geometry(users=1, ports=9),
    "users' ports": Geometry(ports=9),
    "station's ports": Geometry(bs_ports=5),
}
ONE_PATH = Geometry(paths=1)
"""With plain paths and the capacity, no user would gain by moving, which a closed form proves."""
USERS = ON_PORTS["users' ports"]
SETTING = {"users": 2, "antennas": 1, "size": 2, "ports": 9, "bs_antennas": 2}
"""The arrays of `USERS`, as the keys of a study."""


@dataclass(frozen=True)
class Kind:
    """A user's channel or objective, and the same model in NumPy."""

    code: Any
    matrix: Callable = reference.waves
    value: Callable = reference.capacity
    role: str = "channel"
    draw: Callable = pieces.draw_paths
    arguments: dict = field(default_factory=dict)
    sign: int = 1
    enumerable: bool = True
    """Whether the objective declares its powers optimal, so that enumeration is a proof."""

    @property
    def is_class(self):
        return isinstance(self.code, type)

    def channel(self, geometry=USERS, seed=0):
        if self.draw is pieces.draw_table:
            drawn = self.draw(BATCH, seed, geometry.users, geometry.ports, geometry.bs_ports, 2)
        else:
            drawn = self.draw(BATCH, seed, geometry.users, geometry.paths)
        data = {name: torch.from_numpy(array) for name, array in drawn.items()}
        if self.role == "objective":
            return ft.Paths(**data)
        if self.is_class:
            return self.code(**data)
        return ft.ChannelModel(self.code, geometry.users, **data)

    def objective(self):
        if self.role == "channel":
            return "capacity"
        return self.code(**self.arguments) if self.is_class else self.code

    def problem(self, geometry=USERS):
        return ft.Problem(self.channel(geometry), *geometry.arrays(), objective=self.objective())

    def keys(self, file=None):
        """The keys that put it in a setting: as Python objects, or by name in `file`."""

        def given(code):
            return f"{file}:{code.__name__}" if file else code

        if self.role == "channel":
            drawn = self.code is not pieces.TaperedPaths  # it gets the setting's random paths
            return {"channel": given(self.code)} | ({"data": given(self.draw)} if drawn else {})
        if not file:
            return {"objective": self.objective()}
        name = given(self.code)
        return {"objective": {"name": name, **self.arguments} if self.arguments else name}

    def values(self, channel, x, q):
        """`[B, T]`, at T layouts that all the samples share."""
        return np.array([self.value(self.matrix(d, x, q)) for d in reference.samples_of(channel)])

    def values_at(self, channel, solution):
        """`[B]`, at each sample's own answer."""
        return self.values(channel, *layout_of(solution)).diagonal()

    def best(self, values):
        return self.sign * (self.sign * values).max(-1)


def layout_of(solution):
    """The positions x `[B, U]` and q `[B, M]`, for users with one antenna."""
    x, q = solution.positions[..., 0].numpy(), solution.bs_positions
    fixed = reference.BS_PITCH * np.arange(solution.problem.base_station.antennas)
    return x, np.tile(fixed, (len(x), 1)) if q is None else q.numpy()


KINDS = {
    "channel function": Kind(pieces.tapered, reference.tapered),
    "Channel subclass": Kind(pieces.Unequal, reference.unequal),
    "declared plane waves": Kind(pieces.Amplified, reference.amplified),
    "Paths subclass": Kind(pieces.TaperedPaths, reference.tapered),
    "PortChannels subclass": Kind(
        pieces.TaperedTable, reference.tapered_table, draw=pieces.draw_table
    ),
    "objective function": Kind(
        pieces.quiet, value=lambda h: -reference.weighted_energy(h), role="objective"
    ),
    "Objective subclass": Kind(
        pieces.Leakage,
        value=lambda h: 3 * reference.POWER * reference.weighted_energy(h),
        role="objective",
        arguments={"scale": 3.0},
        sign=-1,
    ),
    "subclass of a built-in objective": Kind(
        pieces.Penalised,
        value=lambda h: reference.mmse_sum_rate(h) - 2 * reference.weighted_energy(h),
        role="objective",
        arguments={"cost": 2.0},
        enumerable=False,
    ),
}
