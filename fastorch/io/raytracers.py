"""Importers for Sionna RT, DeepMIMO and NIST Q-D. They read arrays, and import none of the three.

Each takes these keyword arguments:
    users: who transmits; `[U]` gives one sample and `[B, U]` several. By default, everyone.
    user_axes, bs_axes: the arrays' axes in the scene; letters such as "yz" or "-x", or vectors.
    user_origin, bs_origin: where the traced point lies on the aperture, in wavelengths.
    frequency: in Hz; multiplies each gain by the carrier phase exp(−j2πfτ).
    strongest: keep only this many of each user's paths.
"""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.channels.paths import Paths
from fastorch.errors import check_choice, check_integer, check_positive, warn
from fastorch.io.archives import read_arrays
from fastorch.io.config import build
from fastorch.io.files import PathLike
from fastorch.io.rays import Floats, Mounting, Rays, assemble
from fastorch.io.table import Labelled
from fastorch.io.text import read_text

LINKS = ("uplink", "downlink")
_DEEPMIMO = ("power", "phase", "delay", "aod_el", "aod_az", "aoa_el", "aoa_az")
_NIST = ("Gain", "Phase", "Delay", "AODEL", "AODAZ", "AOAEL", "AOAAZ")


def from_sionna(
    source: Any,
    *,
    link: str = "uplink",
    base_station: int = 0,
    carrier_phase: bool = True,
    **mounting: Any,
) -> Paths:
    """Paths from a Sionna RT `Paths` object traced with single antennas, or from its arrays.

    Args:
        source: the object; or a mapping or .npz file of `a`, `tau`, `theta_t`, `phi_t`, `theta_r`
            and `phi_r`, in Sionna's shapes or as `[user, path]`.
        link: "uplink" if the users were traced as transmitters, or "downlink".
        base_station: its number among the receivers (uplink) or the transmitters (downlink).
        carrier_phase: apply exp(−j2πfτ), which `a` lacks. `frequency` defaults to the source's.
        mounting: `users`, `user_axes`, `bs_axes`, `user_origin`, `bs_origin`, `frequency` and
            `strongest`.
    """
    return read_sionna(source, link, base_station, carrier_phase, **mounting).paths


def from_deepmimo(
    source: Any, *, link: str = "downlink", base_station: int | None = None, **mounting: Any
) -> Paths:
    """Paths from DeepMIMO 4's arrays `[rx, path]` for one transmitter.

    Args:
        source: a dataset object, a mapping, one file with all the arrays, or a scenario's folder.
        link: "downlink" if the transmitter is the base station, as is usual. With "uplink" it is
            the one user, and a receiver is the base station.
        base_station: for "uplink", that receiver. For a folder with several transmitter and
            receiver sets, which of them (in order of name) to read.
        mounting: as for `from_sionna`. Without `frequency` phases are used as DeepMIMO uses them.
    """
    return read_deepmimo(source, link, base_station, **mounting).paths


def from_nist_qd(
    source: PathLike, *, link: str = "uplink", base_station: int | None = None, **mounting: Any
) -> Paths:
    """Paths `[time, U, L]` from the NIST Q-D software's qdOutput.json, for each node's first array.

    Args:
        link: "uplink" reads the links to the base station; "downlink" reverses those from it.
        base_station: its node number; by default the lowest. `users` are node numbers too.
        mounting: as for `from_sionna`. Give `frequency` unless `Phase` has the carrier phase in it.
    """
    return read_nist_qd(source, link, base_station, **mounting).paths


def _fields(source: Any, names: tuple[str, ...], tracer: str) -> list[Any]:
    def field(name: str) -> Any:
        return source.get(name) if isinstance(source, Mapping) else getattr(source, name, None)

    values = [field(name) for name in names]
    if missing := [name for name, value in zip(names, values, strict=True) if value is None]:
        raise ValueError(f"source lacks {', '.join(missing)}, so it does not hold {tracer} paths")
    return values


def _numbers(value: Any) -> NDArray[Any]:
    array = np.asarray(value.numpy() if hasattr(value, "numpy") else value)
    return array.astype(np.complex128 if np.iscomplexobj(array) else np.float64)


