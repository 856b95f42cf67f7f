"""A sampled check of whether an objective depends on G only through G^H G."""

import torch
from torch import Tensor

from fastorch.channels.plane_waves import Factors
from fastorch.model.scenes import scene_at
from fastorch.model.work import Work
from fastorch.tensors import generator_for

_SAMPLES, _SAME = 4, 1e-9
"""How many samples are tried, and the relative tolerance on their scores."""


@torch.no_grad()
def seems_gram_only(flat: Work) -> bool:
    """Whether matrices with fewer rows and the same G^H G score alike at a few random layouts.

    This speeds up the search of an objective that does not declare `gram_only`. It proves nothing.
    """
    few_rows = flat.base_station.antennas <= len(flat.users) * flat.offers.paths
    if few_rows or flat.layout.fluid_base_station or not len(flat):
        return False  # no rows would be saved
    part = flat[torch.arange(_SAMPLES, device=flat.paths.device) % len(flat)]
    ends = flat.layout.ends(flat.layout.draw((_SAMPLES,), generator_for(0)))

    def scores(whole: bool) -> Tensor:
        scene = scene_at(part, *ends, Factors(part, whole).at(part, *ends, None))
        return flat.goal.score(scene, flat.goal.allocate(scene).factor)

    exact = scores(whole=True)
    try:
        return bool(exact.isfinite().all()) and torch.allclose(scores(False), exact, _SAME, 0)
    except (RuntimeError, IndexError, ValueError):  # the objective relies on the number of rows
        return False
