"""A problem described by plain values, as configuration files and the command line give it."""

from dataclasses import dataclass
from typing import Any

from fastorch.channels.draws import perturb_paths, random_paths
from fastorch.channels.paths import Paths
from fastorch.geometry.arrays import Array, FixedArray, FluidArray
from fastorch.model.problem import Problem

RANDOM_ONLY = ("users", "paths", "rician_k", "planar")
"""The keys that describe random channels, and so have no meaning for channels from a file."""


@dataclass(frozen=True)
class Setting:
    """The arguments of `random_paths`, the arrays, `Problem` and `perturb_paths`, in one place.

    The defaults are the paper's two-user setting. `bs_size` makes the base station fluid,
    unless `fixed_bs` holds it. `planar`
    follows the arrays unless it is given.
    """

    users: int = 2
    paths: int = 5
    rician_k: float | None = None
    planar: bool | None = None
    antennas: int = 4
    size: Any = 10.0
    min_spacing: float = 0.0
    ports: Any = None
    fixed_users: bool = False
    bs_antennas: int = 64
    fixed_bs: bool = False
    bs_spacing: float = 0.5
    bs_size: Any = None
    bs_min_spacing: float = 0.0
    bs_ports: Any = None
    snr_db: Any = 10.0
    aod_error_deg: float = 0.0
    aoa_error_deg: float = 0.0
    gain_error: float = 0.0

    def arrays(self) -> tuple[Array, Array]:
        """Each user's array, and the base station's."""
        flags = (self.fixed_users, self.fixed_bs, False if self.planar is None else self.planar)
        if not all(isinstance(flag, bool) for flag in flags):
            raise ValueError("fixed_users, fixed_bs and planar must be true or false")
        users: Array = (
            FixedArray(self.antennas)
            if self.fixed_users
            else FluidArray(self.antennas, self.size, self.min_spacing, self.ports)
        )
        if self.bs_size is None and (self.bs_ports is not None or self.bs_min_spacing):
            raise ValueError("bs_ports and bs_min_spacing need bs_size, for a fluid base station")
        try:
            if self.bs_size is None or self.fixed_bs:
                return users, FixedArray(self.bs_antennas, self.bs_spacing)
            return users, FluidArray(
                self.bs_antennas, self.bs_size, self.bs_min_spacing, self.bs_ports
            )
        except ValueError as error:
            raise ValueError(f"base station (the bs_ options): {error}") from error

    def draw(self, batch: int, seed: int) -> Paths:
        planar = any(a.planar for a in self.arrays()) if self.planar is None else self.planar
        return random_paths(
            batch, self.users, self.paths, seed, rician_k=self.rician_k, planar=planar
        )

    def problem(self, paths: Paths) -> Problem:
        return Problem(paths, *self.arrays(), self.snr_db)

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
