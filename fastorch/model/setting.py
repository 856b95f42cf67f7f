"""A problem described by plain values, as configuration files and the command line give it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastorch.channels.base import Channel
from fastorch.channels.draws import derive_seed, perturb_paths, random_paths
from fastorch.channels.ensemble import Ensemble
from fastorch.channels.ports import PortChannels
from fastorch.channels.scattering import rich_scattering
from fastorch.errors import check_choice, warn
from fastorch.geometry.arrays import Array, FixedArray, FluidArray, first_ports
from fastorch.geometry.coupling import Coupling
from fastorch.model.problem import Problem
from fastorch.model.table_setting import keys_of
from fastorch.model.work import Work
from fastorch.objectives.fama import Fama
from fastorch.objectives.registry import arguments_of, from_record

RANDOM_ONLY = ("users", "paths", "rician_k", "planar", "delay_spread", "correlation")
"""The keys that describe random channels, and so have no meaning for channels from a file."""
CSI = ("perfect", "estimate")
_OBJECTIVE_KEYS = ("rate", "streams", "weights")
"""The objectives' arguments that are keys too. Any other comes with the objective itself."""
_NOT_SOUNDED = ("aod_error_deg", "aoa_error_deg", "gain_error", "bandwidth", "fading", "pooled")
_IDEAL: dict[str, Any] = {
    "bandwidth": None,
    "fading": False,
    "efficiency": None,
    "bs_efficiency": None,
}


