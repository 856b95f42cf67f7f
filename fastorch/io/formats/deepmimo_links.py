"""Finding DeepMIMO 4's arrays: in which scenes, and from which station to which receivers."""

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
METADATA = ("pathloss", "rt_params", "ch_params", "txrx", "bs_fov", "ue_fov")
"""The other members of a dataset that the reader looks at, or that follow from its paths."""
_POWER = "power_t*_tx*_r*"
_FILE = re.compile(r"[a-z_]+?_(t(\d+)_tx(\d+)_r(\d+)\.(?:npz|mat|npy))")


@dataclass(frozen=True)
class LinkSet:
    """The links from one transmitter to one set of receivers."""

    station: tuple[int, int]
    """The transmitter's set, and its point in that set."""
    receivers: int
    """The number of the receivers' set."""
    to_stations: bool
    """Whether the receivers are transmitters too, and so probably base stations."""
    get: Callable[..., Any]
    """A function that returns an array or a nested parameter by its names, or None."""
    others: Callable[[], dict[str, Any]] = dict
    """A function that returns placeholders for the arrays in files that are not read."""

    def __str__(self) -> str:
        return f"point {self.station[1]} of set {self.station[0]}"


def in_scenario(source: Source) -> bool:
    """Whether the source is a folder, or one of a scenario folder's files of one array each."""
    return bool(source.folder or _FILE.fullmatch(source.name) and not source.scope_with(*FIELDS))


def scene_folders(folder: Path) -> list[Path]:
    """A dynamic scenario's subfolders in order of name; or the folder, if it is one scene."""
    if any(folder.glob(_POWER)):
        return [folder]
    return sorted({file.parent for file in folder.glob(f"*/{_POWER}")})


def find_links(source: Source) -> tuple[list[LinkSet], list[str] | None, bool]:
    """Return the links to read in each scene, the scenes' names, and whether there was a choice.

    The names are None unless the scenes are subfolders.
    """
    labels = None
    if in_scenario(source):
        folder = source.folder or Path(source.origin).parent
        folders = scene_folders(folder) if source.folder else []
        scenes = [_of_folder(source, scene) for scene in folders or [folder]]
        labels = None if folder in folders or not folders else [scene.name for scene in folders]
    elif source.file:
        scenes = [_of_arrays(source, source.scope_with("aoa_az"))]
    elif type(source.origin).__name__ == "DynamicDataset":
        scenes = [_of_dataset(dataset) for dataset in source.origin.datasets]
    elif np.ndim(_stacked(source.origin)) == 3:
        scenes = [_of_arrays(source, source.origin)]
    else:
        scenes = [_of_dataset(source.origin)]
        source.use(*(member(source.origin, name) for name in (*FIELDS, *MASKS, *METADATA)))
    return [_choose(source, found) for found in scenes], labels, len(scenes[0]) > 1


def _stacked(dataset: Any) -> Any:
    """Return the dataset's power, or None if that is a list with an array for each set of links."""
    power = member(dataset, "power")
    return None if isinstance(power, list | tuple) else power


def _of_arrays(source: Source, arrays: Any) -> list[LinkSet]:
    """List the links in one transmitter's arrays, or in DiffeRT's `[tx, rx, path]` of several."""

    def get(sender: int, name: str, *inner: str) -> Any:
        value = member(arrays, name, *inner)
        if name not in (*FIELDS, *MASKS) or np.shape(value)[:-2] != senders or not senders:
            return value
        source.use(value)
        return as_array(value)[sender]

    senders = np.shape(_stacked(arrays))[:-2] if np.ndim(_stacked(arrays)) == 3 else ()
    return [
        LinkSet((0, sender), 0, False, partial(get, sender)) for sender in range(*senders or [1])
    ]


