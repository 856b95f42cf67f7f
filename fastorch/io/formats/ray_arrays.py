"""Named arrays of rays, with an azimuth and a zenith or elevation at each end."""

from typing import Any

import numpy as np

from fastorch.io.containers.cells import is_cell, numeric
from fastorch.io.interpret import named_rays, path_arrays, path_names, vocabulary
from fastorch.io.reading import refusals
from fastorch.io.reading.source import Labelled, Source

NAME, TITLE = "paths", "arrays of rays"
OPTIONS = ("variable", "columns", "axis_order", *named_rays.OPTIONS)


def recognises(source: Source) -> bool:
    return named_rays.are_rays(source, path_names.translated(path_arrays.find(source)))


def read(source: Source) -> Labelled:
    found = _split_angle_pairs(source, path_arrays.find(source))
    spellings = path_names.translated(found)
    # Only the model's own names say that the users transmit, as they do in the model.
    arrival = "".join(spellings[name] for name in vocabulary.first(spellings, "aoa"))
    in_model_names = arrival.startswith("aoa") and not refusals.is_profile(found)
    link = "uplink" if in_model_names and not path_names.has_tracer_gain(spellings) else None
    if refusals.is_quadriga(found):
        link = "downlink"
        if "gain" in spellings:
            # QuaDRiGa's `pow` is its `gain`, scaled to a unit sum.
            source.skip(found.get(spellings.get("gain_power", "")))
            spellings["gain_power"] = spellings.pop("gain")
    values, used = path_arrays.gather(source, found, spellings, path_names.angle_names(spellings))
    frequency = None
    for name in vocabulary.first(spellings, "frequency"):
        source.use(value := found[spellings[name]])
        frequency = numeric(spellings[name], value) * vocabulary.in_hertz(name)
    return named_rays.read_rays(
        source,
        spellings,
        values,
        used,
        link=link,
        frequency=frequency,
        lack=refusals.lack_of_phases(found),
        users=list(range(used.shape[-2])),
    )


def _split_angle_pairs(source: Source, found: dict[str, Any]) -> dict[str, Any]:
    """Split MATLAB's `AngleOfArrival` and `AngleOfDeparture` into azimuths and elevations.

    In a struct array, each entry is one ray of a single user.
    """
    spellings = path_names.translated(found)
    pairs = vocabulary.first(spellings, "paira") + vocabulary.first(spellings, "paird")
    if not pairs:
        return found
    gain = spellings[vocabulary.first(spellings, "gain")[0]]
    shape = numeric(gain, found[gain]).shape
    sizes, found = [size for size in shape if size != 1], dict(found)
    for name in pairs:
        source.use(value := found.pop(spellings[name]))
        both = numeric(spellings[name], value).squeeze()
        axes = (-1,) if is_cell(value) else (0, -1)  # MATLAB joins its columns side by side
        fitting = [a for a in axes if both.ndim and [*np.moveaxis(both, a, 0).shape] == [2, *sizes]]
        if not fitting:
            raise ValueError(
                f"{spellings[name]} must hold an azimuth and an elevation for each of {gain}'s "
                f"{list(shape)}, but is {list(both.shape)}"
            )
        ending = f"{vocabulary.stem(name)[-1]}_{name.partition('_')[2] or 'deg'}"
        for stem, angle in zip(("azo", "eo"), np.moveaxis(both, fitting[0], 0), strict=True):
            found[stem + ending] = angle.reshape(shape)
    if is_cell(found[gain]) and len(sizes) < 2 and all(np.size(e) == 1 for e in found[gain].flat):
        source.use(found[gain])
        found[gain] = numeric(gain, found[gain]).reshape(1, -1)
    return found
