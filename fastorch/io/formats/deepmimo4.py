"""DeepMIMO 4: a scenario's folder, a dataset object, or one transmitter's arrays `[rx, path]`."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from fastorch import limits
from fastorch.io.containers.cells import scalar, unread
from fastorch.io.formats.deepmimo_links import (
    FIELDS,
    MASKS,
    METADATA,
    LinkSet,
    find_links,
    in_scenario,
    scene_folders,
)
from fastorch.io.interpret import units
from fastorch.io.interpret.carrier import FEW_PATHS, Carrier
from fastorch.io.interpret.path_arrays import as_mask
from fastorch.io.interpret.rays import (
    RAY_OPTIONS,
    Rays,
    as_numbers,
    assemble_transmitter,
    traced_gains,
)
from fastorch.io.reading.options import LEAST_HZ, option
from fastorch.io.reading.source import Labelled, Source

NAME, TITLE = "deepmimo", "a DeepMIMO 4 scenario"
OPTIONS = (*RAY_OPTIONS, "user_set", "phase_unit", "variable", "columns")


def recognises(source: Source) -> bool:
    if source.folder:
        return bool(scene_folders(source.folder))
    return in_scenario(source) or bool(source.scope_with("aoa_az"))


def read(source: Source) -> Labelled:
    chosen, labels, several = find_links(source)
    links, arrays = chosen[0], [_arrays(source, scene) for scene in chosen]
    values = _as_samples(source, chosen, arrays) if labels or len(arrays) > 1 else arrays[0]
    power, angles = values["power"], [values[name] for name in FIELDS[3:]]
    live = ~np.isnan(power)
    if live.any() and (power[live] >= 0).all() and power[live].any() and power[live].max() < 1:
        raise ValueError("power lies between 0 and 1, and looks like watts; it must be in dBW")
    phase = _phase(source, values["phase"], angles[0], live) if "phase" in values else None
    _warn_of_antennas(source, links)
    rays = Rays(
        traced_gains(source, power, phase, "it lacks DeepMIMO's phase"),
        values["delay"],
        angles,
        "deg",
        list(range(count := power.shape[-2])),
        f"the transmitter, {links}" if several or source.folder else "the transmitter",
        False,
        _carrier(source, links),
        (_rotation(source, links, "bs", 1), _rotation(source, links, "ue", count)),
    )
    labelled = assemble_transmitter(source, rays)
    return replace(labelled, samples=labels if labelled.users else None)


def _arrays(source: Source, links: LinkSet) -> units.Values:
    """Return the arrays `[rx, path]`. The phase may be absent, and a masked path's power is NaN."""
    found = {name: value for name in FIELDS if (value := links.get(name)) is not None}
    source.use(*found.values(), *map(links.get, METADATA))
    if missing := [name for name in FIELDS if name not in (*found, "phase")]:
        raise ValueError(f"it lacks {', '.join(missing)}, so it does not hold DeepMIMO paths")
    arrays = {name: as_numbers(name, value) for name, value in found.items()}
    shapes = {name: list(a.shape) for name, a in arrays.items()}
    power = arrays["power"]
    if any(a.shape != power.shape or a.ndim != 2 or np.iscomplexobj(a) for a in arrays.values()):
        raise ValueError(
            "DeepMIMO's arrays must all be real, and share the shape [rx, path] or [tx, rx, path]; "
            + ", ".join(f"{name} is {shape}" for name, shape in shapes.items())
        )
    for name in MASKS:
        mask = links.get(name)
        if mask is not None and (live := as_mask(source, name, mask, power.shape)) is not None:
            arrays["power"] = np.where(live, arrays["power"], np.nan)
        elif mask is not None:
            source.report_unused(True, {name: unread()})
            source.use(mask)
    source.use((~np.isnan(arrays["power"])).sum(-1))  # a file may count each user's paths
    source.report_unused(True, links.others())
    return arrays


