"""A problem described by plain values, as configuration files and the command line give it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastorch.channels.draws import perturb_paths, random_paths
from fastorch.channels.paths import Paths
from fastorch.errors import warn
from fastorch.geometry.arrays import Array, FixedArray, FluidArray
from fastorch.model.problem import Problem
from fastorch.objectives.registry import OBJECTIVES, arguments_of, from_record

RANDOM_ONLY = ("users", "paths", "rician_k", "planar")
"""The keys that describe random channels, and so have no meaning for channels from a file."""


@dataclass(frozen=True)
class Setting:
    """The arguments of `random_paths`, the arrays, `Problem` and `perturb_paths`, in one place.

    The defaults are the paper's two-user setting. `bs_size` makes the base station fluid, unless
    `fixed_bs` holds it. A pair of `antennas` or `bs_antennas` is a grid if the array is fixed, and
    their product if it is fluid. `planar` follows the arrays unless it is given.
    """

    users: int = 2
    paths: int = 5
    rician_k: float | None = None
    planar: bool | None = None
    antennas: Any = 4
    size: Any = 10.0
    min_spacing: float = 0.0
    ports: Any = None
    fixed_users: bool = False
    bs_antennas: Any = 64
    fixed_bs: bool = False
    bs_spacing: float = 0.5
    bs_size: Any = None
    bs_min_spacing: float = 0.0
    bs_ports: Any = None
    snr_db: Any = 10.0
    aod_error_deg: float = 0.0
    aoa_error_deg: float = 0.0
    gain_error: float = 0.0
    objective: Any = "capacity"
    downlink: bool = False
    weights: Any = None
    streams: int | None = None
    rate: Any = None

    def arrays(self) -> tuple[Array, Array]:
        """Each user's array, and the base station's."""
        flags = (self.fixed_users, self.fixed_bs, False if self.planar is None else self.planar)
        if not all(isinstance(flag, bool) for flag in flags):
            raise ValueError("fixed_users, fixed_bs and planar must be true or false")
        users: Array = (
            FixedArray(self.antennas)
            if self.fixed_users
            else FluidArray(_count(self.antennas), self.size, self.min_spacing, self.ports)
        )
        if self.bs_size is None and (self.bs_ports is not None or self.bs_min_spacing):
            raise ValueError("bs_ports and bs_min_spacing need bs_size, for a fluid base station")
        try:
            if self.bs_size is None or self.fixed_bs:
                return users, FixedArray(self.bs_antennas, self.bs_spacing)
            return users, FluidArray(
                _count(self.bs_antennas), self.bs_size, self.bs_min_spacing, self.bs_ports
            )
        except ValueError as error:
            raise ValueError(f"base station (the bs_ options): {error}") from error

    def draw(self, batch: int, seed: int) -> Paths:
        planar = any(a.planar for a in self.arrays()) if self.planar is None else self.planar
        return random_paths(
            batch, self.users, self.paths, seed, rician_k=self.rician_k, planar=planar
        )

    def problem(self, paths: Paths) -> Problem:
        wanted = {"objective": self.wanted(), "downlink": self.downlink}
        return Problem(paths, *self.arrays(), self.snr_db, **wanted)

    def wanted(self) -> Any:
        """`Problem`'s objective. A name takes those of the arguments that it has a use for."""
        if not isinstance(self.objective, str):
            return self.objective
        own = {name: getattr(self, name) for name in arguments_of(self.objective)}
        return from_record(self.objective, **{k: v for k, v in own.items() if v is not None})

    def idle_arguments(self) -> set[str]:
        """The objectives' arguments that are given, but that this objective has no use for."""
        own = arguments_of(self.objective) if isinstance(self.objective, str) else []
        every = {name for objective in OBJECTIVES for name in arguments_of(objective)}
        return {name for name in every - set(own) if getattr(self, name, None) is not None}

    def warn_of_lines(self) -> None:
        """Where a plane is held still with one count of antennas, which gives a line."""
        for flag, prefix in (("fixed_users", ""), ("fixed_bs", "bs_")):
            size, count = (getattr(self, prefix + name) for name in ("size", "antennas"))
            if (
                getattr(self, flag)
                and np.ndim(size)
                and all(size)
                and not np.ndim(count)
                and count > 1
            ):
                warn(
                    f"{flag} with {prefix}antennas = {count} is a line, although {prefix}size is a "
                    f"plane; give {prefix}antennas as a pair for a planar array, or as "
                    f"[{count}, 1] to keep the line"
                )

    @property
    def errors(self) -> dict[str, float]:
        """The arguments of `perturb_paths` that are not zero."""
        names = ("aod_error_deg", "aoa_error_deg", "gain_error")
        return {name: getattr(self, name) for name in names if getattr(self, name) != 0}

    def estimate(self, problem: Problem, seed: int) -> Problem:
        """The problem as a solver knows it; the same object if the setting has no errors."""
        if not self.errors:
            return problem
        return problem._with(paths=perturb_paths(problem.paths, seed=seed, **self.errors))


def _count(antennas: Any) -> Any:
    return FixedArray(antennas).antennas if isinstance(antennas, list | tuple) else antennas