@dataclass(frozen=True)
class Setting:
    """The arguments of `random_paths`, the arrays, `Ensemble` and `Problem`, in one place.

    The defaults are the paper's two-user setting. `bs_size` makes the base station fluid, unless
    `fixed_bs` holds it. A pair of `antennas` or `bs_antennas` is a grid if the array is fixed, and
    their product if it is fluid. `planar` follows the arrays unless it is given. `members` is
    the draws of a sampled ensemble, and `aware` says which effects a method is told of. `probes` or
    `pilot_snr_db` leave it only pilots, unless `probes` is 0. A `correlation` draws rich scattering
    at the ports, in place of paths. `places` and `bs_places` stand for a size and ports. `csi` is
    what powers, precoders and linear receivers are made from: the truth, or the "estimate".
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
    delay_spread: float | None = None
    bandwidth: float | None = None
    subcarriers: int = 32
    frequency: float | None = None
    fading: bool = False
    members: int = 32
    pooled: bool = False
    quantile: float | None = None
    efficiency: float | None = None
    bs_efficiency: float | None = None
    aware: bool | None = None
    probes: Any = None
    pilot_snr_db: float | None = None
    pilot_paths: int | None = None
    correlation: Any = None
    places: Any = None
    bs_places: Any = None
    csi: str = "perfect"

    @classmethod
    def read(cls, given: Mapping[str, Any], channels: Channel | None = None) -> "Setting":
        """From the keys that the user gave. The others follow the objective, and any table."""
        values = dict(given)
        fama = values.get("objective") in (Fama.name, Fama())
        if fama:
            users = values.get("users", cls.users) if channels is None else channels._lead[-1]
            if isinstance(channels, PortChannels) and channels.shape[-2] != users:
                raise ValueError(
                    f"objective 'fama' needs a base station antenna for each of the {users} users, "
                    f"but the table has {channels.shape[-2]}; keep those that serve them"
                )
            values = {"antennas": 1, "bs_antennas": users, "downlink": True} | values
        return cls(
            **values | (keys_of(channels, values) if isinstance(channels, PortChannels) else {})
        )

    def arrays(self) -> tuple[Array, Array]:
        """Each user's array, and the base station's."""
        for name in ("fixed_users", "fixed_bs", "planar", "fading", "pooled", "aware"):
            if not isinstance(getattr(self, name), bool | None):
                raise ValueError(f"{name} must be true or false")
        check_choice("csi", self.csi, CSI)
        if self.sounds and (clash := [name for name in _NOT_SOUNDED if self.sets(name)]):
            raise ValueError(f"pilots measure one narrowband channel, so {clash[0]} cannot be set")
        users = self._array("", self.fixed_users, 0.5)
        still = self.bs_size is None and self.bs_places is None
        if still and (self.bs_ports is not None or self.bs_min_spacing):
            raise ValueError("bs_ports and bs_min_spacing need bs_size, for a fluid base station")
        try:
            return users, self._array("bs_", self.fixed_bs, self.bs_spacing)
        except ValueError as error:
            raise ValueError(f"base station (the bs_ options): {error}") from error

    def _array(self, end: str, fixed: bool, spacing: float) -> Array:
        names = "antennas", "size", "min_spacing", "ports", "places", "efficiency"
        antennas, size, gap, ports, places, efficiency = (getattr(self, end + n) for n in names)
        coupling = None if efficiency is None else Coupling(efficiency)
        if places is None and (fixed or size is None):
            return FixedArray(antennas, spacing, coupling=coupling)
        count = FixedArray(antennas).antennas if isinstance(antennas, list | tuple) else antennas
        size = size if places is None or self.sets(end + "size") else None
        array = FluidArray(count, size, gap, ports, coupling=coupling, places=places)
        if not fixed:
            return array
        points = first_ports(array)
        return FixedArray(positions=points if array.planar else points[:, 0], coupling=coupling)

    def draw(self, batch: int, seed: int) -> Channel:
        if self.correlation is not None:
            return rich_scattering(batch, self.users, *self.arrays(), self.correlation, seed)
        planar = any(a.planar for a in self.arrays()) if self.planar is None else self.planar
        kind: dict[str, Any] = {
            "rician_k": self.rician_k,
            "planar": planar,
            "delay_spread": self.delay_spread,
        }
        return random_paths(batch, self.users, self.paths, seed, **kind)

    def problem(
        self, paths: Channel, seed: int = 0, hedged: bool = False, pooled: bool = False
    ) -> Problem:
        """With the setting's fading, band and coupling; if `hedged`, for its errors too."""
        known: Any = paths
        common: dict[str, Any] = {"draws": self.members, "quantile": self.quantile}
        if hedged and self.errors:
            known = Ensemble.uncertain(known, seed=derive_seed(seed, 0), **self.errors, **common)
        if self.fading:
            known = Ensemble.fading(known, seed=derive_seed(seed, 1), **common)
        if self.bandwidth is not None:
            band = self.bandwidth, self.subcarriers, self.frequency
            known = Ensemble.wideband(known, *band, quantile=self.quantile)
        if pooled:
            known = Ensemble.pooled(known, quantile=self.quantile)
        wanted = {"objective": self.wanted(), "downlink": self.downlink}
        return Problem(known, *self.arrays(), self.snr_db, **wanted)

    def as_known(self, paths: Any, seed: int) -> Problem:
        """The problem that a method gets, where `problem(paths, seed)` is the truth.

        It has an estimate of the paths, and other draws of the fading than the truth's.
        """
        if self.errors:
            paths = perturb_paths(paths, seed=seed, **self.errors)
        return self._told.problem(paths, derive_seed(seed, 2), bool(self.aware), self.pooled)

    def as_sent(self, paths: Any, seed: int) -> Problem:
        """The problem that a transmission is made for, if `csi` is "estimate".

        It has the same estimate, without hedging or pooling, and follows the truth's own fading.
        """
        if self.errors:
            paths = perturb_paths(paths, seed=seed, **self.errors)
        return self._told.problem(paths, seed)

    @property
    def _told(self) -> "Setting":
        return replace(self, **_IDEAL) if self.aware is False else self

    @property
    def misinforms(self) -> bool:
        """Whether a method is told anything but the true channel, so that `csi` matters."""
        hidden = self.aware is False and any(map(self.sets, _IDEAL))
        return bool(self.errors or self.sounds or hidden)

    @property
    def holds(self) -> bool:
        """Whether the whole transmission comes from an estimate, and not only the positions."""
        return self.csi == "estimate" and self.misinforms

    @property
    def sounds(self) -> bool:
        """Whether methods are told only of pilots."""
        if self.probes is None:
            return self.pilot_snr_db is not None
        return np.ndim(self.probes) > 0 or self.probes != 0

    def wanted(self) -> Any:
        """`Problem`'s objective. A name takes those of the arguments that it has a use for."""
        if not isinstance(self.objective, str):
            return self.objective
        own = {key: getattr(self, key) for key in self._taken() if self.sets(key)}
        return from_record(self.objective, **own)

    def _taken(self) -> list[str]:
        """The keys that the objective takes."""
        own = arguments_of(self.objective) if isinstance(self.objective, str) else []
        return [key for key in own if key in _OBJECTIVE_KEYS]

    def idle_arguments(self) -> dict[str, str]:
        """The keys that are set but have no effect, each with what it needs."""
        taken = self._taken()
        needs = {key: "an objective that takes it" for key in _OBJECTIVE_KEYS if key not in taken}
        if self.correlation is not None:
            of_paths = ("paths", "rician_k", "planar", "delay_spread")
            needs |= dict.fromkeys(of_paths, "paths; correlation draws a table in their place")
        if self.bandwidth is None:
            needs |= dict.fromkeys(("subcarriers", "frequency"), "a bandwidth")
        if not self.sounds:
            needs["pilot_paths"] = "pilots"
        if not (self.fading or self.errors or (self.sounds and self.aware)):
            needs["members"] = "fading or an error, or draws from pilots"
            if self.bandwidth is None and not self.pooled:
                needs["quantile"] = "a bandwidth, fading, an error or pooling"
        return {name: need for name, need in needs.items() if self.sets(name)}

    def sets(self, name: str) -> bool:
        value, default = getattr(self, name), getattr(Setting, name)
        return value is not None if default is None else value != default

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
    def errors(self) -> dict[str, Any]:
        """The arguments of `perturb_paths` that are not zero."""
        names = ("aod_error_deg", "aoa_error_deg", "gain_error")
        return {name: getattr(self, name) for name in names if getattr(self, name) != 0}

    def estimate(self, problem: Work, seed: int) -> Work:
        """One channel's problem as a solver knows it; the same object without errors."""
        if not self.errors:
            return problem
        return problem.changed(paths=perturb_paths(problem.waves, seed=seed, **self.errors))