def _as_samples(source: Source, chosen: list[LinkSet], scenes: list[units.Values]) -> units.Values:
    """Stack a dynamic scenario's arrays into `[scene, rx, path]`, padded with NaN."""
    stated = scalar(chosen[0].get("scene", "num_scenes"))
    kinds = {
        (len(scene["power"]), len(scene), scalar(links.get("rt_params", "frequency")))
        for links, scene in zip(chosen, scenes, strict=True)
    }
    if len(kinds) > 1:
        raise ValueError(
            "its scenes differ in their receivers, arrays or frequency, so they cannot be samples "
            "of one channel; name one scene's subfolder"
        )
    if source.folder and stated not in (None, len(scenes)):
        source.warn(
            f"its {len(scenes)} subfolders are read as the scenes of a dynamic scenario, but "
            f"params.json counts {stated:g}; if they are other scenarios, name one of them"
        )
    source.assume("each scene is a sample")
    max_paths = max(scene["power"].shape[1] for scene in scenes)
    limits.check_bytes(
        "its scenes", 64 * len(scenes) * len(scenes[0]["power"]) * max_paths, "name one"
    )

    def padded(array: Any) -> Any:
        return np.pad(array, ((0, 0), (0, max_paths - array.shape[1])), constant_values=np.nan)

    return {name: np.stack([padded(scene[name]) for scene in scenes]) for name in scenes[0]}


def _phase(source: Source, phase: Any, zenith: Any, live: units.Mask) -> Any:
    """Convert the phases from degrees to radians, unless they and the zeniths look like radians."""
    if not source.options.phase_unit and all(
        units.looks_like_radians(a[live], 2) for a in (phase, zenith)
    ):
        source.warn(f"phase is read in radians, like the angles; give {option('phase_unit')}")
        return phase
    return units.phases(source, {"phase_deg": phase}, live)


def _carrier(source: Source, links: LinkSet) -> Carrier:
    tracer = str(links.get("rt_params", "raytracer_name") or "")
    stated = (("rt_params", "frequency"), ("carrier_frequency",), ("frequency",), ("fc",))
    frequency = next(filter(None, (scalar(links.get(*keys)) for keys in stated)), None)
    for word, state in (("insite", "included"), ("sionna", "missing")):
        if word in tracer.lower():
            return Carrier(state, f"it was traced by {tracer}", frequency=frequency)
    if frequency and frequency < LEAST_HZ and not tracer:  # in another unit, and seldom needed
        frequency = None
    if source.options.frequency is not None:
        state, reason, warn_below = "missing", "a frequency is given", math.inf
    elif tracer:
        state, reason, warn_below = "included", f"it was traced by {tracer}", math.inf
    else:
        state, reason, warn_below = "included", "as DeepMIMO takes them", FEW_PATHS
    return Carrier(state, reason, certain=False, warn_below=warn_below, frequency=frequency)


def _warn_of_antennas(source: Source, links: LinkSet) -> None:
    """Warn of antenna patterns, fields of view and AODT's angle conventions, which are not applied.

    DeepMIMO applies the first two when it computes a channel, so its stored paths lack them.
    """
    for end in ("bs", "ue"):
        pattern = links.get("ch_params", f"{end}_antenna", "radiation_pattern")
        if pattern is not None and (name := "".join(map(str, np.ravel(pattern)))) != "isotropic":
            source.warn(
                f"{end}_antenna.radiation_pattern is {name}, which is left out: antennas are "
                "isotropic here, so channels differ from DeepMIMO's; to keep the pattern, add its "
                "gain to each path's power"
            )
        for view in (links.get("ch_params", f"{end}_antenna", "fov"), links.get(f"{end}_fov")):
            if view is not None and as_numbers("fov", view).ravel().tolist() != [360, 180]:
                source.warn(f"the {end} field of view is left out, so paths outside it count")
    tracer = str(links.get("rt_params", "raytracer_name"))
    receivers = "bs_axes" if source.options.link == "uplink" else "user_axes"
    if re.search("aerial|aodt", tracer, re.I) and receivers not in source.options.given:
        source.warn(
            "DeepMIMO's converter for AODT has stored elevations for zeniths, and arrivals that "
            f'point along the ray; if these arrivals do, give {receivers}="-y-z" '
            f"(--{receivers.replace('_', '-')}=-y-z), or else yz"
        )


def _rotation(source: Source, links: LinkSet, end: str, count: int) -> Any:
    """Return the dataset's array rotation in degrees, or None if it has none or the user gave one.

    `end` is DeepMIMO's name: `bs` for the transmitter, or `ue` for the receivers.
    """
    value = links.get("ch_params", f"{end}_antenna", "rotation")
    role = "bs" if (end == "bs") == (source.options.link != "uplink") else "user"
    if value is None or {f"{role}_axes", f"{role}_rotation"} & set(source.options.given):
        return None
    rotation = as_numbers("rotation", value)
    if rotation.size == 3 or (rotation.shape == (count, 3)):
        return rotation.ravel() if rotation.size == 3 else rotation
    raise ValueError(
        f"{end}_antenna.rotation is {list(rotation.shape)}, not three angles for each array, and a "
        f"range to draw from cannot be followed; give {option(role + '_rotation')}"
    )
