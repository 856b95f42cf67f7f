"""An episode of Raymobtime: `allEpisodeData`, `[scene, receiver, ray, quantity]`."""

import numpy as np

from fastorch.io.containers.cells import numeric
from fastorch.io.interpret import rays, units
from fastorch.io.interpret.carrier import Carrier
from fastorch.io.reading.source import Labelled, Source

NAME, TITLE = "raymobtime", "an episode of Raymobtime"
OPTIONS = (*rays.RAY_OPTIONS, "traced_power_dbm")


def recognises(source: Source) -> bool:
    return bool(source.scope_with("allepisodedata"))


def read(source: Source) -> Labelled:
    source.use(value := source.scope_with("allepisodedata").get("allepisodedata", []))
    packed = rays.as_numbers("allEpisodeData", numeric("allEpisodeData", value))
    if packed.ndim != 4 or packed.shape[-1] not in (7, 8) or np.iscomplexobj(packed):
        raise ValueError(
            "Raymobtime's allEpisodeData must be real and [scene, receiver, ray, 8], or 7 on the "
            f"last axis without phases, not {list(packed.shape)}"
        )
    if source.options.base_station and source.options.link != "uplink":
        raise ValueError("it holds one transmitter, so base_station has no other to choose")
    # After the angles come the line of sight and, in later data sets, the phase.
    power, delay, *angles = np.moveaxis(packed[..., :6], -1, 0)
    phase = np.deg2rad(packed[..., 7]) if packed.shape[-1] == 8 else None
    power = power - units.traced_power(source, 0.0, "")
    gain = rays.traced_gains(source, power, phase, "this episode of Raymobtime has no phases")
    source.assume("each scene is a sample")
    carrier = Carrier("included", "it was traced by Wireless InSite")
    users = list(range(packed.shape[1]))
    return rays.assemble_transmitter(
        source, rays.Rays(gain, delay, angles, "deg", users, "the transmitter", False, carrier)
    )
