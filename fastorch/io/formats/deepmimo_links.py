"""Where DeepMIMO 4's arrays lie: in which scenes, and from which station to which receivers."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastorch.io.containers.cells import unread
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Source, member
from fastorch.io.text import decode
from fastorch.tensors import as_array

FIELDS = ("power", "phase", "delay", "aod_el", "aod_az", "aoa_el", "aoa_az")
MASKS = ("mask", "valid")
ABOUT = ("pathloss", "rt_params", "ch_params", "txrx", "bs_fov", "ue_fov")
"""What else a dataset holds that is looked at, or that follows from its paths."""
_POWER = "power_t*_tx*_r*"
_FILE = re.compile(r"[a-z_]+?_(t(\d+)_tx(\d+)_r(\d+)\.(?:npz|mat|npy))")


@dataclass(frozen=True)
class Links:
    """From one transmitter to one set of receivers."""

    station: tuple[int, int]
    """Its set, and its point in that set."""
    receivers: int
    to_stations: bool
    get: Callable[..., Any]
    others: Callable[[], dict[str, Any]] = dict
    """The arrays in files beside those that are read."""

    def __str__(self) -> str:
        return f"point {self.station[1]} of set {self.station[0]}"


def in_scenario(source: Source) -> bool:
    """Whether it is a folder, or one of a folder's files of one array each."""
    return bool(source.folder or _FILE.fullmatch(source.name) and not source.holding(*FIELDS))


def scene_folders(folder: Path) -> list[Path]:
    """A dynamic scenario's subfolders in order of name; or the folder, if it is one scene."""
    if any(folder.glob(_POWER)):
        return [folder]
    return sorted({file.parent for file in folder.glob(f"*/{_POWER}")})


def find_links(source: Source) -> tuple[list[Links], list[str] | None, bool]:
    """The links to read in each scene; the scenes' names, if they have any; and whether there were
    other links to choose.
    """
    labels = None
    if in_scenario(source):
        folder = source.folder or Path(source.origin).parent
        folders = scene_folders(folder) if source.folder else []
        scenes = [_of_folder(source, own) for own in folders or [folder]]
        labels = None if folder in folders or not folders else [own.name for own in folders]
    elif source.file:
        scenes = [_of_arrays(source, source.holding("aoa_az"))]
    elif type(source.origin).__name__ == "DynamicDataset":
        scenes = [_of_dataset(own) for own in source.origin.datasets]
    elif np.ndim(_stacked(source.origin)) == 3:
        scenes = [_of_arrays(source, source.origin)]
    else:
        scenes = [_of_dataset(source.origin)]
        source.use(*(member(source.origin, name) for name in (*FIELDS, *MASKS, *ABOUT)))
    return [_choose(source, found) for found in scenes], labels, len(scenes[0]) > 1


def _stacked(dataset: Any) -> Any:
    """Its power, unless that is a list with an array for each set of links."""
    power = member(dataset, "power")
    return None if isinstance(power, list | tuple) else power


def _of_arrays(source: Source, held: Any) -> list[Links]:
    """One transmitter's arrays; or those of several, as DiffeRT's `[tx, rx, path]`."""

    def get(sender: int, name: str, *inner: str) -> Any:
        value = member(held, name, *inner)
        if name not in (*FIELDS, *MASKS) or np.shape(value)[:-2] != senders or not senders:
            return value
        source.use(value)
        return as_array(value)[sender]

    senders = np.shape(_stacked(held))[:-2] if np.ndim(_stacked(held)) == 3 else ()
    return [Links((0, own), 0, False, partial(get, own)) for own in range(*senders or [1])]


def _of_folder(source: Source, folder: Path) -> list[Links]:
    listed = (
        sorted(file.name for file in folder.glob("power_*")) if source.folder else [source.name]
    )
    files = [match for name in listed if (match := _FILE.fullmatch(name))]
    if not files:
        raise ValueError(
            "it has no file like power_t001_tx000_r000.npz; is it a DeepMIMO scenario?"
        )
    source.use(*(source.variables or {}).values())
    params = _params(folder)
    sets = member(params, "txrx_sets")

    def get(ending: str, name: str, *inner: str) -> Any:
        if name not in (*FIELDS, *MASKS):
            return member(params, name, *inner)
        file = folder / f"{name}_{ending}"
        if name in MASKS and not file.exists():
            return None
        return next(iter((Source(file).variables or {}).values()), None)

    def others(ending: str) -> dict[str, Any]:
        """Known by their names alone, as they may be large."""
        held = (
            file.name.removesuffix(f"_{ending}") for file in sorted(folder.glob(f"[!.]*_{ending}"))
        )
        return {name: unread() for name in held if name not in (*FIELDS, *MASKS)}

    def transmits(number: int) -> bool:
        stated = member(sets, f"txrx_set_{number}", "is_tx")
        return number in [int(file[2]) for file in files] if stated is None else bool(stated)

    return [
        Links(
            (int(f[2]), int(f[3])),
            int(f[4]),
            transmits(int(f[4])),
            partial(get, f[1]),
            partial(others, f[1]),
        )
        for f in files
    ]


def _params(folder: Path) -> Any:
    if (folder / "params.json").exists():
        try:
            return json.loads(decode("params.json", Source(folder / "params.json").data, True))
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"params.json is not whole ({error})") from error
    return None


def _of_dataset(dataset: Any) -> list[Links]:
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
        found.append(Links(station, receivers, to_stations, partial(get, place)))
    return found


def _choose(source: Source, found: list[Links]) -> Links:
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
