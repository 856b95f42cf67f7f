"""A problem described by plain values, as configuration files and the command line give it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from fastorch import limits
from fastorch.channels.base import Channel, users_shape
from fastorch.channels.capabilities import capabilities, named_data
from fastorch.channels.draws import derive_seed, perturb_paths, random_paths
from fastorch.channels.ensemble import Ensemble
from fastorch.channels.function import ChannelModel
from fastorch.channels.no_channel import NoChannel
from fastorch.channels.paths import Paths
from fastorch.channels.scattering import rich_scattering
from fastorch.config import user_model
from fastorch.config.port_table import keys_of
from fastorch.config.user_classes import (
    build_channel,
    channel_class,
    is_fama,
    names_objective,
    objective_from,
)
from fastorch.config.user_model import ARRAY_KEYS
from fastorch.errors import check_choice, check_integer, warn
from fastorch.geometry.arrays import (
    Array,
    FixedArray,
    FluidArray,
    Station,
    channel_rows,
    spread_points,
)
from fastorch.geometry.compact import first_ports
from fastorch.geometry.coupling import Coupling
from fastorch.geometry.ends import Ends
from fastorch.geometry.variable_records import sides_of
from fastorch.model.problem import Problem
from fastorch.model.work import Work
from fastorch.objectives.function import Maximise, Minimise
from fastorch.objectives.registry import arguments_of, from_record, is_built_in_objective, resolve

_PATH_KEYS = ("paths", "rician_k", "planar", "delay_spread")
RANDOM_ONLY = ("users", *_PATH_KEYS, "correlation", "channel")
"""The keys that describe random channels, and so have no meaning for channels from a file."""
FIXED_KEYS, LINE = ("fixed_users", "fixed_bs"), "line"
"""The keys that fix an end's antennas, and a value that they may have besides true and false. That
value counts as true, and says that no planar array is meant."""
NO_CHANNEL = "none"
"""The value of the key `channel` for a problem whose objective needs none."""
CSI = ("perfect", "estimate")
_OBJECTIVE_KEYS = ("rate", "streams", "weights")
"""The objectives' arguments that are keys too. Any other comes with the objective itself."""
_NOT_WITH_PILOTS = ("aod_error_deg", "aoa_error_deg", "gain_error", "bandwidth", "fading", "pooled")
_NEED_PATHS = ("aod_error_deg", "aoa_error_deg", "gain_error", "bandwidth", "fading")
_USER_MODEL_KEYS = ("channel", "data", "constants", "variables", "subject_to")
_PLACEMENT_KEYS = ("origin", "bs_origin", "bs_arrays")
_FUNCTION_KEYS = ("minimise", "quantity", "unit", "rates")
_NEED_CHANNEL = (*_NEED_PATHS, "pooled", "efficiency", "bs_efficiency", "bs_feeds")
_APERTURE_KEYS = ("size", "min_spacing", "ports", "places", "origin")
_LATER_KEYS = ("rates", "bs_feeds")
"""Keys whose names the user's constants and arguments could already have. They keep that meaning
unless the key is set."""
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
    `fixed_bs` is true. A pair of `antennas` or `bs_antennas` is a grid if the array is fixed, and
    their product if it is fluid. `planar` follows the arrays unless it is given. `members` is the
    number of draws in a sampled ensemble, and `aware` says which effects a method is told of. With
    `probes` or `pilot_snr_db` a method gets only pilots, unless `probes` is 0. A `correlation`
    draws rich scattering at the ports, in place of paths. `places` and `bs_places` stand for a size
    and ports. `csi` is what powers, precoders and linear receivers are made from: the true channel,
    or the "estimate".

    `channel`, `data`, `rates` and the list `subject_to` are the user's functions, and `variables`
    are tables, as `config.read_setting` gives them. With `channel="none"`, an end of 0 antennas is
    left out of the problem. `compare` explains those keys.
    """

    users: int = 2
    paths: int = 5
    rician_k: float | None = None
    planar: bool | None = None
    antennas: Any = 4
    size: Any = 10.0
    min_spacing: float = 0.0
    ports: Any = None
    fixed_users: Any = False
    bs_antennas: Any = 64
    fixed_bs: Any = False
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
    channel: Any = None
    data: Any = None
    constants: Any = None
    variables: Any = None
    subject_to: Any = None
    minimise: bool = False
    quantity: str | None = None
    unit: str | None = None
    origin: Any = None
    bs_origin: Any = None
    bs_arrays: Any = None
    rates: Any = None
    bs_feeds: int | None = None

    @classmethod
    def read(cls, given: Mapping[str, Any], channels: Channel | None = None) -> "Setting":
        """Build a setting from the user's keys. Defaults follow the objective and any table."""
        values = dict(given)
        table: Any = (
            channels if channels is not None and capabilities(channels).ports_only else None
        )
        fama = is_fama(values.get("objective"))
        if fama:
            users = (
                values.get("users", cls.users) if channels is None else users_shape(channels)[-1]
            )
            if table is not None and table.shape[-2] != users:
                raise ValueError(
                    f"objective 'fama' needs a base station antenna for each of the {users} users, "
                    f"but the table has {table.shape[-2]}; keep those that serve them"
                )
            values = {"antennas": 1, "bs_antennas": users, "downlink": True} | values
        if values.get("channel") == NO_CHANNEL:
            values = {"antennas": 0} | values
        return cls(**values | ({} if table is None else keys_of(table, values)))

    def arrays(self) -> tuple[Array, Station]:
        """Return the users' array and the base station. If each user has an origin, it is at 0.

        One fixed antenna stands in for an end that the problem does not have.
        """
        flags = "fixed_users", "fixed_bs", "planar", "fading", "pooled", "aware", "minimise"
        for name in flags:
            value = getattr(self, name)
            if not isinstance(value, bool | None) and not (name in FIXED_KEYS and value == LINE):
                raise ValueError(f"{name} must be true or false")
        check_choice("csi", self.csi, CSI)
        self._refuse_clashes()
        users: Array = FixedArray(1)
        if self.has_users:
            users = self._user(None if self._origins() else self.origin)
        if not self.has_base_station:
            return users, FixedArray(1)
        parts = user_model.station_parts(self.bs_arrays, self._keys("bs_"))
        fixed_station = all(part["size"] is None and part["places"] is None for part in parts)
        if fixed_station and (self.bs_ports is not None or self.bs_min_spacing):
            raise ValueError("bs_ports and bs_min_spacing need bs_size, for a fluid base station")
        try:
            station = [_array(self.fixed_bs, self.bs_spacing, **part) for part in parts]
            return users, Ends([users], station).base_station if station[1:] else station[0]
        except ValueError as error:
            raise ValueError(f"base station (the bs_ options): {error}") from error

    def _refuse_clashes(self) -> None:
        for applies, reason, names in (
            (self.uses_pilots, "pilots measure one narrowband channel", _NOT_WITH_PILOTS),
            (
                self.uses_pilots,
                "pilots cover only the built-in model",
                (*_USER_MODEL_KEYS, *_PLACEMENT_KEYS),
            ),
            (not self.has_channel, f'channel is "{NO_CHANNEL}"', _NEED_CHANNEL),
            (not self.has_users, "no user has antennas", (*_APERTURE_KEYS, "fixed_users")),
            (
                not self.has_base_station,
                "bs_antennas is 0",
                (*(f"bs_{key}" for key in (*_APERTURE_KEYS, "spacing", "arrays")), "fixed_bs"),
            ),
            (self.channel_holds_data, "channel is a function, without paths", _NEED_PATHS),
            (self.correlation is not None, "correlation draws a table", ("channel", "bs_arrays")),
            (self.pooled and self.channel is None, "pooled samples become one", ("data",)),
        ):
            if applies and (clash := [name for name in names if self.sets(name)]):
                raise ValueError(f"{reason}, so {clash[0]} cannot be set")

    @property
    def has_channel(self) -> bool:
        """False if the key `channel` is "none"."""
        return self.channel != NO_CHANNEL

    @property
    def has_users(self) -> bool:
        """False if there is no channel, and `antennas` or `users` is 0."""
        return self.has_channel or all(np.ndim(n) or n != 0 for n in (self.antennas, self.users))

    @property
    def has_base_station(self) -> bool:
        """False if there is no channel, and `bs_antennas` is 0."""
        return self.has_channel or np.ndim(self.bs_antennas) > 0 or self.bs_antennas != 0

    def _keys(self, end: str) -> dict[str, Any]:
        keys = {name: getattr(self, end + name, None) for name in ARRAY_KEYS}  # users have no feeds
        return keys if keys["places"] is None or self.sets(end + "size") else keys | {"size": None}

    def _user(self, origin: Any) -> Array:
        return _array(self.fixed_users, 0.5, **self._keys("") | {"origin": origin})

    def _origins(self, users: int | None = None) -> list[Any] | None:
        return user_model.origins_of("origin", self.origin, self.size, users)

    def draw(self, batch: int, seed: int) -> Channel:
        """Draw `batch` channels: from the user's class or function, rich scattering, or paths."""
        arrays: Any = self.arrays()
        if not self.has_channel:
            users = check_integer("users", self.users, 1, limits.USERS) if self.has_users else 1
            return NoChannel(users)[[0] * batch]
        if kind := channel_class(self.channel):
            random = partial(self._random_paths, batch, seed)
            return build_channel(kind, self.draw_data(batch, seed), random)
        if self.channel is not None:
            data = self.draw_data(batch, seed)
            model = ChannelModel(self.channel, self.users, **data)
            return model if data else model[[0] * batch]
        if self.correlation is not None:
            return rich_scattering(batch, self.users, arrays[0], arrays[1], self.correlation, seed)
        return self._random_paths(batch, seed)

    def _random_paths(self, batch: int, seed: int) -> Paths:
        planar = any(a.planar for a in self.arrays()) if self.planar is None else self.planar
        kind: dict[str, Any] = {
            "rician_k": self.rician_k,
            "planar": planar,
            "delay_spread": self.delay_spread,
        }
        return random_paths(batch, self.users, self.paths, seed, **kind)

    def draw_data(self, batch: int, seed: int, users: int | None = None) -> dict[str, Tensor]:
        """The data and the constants, each `[B, ...]`. `users` is their number in a file."""
        if self.data is None and not self.constants:
            return {}
        keys = {k: v for k, v in vars(self).items() if k not in _LATER_KEYS or v is not None}
        for name in keys.keys() & (self.constants or {}):
            raise ValueError(f"the constant {name!r} has the name of a setting; rename it")
        keys |= {"users": users} if users and self.has_channel else {}
        return user_model.draw_data(self.data, self.constants or {}, keys, batch, seed)

    def data_beside(self, paths: Channel, seed: int, pooled: bool = False) -> dict[str, Tensor]:
        """The data that the problem holds beside its channel. A function's model holds all."""
        if self.channel_holds_data:
            return {}
        data = self.draw_data(1 if pooled else len(paths), seed, users_shape(paths)[-1])
        return data if paths.batched or pooled else {name: t[0] for name, t in data.items()}

    def problem(
        self,
        paths: Channel,
        seed: int = 0,
        robust: bool = False,
        pooled: bool = False,
        data: Mapping[str, Tensor] | None = None,
    ) -> Problem:
        """Return the problem with the setting's fading, band and coupling.

        If `robust`, it is the robust design problem, on an ensemble of the estimation errors.
        Unless `data` are given for these samples, they are drawn from the seed.
        """
        known: Any = paths
        (array, station), count = self.arrays(), users_shape(paths)[-1]
        common: dict[str, Any] = {"draws": self.members, "quantile": self.quantile}
        if robust and self.errors:
            known = Ensemble.uncertain(known, seed=derive_seed(seed, 0), **self.errors, **common)
        if self.fading:
            known = Ensemble.fading(known, seed=derive_seed(seed, 1), **common)
        if self.bandwidth is not None:
            band = self.bandwidth, self.subcarriers, self.frequency
            known = Ensemble.wideband(known, *band, quantile=self.quantile)
        if pooled:
            known = Ensemble.pooled(known, quantile=self.quantile)
        sizes = {"users": count, "antennas": array.antennas, "bs_antennas": station.antennas}
        sizes |= {"bs_feeds": channel_rows(station)}
        sizes |= {} if self.has_channel else {"users": self.users}
        users = [*map(self._user, self._origins(count) or ())] or array
        return Problem(
            known,
            users if self.has_users else None,
            station if self.has_base_station else None,
            self.snr_db,
            objective=self.wanted(),
            downlink=self.downlink,
            variables=user_model.variables_from(
                self.variables or {}, sizes | (self.constants or {})
            ),
            subject_to=self.subject_to or (),
            data=self._for_functions(
                self.data_beside(paths, seed, pooled) if data is None else data, paths
            ),
        )

    def _for_functions(self, data: Mapping[str, Tensor], paths: Channel) -> Mapping[str, Tensor]:
        """Return the data for `Problem`. With a user's channel, keep only what functions read."""
        if self.channel is None:
            return data
        goal, held = resolve(self.wanted()), named_data(paths)
        functions = [*(self.subject_to or ()), *(callee.function for callee in goal.callees)]
        named = {name for function in functions for name in user_model.names_of(function)}
        read = [n for n in data if n in named or (goal.raw and goal.reads_variable(n))]
        if self.pooled and (
            drawn := [n for n in read if n not in (*held, *(self.constants or ()))]
        ):
            raise ValueError(
                f"pooled samples become one, so only the channel can read {drawn[0]!r}"
            )
        return {name: data[name] for name in read if name not in held}

    @property
    def channel_holds_data(self) -> bool:
        """Whether the channel is a function, whose `ChannelModel` holds all the drawn data."""
        return callable(self.channel) and channel_class(self.channel) is None

    def as_known(self, paths: Any, seed: int, data: Mapping[str, Tensor] | None = None) -> Problem:
        """The problem that a method gets, where `problem(paths, seed)` is the truth.

        It has an estimate of the paths, and other draws of the fading than the truth's.
        """
        data = self.data_beside(paths, seed) if data is None else data
        data = {name: t[:1] for name, t in data.items()} if self.pooled else data
        if self.errors:
            paths = perturb_paths(paths, seed=seed, **self.errors)
        return self._known.problem(paths, derive_seed(seed, 2), bool(self.aware), self.pooled, data)

    def as_sent(self, paths: Any, seed: int, data: Mapping[str, Tensor] | None = None) -> Problem:
        """The problem that a transmission is made for, if `csi` is "estimate".

        It has the same estimate, without robust design or pooling, and the true fading.
        """
        if self.errors:
            paths = perturb_paths(paths, seed=seed, **self.errors)
        return self._known.problem(paths, seed, data=data)

    @property
    def _known(self) -> "Setting":
        """The setting as a method knows it: without the non-ideal effects if `aware` is false."""
        return replace(self, **_IDEAL) if self.aware is False else self

    @property
    def has_user_model(self) -> bool:
        """Whether it sets the user's channel, data, constants, variables or constraints."""
        return any(map(self.sets, _USER_MODEL_KEYS))

    @property
    def has_imperfect_csi(self) -> bool:
        """Whether a method is told anything but the true channel, so that `csi` matters."""
        hidden = self.aware is False and any(map(self.sets, _IDEAL))
        return bool(self.errors or self.uses_pilots or hidden)

    @property
    def transmits_from_estimate(self) -> bool:
        """Whether the whole transmission comes from an estimate, and not only the positions."""
        return self.csi == "estimate" and self.has_imperfect_csi

    @property
    def uses_pilots(self) -> bool:
        """Whether methods get only pilots, and not the channel."""
        if self.probes is None:
            return self.pilot_snr_db is not None
        return np.ndim(self.probes) > 0 or self.probes != 0

    def wanted(self) -> Any:
        """Return the objective for `Problem`. A named one gets those keys that it takes."""
        if names_objective(self.objective):
            return objective_from(self.objective)
        if not isinstance(self.objective, str):
            if not (callable(self.objective) and any(map(self.sets, _FUNCTION_KEYS))):
                return self.objective
            kind = Minimise if self.minimise else Maximise
            return kind(self.objective, self.quantity or "", self.unit or "", rates=self.rates)
        arguments = {key: getattr(self, key) for key in self._objective_keys() if self.sets(key)}
        return from_record(self.objective, **arguments)

    def _objective_keys(self) -> list[str]:
        """The keys that the objective takes."""
        arguments = arguments_of(self.objective) if isinstance(self.objective, str) else []
        return [key for key in arguments if key in _OBJECTIVE_KEYS]

    def unused_keys(self) -> dict[str, str]:
        """The keys that are set but have no effect, each with what it needs."""
        taken = self._objective_keys()
        needs = {key: "an objective that takes it" for key in _OBJECTIVE_KEYS if key not in taken}
        needs |= self._idle_user_model_keys()
        if self.correlation is not None:
            needs |= dict.fromkeys(_PATH_KEYS, "paths; correlation draws a table in their place")
        if self.bandwidth is None:
            needs |= dict.fromkeys(("subcarriers", "frequency"), "a bandwidth")
        if not self.uses_pilots:
            needs["pilot_paths"] = "pilots"
        if not (self.fading or self.errors or (self.uses_pilots and self.aware)):
            needs["members"] = "fading or an error, or draws from pilots"
            if self.bandwidth is None and not self.pooled:
                needs["quantile"] = "a bandwidth, fading, an error or pooling"
        return {name: need for name, need in needs.items() if self.sets(name)}

    def _idle_user_model_keys(self) -> dict[str, str]:
        bare = callable(self.objective) and not names_objective(self.objective)
        needs = dict.fromkeys(() if bare else _FUNCTION_KEYS, "a plain function as the objective")
        if not any(map(self.sets, _USER_MODEL_KEYS)):
            return needs
        goal, kind = resolve(self.wanted()), channel_class(self.channel)
        if kind or not (goal.callees or is_built_in_objective(goal)):  # a class may read anything
            drawn = kind is None or issubclass(kind, Paths)
            return needs if drawn else needs | self._idle_path_keys()
        functions = [*(callee.function for callee in goal.callees), self.channel]
        scoring = [
            function for function in (*functions, *(self.subject_to or ())) if callable(function)
        ]
        named = {name for function in scoring for name in user_model.names_of(function)}
        drawing = user_model.names_of(self.data) if self.data else []
        sides = [n for table in (self.variables or {}).values() for n in sides_of(table)]
        sides += [t.get("among") for t in (self.variables or {}).values() if isinstance(t, Mapping)]
        for key, used in (("variables", [*named]), ("constants", [*named, *drawing, *sides])):
            for name in getattr(self, key) or ():
                needs |= {} if name in used else {key: f"a function that names {name!r}"}
        if not scoring:
            needs["data"] = "a channel, an objective or a constraint of your own"
        return needs if self.channel is None else needs | self._idle_path_keys()

    def _idle_path_keys(self) -> dict[str, str]:
        drawing = user_model.names_of(self.data) if self.data else []
        unused = [key for key in _PATH_KEYS if key not in drawing]
        return dict.fromkeys(unused, "random paths, or a data function that names it")

    def sets(self, name: str) -> bool:
        """Whether the key `name` differs from its default."""
        value, default = getattr(self, name), getattr(Setting, name)
        return value is not None if default is None else value != default

    def warn_of_lines(self) -> None:
        """Warn where a planar array is fixed with one count of antennas, which gives a line."""
        for flag, prefix in (("fixed_users", ""), ("fixed_bs", "bs_")):
            size, count = (getattr(self, prefix + name) for name in ("size", "antennas"))
            if (
                getattr(self, flag) is True
                and np.ndim(size)
                and all(size)
                and not np.ndim(count)
                and count > 1
            ):
                warn(
                    f"{flag} with {prefix}antennas = {count} is a line, although {prefix}size is a "
                    f"plane; give {prefix}antennas as a pair for a planar array, or as "
                    f'[{count}, 1] to keep the line, as {flag} = "{LINE}" does'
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


def _array(fixed: bool, spacing: float, **keys: Any) -> Array:
    """Build the array of one end from its `ARRAY_KEYS`."""
    antennas, size, gap, ports, places, efficiency, origin, feeds = (keys[n] for n in ARRAY_KEYS)
    if feeds is not None and (fixed or (size is None and places is None)):
        raise ValueError(
            "feeds are for elements that move, so give bs_size and leave fixed_bs out; the method "
            "fixed holds them still"
        )
    coupling = None if efficiency is None else Coupling(efficiency)
    if places is None and (fixed or size is None):
        array_at_zero = FixedArray(antennas, spacing, coupling=coupling)
        if origin is None:
            return array_at_zero
        planar = array_at_zero.planar or np.ndim(origin) > 0
        offset = FluidArray(1, (0, 0), origin=origin if np.ndim(origin) else (origin, 0))
        points = spread_points(array_at_zero) + spread_points(offset)
        return FixedArray(positions=points if planar else points[:, 0], coupling=coupling)
    count = FixedArray(antennas).antennas if isinstance(antennas, list | tuple) else antennas
    array = FluidArray(
        count, size, gap, ports, coupling=coupling, places=places, origin=origin, feeds=feeds
    )
    if not fixed:
        return array
    points = first_ports(array)
    return FixedArray(positions=points if array.planar else points[:, 0], coupling=coupling)