def _rays(
    gain: NDArray[Any], delay: Floats, angles: list[Floats], uplink: bool, names: list[int]
) -> Rays:
    """`angles` are the zenith and azimuth at the transmitter, then at the receiver."""
    if any(array.shape != gain.shape for array in (delay, *angles)) or gain.ndim < 2 or not names:
        shapes = [list(array.shape) for array in (gain, delay, *angles)]
        raise ValueError(f"gains, delays and angles must all be [link, path], not {shapes}")
    if not gain.shape[-1]:  # nothing at all was traced
        gain, delay, *angles = (np.zeros((*gain.shape[:-1], 1)) for _ in range(6))
    ends = (angles[0], angles[1]), (angles[2], angles[3])
    return Rays(gain, delay, ends[not uplink], ends[uplink], names)


def _sionna_carrier(frequency: Any, delay: Floats) -> NDArray[np.complex128]:
    """exp(−j2πfτ), rounded as Sionna rounds it.

    Sionna wraps the phase in float32. Over thousands of cycles that moves it by up to 0.02 rad, so
    an exact phase would miss Sionna's own channel by about 1%.
    """
    if frequency is None:
        raise ValueError("frequency is needed for the carrier phase; or pass carrier_phase=False")
    turn = np.float32(2 * np.pi)
    phase = (
        -turn
        * np.float32(check_positive("frequency", _numbers(frequency).item()))
        * delay.astype(np.float32)
    )
    return np.exp(1j * (phase - turn * np.floor(phase / turn)).astype(np.float64))


def read_sionna(
    source: Any,
    link: str = "uplink",
    base_station: int = 0,
    carrier_phase: bool = True,
    **mounting: Any,
) -> Labelled:
    uplink = check_choice("link", link, LINKS) == "uplink"
    source = read_arrays(source) if isinstance(source, str | os.PathLike) else source
    gain, *rest = _fields(source, ("a", "tau", "theta_t", "phi_t", "theta_r", "phi_r"), "Sionna")
    gain = (
        np.stack([_numbers(part) for part in gain])
        if isinstance(gain, tuple | list)
        else _numbers(gain)
    )
    if not np.iscomplexobj(gain) and gain.ndim in (3, 6) and len(gain) == 2:
        gain = gain[0] + 1j * gain[1]

    def links(array: NDArray[Any]) -> NDArray[Any]:
        if array.ndim == 5:
            if array.shape[1] * array.shape[3] != 1:
                raise ValueError(
                    "source was traced with arrays; use one antenna and polarisation at each end"
                )
            array = array[:, 0, :, 0]
        if array.ndim == 3:
            array = array if uplink else array.swapaxes(0, 1)
            array = array[check_integer("base_station", base_station, 0, len(array) - 1)]
        return array

    gain, delay, *angles = links(gain), *(links(_numbers(value)) for value in rest)
    frequency = mounting.pop("frequency", None)
    if frequency is None:
        mapped = isinstance(source, Mapping)
        frequency = source.get("frequency") if mapped else getattr(source, "_frequency", None)
    if gain.shape == delay.shape:
        carrier = _sionna_carrier(frequency, delay) if carrier_phase else 1
        gain = np.where(delay >= 0, gain * carrier, 0)  # padding has a delay of −1, or NaN
    rays = _rays(gain, delay, angles, uplink, list(range(len(gain))))
    return assemble(rays, build(Mounting, "importer", mounting))


def _deepmimo_folder(folder: Path, choice: int | None) -> dict[str, Any]:
    pattern = re.compile(r"power_(t\d+_tx\d+_r\d+\.(?:npz|mat|npy))")
    endings = sorted(m[1] for file in folder.iterdir() if (m := pattern.fullmatch(file.name)))
    if not endings:
        raise ValueError(
            f"{folder} has no file like power_t001_tx000_r000.npz; is it a DeepMIMO scenario?"
        )
    if choice is None and len(endings) > 1:
        listed = ", ".join(f"{i}: {Path(ending).stem}" for i, ending in enumerate(endings))
        raise ValueError(f"{folder} has several sets of links; choose with base_station ({listed})")
    ending = endings[check_integer("base_station", choice or 0, 0, len(endings) - 1)]
    return {
        name: next(iter(read_arrays(folder / f"{name}_{ending}").values()), None)
        for name in _DEEPMIMO
    }


