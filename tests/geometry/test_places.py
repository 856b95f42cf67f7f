"""Ports at listed places."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fastorch as ft
from fastorch.geometry.slots import slots_of
from tests import oracle
from tests.helpers import SCATTERED, UNEVEN, close, make, tabled

pytestmark = pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")


@st.composite
def arrays(draw):
    """Any that fits, with the places that brute force finds for it."""
    stream = np.random.default_rng(draw(st.integers(0, 10**6)))
    places = stream.uniform(-1, 1.5, (draw(st.integers(1, 9)), 2))
    places = [places, places[:, 0], places * [0, 1]][draw(st.integers(0, 2))]
    count, spacing = draw(st.integers(1, min(4, len(places)))), draw(st.sampled_from([0, 0.3, 0.6]))
    array = ft.FluidArray(1, places=places)
    vars(array).update(antennas=count, min_spacing=spacing)  # unchecked, for the brute force
    try:
        fitted = ft.FluidArray(count, places=places, min_spacing=spacing)
    except ValueError:
        with pytest.raises(IndexError):
            oracle.port_choices(array)[0]
        return ft.FluidArray(1, places=places)
    return fitted


@given(arrays())
def test_every_general_method_keeps_to_the_places(array):
    problem = make(2, array=array, station=3, planar=True)
    best = ft.solve(problem[:1], "exhaustive").value
    short = {"pso": {"max_iterations": 2}, "gradient": {"steps": 45, "starts": 2}}
    for method in ("auto", "fixed", "spread", "random", "pso", "gradient"):
        found = ft.solve(problem, method, **short.get(method, {}))
        oracle.assert_sound(problem, found)
        points = oracle.as_points(found.positions, array.planar)
        oracle.assert_within(array, points[0, 0], 1e-9)
        np.testing.assert_array_equal(oracle.ports_of(array)[found.ports], points)
        assert found.value[0] <= best + 1e-9
    module = ft.FeasiblePositions(problem)
    module.raw.data.normal_(0, 5, generator=torch.Generator().manual_seed(0))
    points = oracle.as_points(module().detach(), array.planar)[0, 0]
    oracle.assert_within(array, points[points[:, 0].argsort()], 1e-9)


@given(arrays(), st.integers(0, 100))
def test_slots_leave_out_no_layout(array, seed):
    slots, weights = slots_of(array), np.random.default_rng(seed).normal(size=len(array.places))
    numbers = oracle.numbers_of(array, slots.places.flatten(0, 1).numpy())
    chosen = [
        oracle.numbers_of(array, oracle.as_points(own, array.planar))
        for own in oracle.port_choices(array)
    ]
    totals, scores = weights[chosen].sum(1), torch.from_numpy(weights[numbers])
    assert slots.most(scores) >= totals.max() - 1e-12
    if slots.exact:
        close(slots.most(scores), totals.max())
        assert set(oracle.numbers_of(array, slots.best(scores).numpy())) == set(
            chosen[totals.argmax()]
        )
        odds = np.exp(totals) / np.exp(totals).sum()
        close(
            slots.occupancy(scores), [odds @ (np.array(chosen) == port).any(1) for port in numbers]
        )


def test_fixed_takes_the_first_ports_that_keep_the_spacing():
    def ports(array):
        return ft.solve(tabled((array, ft.FixedArray(2)), None, 1), "fixed").ports[0].tolist()

    assert ports(ft.FluidArray(3, places=np.arange(9) * 0.2, min_spacing=0.5)) == [0, 3, 6]
    assert ports(ft.FluidArray(3, places=UNEVEN, min_spacing=0.5)) == [1, 3, 0]  # by position
    assert ports(ft.FluidArray(2, places=[0.4, 0, 0.8], min_spacing=0.5)) == [1, 2]  # 0.4 bars all
    assert ports(ft.FluidArray(3, 2.0, ports=9)) == [0, 2, 4]  # the half-wave line is on them
    assert ports(ft.FluidArray(3, 1.8, 0.5, ports=10)) == [0, 3, 6]  # and here it is not


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs a size, or the places"),
        ({"places": [0, 1, 0]}, "same place for ports 0 and 2"),
        ({"places": [[0, 1, 2]]}, r"\[ports\] or \[ports, 2\]"),
        ({"places": [0, np.nan]}, "NaN"),
        ({"places": [0, 1e6]}, "limit"),
        ({"places": [0]}, "cannot fit 2 antennas"),
        ({"places": UNEVEN, "min_spacing": 3}, "cannot fit 2 antennas at min_spacing=3"),
        ({"places": SCATTERED, "min_spacing": 3}, "no packing"),
        ({"places": UNEVEN, "ports": 7}, "places or ports"),
        ({"places": [0, 3], "size": 2}, "within size=2"),
    ],
)
def test_bad_places_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ft.FluidArray(2, **arguments)


def test_places_in_metres_are_doubted_and_probes_stand_on_places():
    with pytest.warns(ft.FastorchWarning, match="looks like metres"):
        make(array=ft.FluidArray(1, places=[0, 0.002, 0.004]))
    probes = ft.default_probes(ft.FluidArray(1, places=UNEVEN), 3).tolist()
    assert set(probes) <= set(UNEVEN) and (probes[0], probes[-1]) == (-0.4, 2.2)
