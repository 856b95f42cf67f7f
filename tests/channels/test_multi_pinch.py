"""The ready-made waveguide with several pinches, against a wave followed along the guide."""

import numpy as np
import pytest

import fastorch as ft
from tests.helpers import close

USER = np.array([[[3.0, 1.0, 4.0], [8.0, -2.0, 5.0]]])
PINCHES = np.array([[7.3, 0.4, 4.1], [2.2, 9.6, 5.5]])


def posed(guides=2, **data):
    model = ft.ChannelModel(ft.models.multi_pinch, 2, user=USER, **data)
    return ft.Problem(model, ft.FixedArray(1), [ft.FluidArray(3, 10, 0.5, feeds=1)] * guides, 40)


def followed(pinches, across, index, loss_db, radiated):
    """What both users hear from one guide."""
    heard, left = 0, 1.0
    for x in sorted(pinches):
        power = 1 / len(pinches) if radiated is None else radiated * left
        left -= power
        distance = np.linalg.norm(USER[0] - [x, across, 0], axis=1)
        amplitude = power**0.5 * 10 ** (-loss_db * x / 20) / (4 * np.pi * distance)
        heard = heard + amplitude * np.exp(-2j * np.pi * (index * x + distance))
    return heard


@pytest.mark.parametrize("radiated", [None, 0.4, 1.0])
@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0], [2, 1, 0]])
def test_each_guide_sums_its_pinches_in_whatever_order_they_are_listed(radiated, order):
    data = {"guide": [[-1.0, 2.0]], "index": [[1.4, 1.6]], "loss_db": 0.2}
    problem = posed(**data, **({} if radiated is None else {"radiated": radiated}))
    channel = ft.channel(problem, bs_positions=PINCHES[:, order].flatten())
    rows = [followed(PINCHES[k], [-1, 2][k], [1.4, 1.6][k], 0.2, radiated) for k in range(2)]
    close(channel[0, :, :, 0], np.stack(rows, 1))


def test_a_search_reports_the_capacity_of_its_pinches():
    problem = posed(1, radiated=0.5)
    found = ft.solve(problem, effort="fast")
    heard = followed(found.bs_positions[0].numpy(), 0, 1.4, 0, 0.5)
    close(found.value, np.log2(1 + 1e4 * (abs(heard) ** 2).sum()))
    assert found.value > ft.solve(problem, "spread").value + 0.5


@pytest.mark.parametrize(
    ("data", "message"),
    [({"guide": [[0.0, 1.0]]}, "cannot share 3 pinches"), ({"radiated": 1.5}, "from 0 to 1")],
)
def test_bad_data_are_explained(data, message):
    with pytest.raises(ValueError, match=message):
        ft.solve(posed(1, **data), "fixed")
