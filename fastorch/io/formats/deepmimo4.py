"""DeepMIMO 4: a scenario's folder, a dataset object, or one transmitter's arrays `[rx, path]`."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastorch.io import units
from fastorch.io.carrier import Carrier
from fastorch.io.containers.cells import scalar
from fastorch.io.options import option
from fastorch.io.rays import RAY_OPTIONS, Rays, as_numbers, assemble_transmitter, from_decibels
from fastorch.io.reading import Labelled, Source, member

NAME, TITLE = "deepmimo", "a DeepMIMO 4 scenario"
OPTIONS = (*RAY_OPTIONS, "user_set", "phase_unit", "variable")

_FIELDS = ("power", "phase", "delay", "aod_el", "aod_az", "aoa_el", "aoa_az")
_FILE = re.compile(r"[a-z_]+?_(t(\d+)_tx(\d+)_r(\d+)\.(?:npz|mat|npy))")


@dataclass(frozen=True)
class _Links:
    """From one transmitter to one set of receivers."""

    station: tuple[int, int]
    """Its set, and its point in that set."""
    receivers: int
    to_stations: bool
    get: Callable[..., Any]

    def __str__(self) -> str:
        return f"point {self.station[1]} of set {self.station[0]}"


def _in_scenario(source: Source) -> bool:
    """Whether it is a folder, or one of a folder's files of one array each."""
    return bool(source.folder or _FILE.fullmatch(source.name) and not source.holding(*_FIELDS))


def recognises(source: Source) -> bool:
    if source.folder:
        return any(source.folder.glob("power_t*_tx*_r*"))
    return _in_scenario(source) or bool(source.holding("aoa_az"))


def read(source: Source) -> Labelled:
    if _in_scenario(source):
        found = _of_folder(source)
    elif source.file:
        found = [_Links((0, 0), 0, False, partial(member, source.holding("aoa_az")))]
    else:
        found = _of_dataset(source.origin)
    links = _choose(source, found)
    held = {name: links.get(name) for name in _FIELDS}
    if missing := [name for name, value in held.items() if value is None]:
        raise ValueError(f"it lacks {', '.join(missing)}, so it does not hold DeepMIMO paths")
    power, phase, delay, *angles = arrays = [as_numbers(*item) for item in held.items()]
    if len({a.shape for a in arrays}) > 1 or power.ndim != 2 or any(map(np.iscomplexobj, arrays)):
        raise ValueError("DeepMIMO's arrays must all be real and [rx, path], for one transmitter")
    live = ~np.isnan(power)
    if live.any() and (power[live] >= 0).all() and power[live].any() and power[live].max() < 1:
        raise ValueError("power lies between 0 and 1, and looks like watts; it must be in dBW")
    unit = source.options.phase_unit or "deg"
    if not source.options.phase_unit and all(
        units.looks_like_radians(a[live], 2) for a in (phase, angles[0])
    ):
        unit = "rad"
        source.doubt(f"phase is read in radians, like the angles; give {option('phase_unit')}")
    rays = Rays(
        from_decibels(power, units.radians(phase, unit)),
        delay,
        angles,
        "deg",
        list(range(len(power))),
        f"the transmitter, {links}" if len(found) > 1 or source.folder else "the transmitter",
        False,
        _carrier(source, links),
        (_rotation(source, links, "bs", 1), _rotation(source, links, "ue", len(power))),
    )
    return assemble_transmitter(source, rays)


def _of_folder(source: Source) -> list[_Links]:
    folder = source.folder or Path(source.origin).parent
    names = sorted(file.name for file in folder.glob("power_*")) if source.folder else [source.name]
    files = [match for name in names if (match := _FILE.fullmatch(name))]
    if not files:
        raise ValueError(
            "it has no file like power_t001_tx000_r000.npz; is it a DeepMIMO scenario?"
        )
    params = _params(folder)
    sets = member(params, "txrx_sets")

    def get(ending: str, name: str, *inner: str) -> Any:
        if name not in _FIELDS:
            return member(params, name, *inner)
        return next(iter((Source(folder / f"{name}_{ending}").variables or {}).values()), None)

    def transmits(number: int) -> bool:
        stated = member(sets, f"txrx_set_{number}", "is_tx")
        return number in [int(file[2]) for file in files] if stated is None else bool(stated)

    return [
        _Links((int(f[2]), int(f[3])), int(f[4]), transmits(int(f[4])), partial(get, f[1]))
        for f in files
    ]


def _params(folder: Path) -> Any:
    if (folder / "params.json").exists():
        try:
            return json.loads(Source(folder / "params.json").text)
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"params.json is not whole ({error})") from error
    return None