def _of_folder(source: Source, folder: Path) -> list[LinkSet]:
    """List the links in one scene's folder, from the names of its files."""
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
        """List the other arrays without reading them, since they may be large."""
        names = (
            file.name.removesuffix(f"_{ending}") for file in sorted(folder.glob(f"[!.]*_{ending}"))
        )
        return {name: unread() for name in names if name not in (*FIELDS, *MASKS)}

    def transmits(number: int) -> bool:
        stated = member(sets, f"txrx_set_{number}", "is_tx")
        return number in [int(file[2]) for file in files] if stated is None else bool(stated)

    return [
        LinkSet(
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


def _of_dataset(dataset: Any) -> list[LinkSet]:
    """List a dataset's links. With several sets of links, each of its members is a list."""
    power = member(dataset, "power")
    several = isinstance(power, list | tuple) and all(getattr(p, "ndim", 0) == 2 for p in power)

    def get(index: int, *names: str) -> Any:
        value = dataset
        for depth, name in enumerate(names):
            value = member(value, name)
            if (
                several
                and not depth
                and isinstance(value, list | tuple)
                and len(value) == len(power)
            ):
                value = value[index]
        return value

    indices = range(len(power) if several else 1)
    senders = [tuple(np.ravel(get(index, "tx_pos"))) for index in indices]
    stations = set(senders) - {(None,)}
    found = []
    for index in indices:
        ids = [get(index, "txrx", name) for name in ("tx_set_id", "tx_idx", "rx_set_id")]
        if None in ids:  # then only the positions identify the stations
            points = map(tuple, np.atleast_2d(get(index, "rx_pos")))
            to_stations = several and all(point in stations for point in points)
            sender = senders.index(senders[index]) if stations else index
            station, receivers = (0, sender), senders[:index].count(senders[index]) * bool(stations)
        else:
            sets = [get(other, "txrx", "tx_set_id") for other in indices]
            station, receivers, to_stations = (ids[0], ids[1]), ids[2], ids[2] in sets
        found.append(LinkSet(station, receivers, to_stations, partial(get, index)))
    return found


def _choose(source: Source, found: list[LinkSet]) -> LinkSet:
    """Return the set of links that the options select.

    `base_station` counts the stations. If that does not single out one set, it counts the sets of
    links in order of name.
    """
    options = source.options
    number = None if options.link == "uplink" else options.base_station
    candidates = [links for links in found if not links.to_stations]
    if options.user_set is not None:
        candidates = [links for links in found if links.receivers == options.user_set]
    elif options.link == "uplink":
        candidates = found
    elif found and not candidates:
        candidates = found
        source.warn(
            "its receivers are transmitters too, so they look like stations and not users; give "
            f"{option('user_set', found[0].receivers)} if they are the users"
        )
    stations = sorted({links.station for links in candidates})
    by_station = [
        k for k in candidates if number is None or stations[number : number + 1] == [k.station]
    ]
    by_position = (
        [] if number is None or options.user_set is not None else found[number : number + 1]
    )
    by_position = [links for links in by_position if links in candidates]
    if not by_station and not by_position and [station[0] for station in stations] == [number]:
        by_station = candidates  # the only station, by the number of its set
    if chosen := by_station if len(by_station) == 1 else by_position:
        if len(stations) > 1 and by_position and by_position != by_station:
            source.warn(
                f"base_station={number} could count stations or sets of links, and is read as "
                f"{chosen[0]} to receiver set {chosen[0].receivers}; give "
                f"{option('user_set', chosen[0].receivers)}, and it counts stations"
            )
        return chosen[0]
    if len(found) == 1 and number:
        raise ValueError("it holds one transmitter, so base_station has no other to choose")
    if options.link == "uplink" and len(stations) > 1:
        raise ValueError(
            f"in an uplink the transmitter is the one user, but it has {len(stations)} "
            "transmitters; give only one's links, such as one of a folder's files power_t*_tx*_r*"
        )
    listed = ", ".join(f"{index}: set {s[0]} point {s[1]}" for index, s in enumerate(stations[:20]))
    sets = ", ".join(map(str, sorted({links.receivers for links in candidates or found})))
    if len(stations) == 1 and (number is None or by_station):
        raise ValueError(f"choose one set of receivers with {option('user_set')}, from {sets}")
    raise ValueError(
        f"choose one station with {option('base_station')}, from {listed or 'none'}; and one set "
        f"of users with {option('user_set')}, from {sets}"
    )
