"""Random phases for paths that have none. They are drawn only if the user asks for it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.io.reading.options import option
from fastorch.io.reading.source import Source

OFFER = f"give {option('draw_phases', 0)} to draw them at random from that seed"
"""The part of a message that points to the `draw_phases` option."""


def require_draw(source: Source, lack: str) -> None:
    """Refuse paths without phases, with `lack` as the reason, unless `draw_phases` is given."""
    if source.options.draw_phases is None:
        raise ValueError(f"{lack}; {OFFER}, or save the paths with their phases")


def without_phases(
    source: Source, gain: NDArray[Any], lack: str = "it has no phases"
) -> NDArray[Any]:
    """Return the gains with random phases if `draw_phases` is set, or unchanged with a warning."""
    seed = source.options.draw_phases
    if seed is None:
        source.warn(f"{lack}, so the gains are taken as real; add a phase, or {OFFER}")
        return gain
    source.drew_phases = True
    source.assume(f"the phases are drawn evenly at random from seed {seed}, and are not the file's")
    return np.abs(gain) * np.exp(2j * np.pi * np.random.default_rng(seed).random(gain.shape))