def _of_dataset(dataset: Any) -> list[_Links]:
    """A dataset of several transmitters or receiver sets has a list in place of each value."""
    power = member(dataset, "power")
    several = isinstance(power, list | tuple) and all(getattr(p, "ndim", 0) == 2 for p in power)

    def get(place: int, *names: str) -> Any:
        value = dataset
        for depth, name in enumerate(names):
            value = member(value, name)
            if (
                several
                and not depth
                and isinstance(value, list | tuple)
                and len(value) == len(power)
            ):
                value = value[place]
        return value

    places = range(len(power) if several else 1)
    senders = [tuple(np.ravel(get(place, "tx_pos"))) for place in places]
    stations = set(senders) - {(None,)}
    found = []
    for place in places:
        ids = [get(place, "txrx", name) for name in ("tx_set_id", "tx_idx", "rx_set_id")]
        if None in ids:  # then only positions tell who is who
            points = map(tuple, np.atleast_2d(get(place, "rx_pos")))
            to_stations = several and all(point in stations for point in points)
            sender = senders.index(senders[place]) if stations else place
            station, receivers = (0, sender), senders[:place].count(senders[place]) * bool(stations)
        else:
            sets = [get(other, "txrx", "tx_set_id") for other in places]
            station, receivers, to_stations = (ids[0], ids[1]), ids[2], ids[2] in sets
        found.append(_Links(station, receivers, to_stations, partial(get, place)))
    return found


def _choose(source: Source, found: list[_Links]) -> _Links:
    """`base_station` counts the stations. Failing that, it counts the sets of links by name."""
    options = source.options
    number = None if options.link == "uplink" else options.base_station
    served = [links for links in found if not links.to_stations]
    if options.user_set is not None:
        served = [links for links in found if links.receivers == options.user_set]
    elif options.link == "uplink":
        served = found
    elif found and not served:
        served = found
        source.doubt(
            "its receivers are transmitters too, so they look like stations and not users; give "
            f"{option('user_set', found[0].receivers)} if they are the users"
        )
    stations = sorted({links.station for links in served})
    own = [k for k in served if number is None or stations[number : number + 1] == [k.station]]
    placed = [] if number is None or options.user_set is not None else found[number : number + 1]
    placed = [links for links in placed if links in served]
    if not own and not placed and [station[0] for station in stations] == [number]:
        own = served  # the only station, by the number of its set
    if chosen := own if len(own) == 1 else placed:
        if len(stations) > 1 and placed and placed != own:
            source.doubt(
                f"base_station={number} could count stations or sets of links, and is read as "
                f"{chosen[0]} to receiver set {chosen[0].receivers}; give "
                f"{option('user_set', chosen[0].receivers)}, and it counts stations"
            )
        return chosen[0]
    if len(found) == 1 and number:
        raise ValueError("it holds one transmitter, so base_station has no other to choose")
    listed = ", ".join(f"{place}: set {s[0]} point {s[1]}" for place, s in enumerate(stations[:20]))
    sets = ", ".join(map(str, sorted({links.receivers for links in served or found})))
    raise ValueError(
        f"choose one station with {option('base_station')}, from {listed or 'none'}; and one set "
        f"of users with {option('user_set')}, from {sets}"
    )


def _carrier(source: Source, links: _Links) -> Carrier:
    tracer = str(links.get("rt_params", "raytracer_name") or "")
    frequency = scalar(links.get("rt_params", "frequency"))
    for word, state in (("insite", "included"), ("sionna", "missing")):
        if word in tracer.lower():
            return Carrier(state, f"it was traced by {tracer}", frequency=frequency)
    if source.options.frequency is not None:
        return Carrier("missing", "a frequency is given", sure=False, frequency=frequency)
    reason = f"it was traced by {tracer}" if tracer else "as DeepMIMO takes them"
    return Carrier("included", reason, sure=False, warn=bool(tracer), frequency=frequency)


def _rotation(source: Source, links: _Links, end: str, count: int) -> Any:
    """DeepMIMO's `bs` is the transmitter, and its `ue` the receivers."""
    value = links.get("ch_params", f"{end}_antenna", "rotation")
    ours = "bs" if (end == "bs") == (source.options.link != "uplink") else "user"
    if value is None or {f"{ours}_axes", f"{ours}_rotation"} & set(source.options.given):
        return None
    rotation = as_numbers("rotation", value)
    if rotation.size == 3 or (rotation.shape == (count, 3)):
        return rotation.ravel() if rotation.size == 3 else rotation
    raise ValueError(
        f"{end}_antenna.rotation is {list(rotation.shape)}, not three angles for each array, and a "
        f"range to draw from cannot be followed; give {option(ours + '_rotation')}"
    )
