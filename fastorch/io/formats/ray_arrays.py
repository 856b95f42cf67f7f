"""Named arrays of rays, with an azimuth and a zenith or elevation at each end."""

from typing import Any

import numpy as np

from fastorch.io.containers.cells import is_cell, numeric
from fastorch.io.interpret import named_rays, path_arrays
from fastorch.io.interpret import path_names as names
from fastorch.io.reading import refusals as foreign
from fastorch.io.reading.source import Labelled, Source

NAME, TITLE = "paths", "arrays of rays"
OPTIONS = ("variable", "axis_order", *named_rays.OPTIONS)


def recognises(source: Source) -> bool:
    return named_rays.are_rays(source, names.translated(path_arrays.find(source)))


def read(source: Source) -> Labelled:
    found = _without_pairs(source, path_arrays.find(source))
    spelt = names.translated(found)
    ours = not names.is_tracers(spelt) and names.first(spelt, "aoa")
    link = "uplink" if ours else None
    if foreign.is_quadriga(found):
        link = "downlink"
        if "gain" in spelt:
            source.use(found.get(spelt.get("gain_power", "")))  # the same, scaled to a unit sum
            spelt["gain_power"] = spelt.pop("gain")
    values, used = path_arrays.gather(source, found, spelt, names.angle_names(spelt))
    frequency = found.get(spelt.get("frequency", ""))
    source.use(frequency)
    return named_rays.read_rays(
        source,
        spelt,
        values,
        used,
        link=link,
        frequency=None if frequency is None else numeric(spelt["frequency"], frequency),
        lack=foreign.lack_of_phases(found),
        users=list(range(used.shape[-2])),
    )


def _without_pairs(source: Source, found: dict[str, Any]) -> dict[str, Any]:
    """MATLAB's `AngleOfArrival` holds both angles, and each entry of its struct array is a ray."""
    spelt = names.translated(found)
    pairs = names.first(spelt, "paira") + names.first(spelt, "paird")
    if not pairs:
        return found
    gain = spelt[names.first(spelt, "gain")[0]]
    shape = numeric(gain, found[gain]).shape
    sizes, found = [size for size in shape if size != 1], dict(found)
    for name in pairs:
        source.use(own := found.pop(spelt[name]))
        both = numeric(spelt[name], own).squeeze()
        axes = (-1,) if is_cell(own) else (0, -1)  # MATLAB joins its columns side by side
        fitting = [a for a in axes if both.ndim and [*np.moveaxis(both, a, 0).shape] == [2, *sizes]]
        if not fitting:
            raise ValueError(
                f"{spelt[name]} must hold an azimuth and an elevation for each of {gain}'s "
                f"{list(shape)}, but is {list(both.shape)}"
            )
        ending = f"{names.stem(name)[-1]}_{name.partition('_')[2] or 'deg'}"
        for stem, angle in zip(("azo", "eo"), np.moveaxis(both, fitting[0], 0), strict=True):
            found[stem + ending] = angle.reshape(shape)
    if is_cell(found[gain]) and len(sizes) < 2 and all(np.size(e) == 1 for e in found[gain].flat):
        source.use(found[gain])
        found[gain] = numeric(gain, found[gain]).reshape(1, -1)
    return found