def read_deepmimo(
    source: Any, link: str = "downlink", base_station: int | None = None, **mounting: Any
) -> Labelled:
    uplink = check_choice("link", link, LINKS) == "uplink"
    if isinstance(source, str | os.PathLike):
        folder = Path(source).is_dir()
        source = (
            _deepmimo_folder(Path(source), None if uplink else base_station)
            if folder
            else read_arrays(source)
        )
    elif base_station and not uplink:
        raise ValueError(
            "source holds one transmitter; pick another from the dataset, not by base_station"
        )
    arrays = [_numbers(value) for value in _fields(source, _DEEPMIMO, "DeepMIMO")]
    if len({array.shape for array in arrays}) > 1 or arrays[0].ndim != 2:
        raise ValueError("DeepMIMO's arrays must all be [rx, path], for one transmitter")
    if uplink:
        row = check_integer("base_station", base_station or 0, 0, len(arrays[0]) - 1)
        arrays = [array[row : row + 1] for array in arrays]
    power, phase, delay, *angles = arrays
    gain = np.where(np.isnan(power), 0, 10 ** (power / 20) * np.exp(1j * np.deg2rad(phase)))
    rays = _rays(gain, delay, [np.deg2rad(a) for a in angles], uplink, list(range(len(gain))))
    return assemble(rays, build(Mounting, "importer", mounting))


def _nist_links(source: PathLike) -> dict[tuple[int, int], list[Floats]]:
    """For each (TX, RX), a `[quantity, path]` array for each time step."""
    text, decoder, links = read_text(source), json.JSONDecoder(), {}
    between = re.compile(r"[\s,\[\]]*")
    position = 0
    while (position := between.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        begin = position
        try:
            record, position = decoder.raw_decode(text, position)
            ends = int(record["TX"]), int(record["RX"])
            steps = [_nist_steps(record[name]) for name in _NIST]
            values = [
                np.array(step, float).reshape(len(_NIST), -1) for step in zip(*steps, strict=True)
            ]
            if not all(np.isfinite(step).all() for step in values):
                raise ValueError("a value is missing or not finite")
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            line = getattr(error, "lineno", text.count("\n", 0, begin) + 1)
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(
                f"{source}, line {line}: not a whole NIST Q-D link ({cause})"
            ) from error
        if not record.get("PAA_TX") and not record.get("PAA_RX"):
            links[ends] = values
    if not links:
        raise ValueError(f"{source} holds no NIST Q-D links")
    return links


def _nist_steps(value: Any) -> list[list[Any]]:
    """A list for each time step. MATLAB's JSON drops the brackets round a single number."""
    steps = value if isinstance(value, list) else [value]
    return [step if isinstance(step, list) else [step] for step in steps]


def read_nist_qd(
    source: PathLike, link: str = "uplink", base_station: int | None = None, **mounting: Any
) -> Labelled:
    uplink = check_choice("link", link, LINKS) == "uplink"
    links = _nist_links(source)
    nodes = sorted({node for ends in links for node in ends})
    station = nodes[0] if base_station is None else check_integer("base_station", base_station, 0)
    if station not in nodes:
        raise ValueError(
            f"base_station is {station}, but the nodes run from {nodes[0]} to {nodes[-1]}"
        )
    names = [node for node in nodes if node != station]
    if mounting.get("users") is not None:
        names = [node for node in names if node in np.asarray(mounting["users"])] or names
    own = []
    for node in names:
        ends = (node, station) if uplink else (station, node)
        if ends not in links:
            raise ValueError(
                f"{source} has no link from node {ends[0]} to {ends[1]}; is it whole? "
                "Or try the other link"
            )
        own.append(links[ends])
    times, most = (
        max(map(len, own), default=0),
        max((s.shape[1] for steps in own for s in steps), default=0),
    )
    limits.check_bytes("these links", 64 * times * len(own) * most, "choose fewer users")
    values = np.zeros((len(_NIST), max(times, 1), len(own), most))
    values[0] = -np.inf
    for user, steps in enumerate(own):
        for time, step in enumerate(steps):
            values[:, time, user, : step.shape[1]] = step
    if mounting.get("frequency") is None:
        warn(
            f"{source}: Phase is used as it is; NIST Q-D usually leaves out the carrier phase, "
            "which frequency adds"
        )
    gain = 10 ** (values[0] / 20) * np.exp(1j * values[1])
    rays = _rays(gain, values[2], list(np.deg2rad(values[3:])), uplink, names)
    return assemble(rays, build(Mounting, "importer", mounting))
