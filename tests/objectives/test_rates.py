"""The short forms of the uplink's rates, against their definitions in NumPy."""

import numpy as np
import pytest
import torch

from fastorch.objectives.base import Scene
from fastorch.objectives.capacity import Capacity
from fastorch.objectives.streams import uplink_rates
from tests.helpers import close

SHAPES = [(1, 1, 1), (2, 9, 2), (12, 2, 1), (5, 3, 3), (1, 2, 6)]


def drawn(shape, scale=1.0):
    generator = torch.Generator().manual_seed(1)
    return scale * torch.randn((2, *shape), dtype=torch.complex128, generator=generator)


def joint(streams):
    """log2 det(I + Σ X X^H) from singular values, which never square the condition number."""
    if not len(streams):
        return 0.0
    return np.log2(1 + np.linalg.svd(np.hstack(streams), compute_uv=False) ** 2).sum()


@pytest.mark.parametrize("scale", [1e-2, 1.0, 1e3])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_linear_receivers_rate_is_what_the_user_adds_to_the_others(shape, scale):
    streams = drawn(shape, scale)
    streams[1, 0] = 0
    expected = [
        [joint(own) - joint(np.delete(own, u, 0)) for u in range(len(own))]
        for own in streams.numpy()
    ]
    close(uplink_rates(streams, None), np.array(expected), 1e-6 if scale > 1 else 1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_capacitys_score_is_one_determinant_times_the_common_weight(shape):
    channel, (users, _, antennas) = drawn(shape), shape
    factor = drawn((users, antennas, antennas))
    scene = Scene(channel, torch.ones(2, users), torch.ones(users, antennas, dtype=bool), False)
    expected = [3 * joint(own) for own in (channel @ factor).numpy()]
    close(Capacity(weights=[3] * users).score(scene, factor), expected)


@pytest.mark.parametrize("shape", [(1, 1, 1), (6, 2, 1)])
def test_the_short_forms_have_the_slopes_of_finite_differences(shape):
    streams = drawn(shape).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: uplink_rates(x, None), streams)
