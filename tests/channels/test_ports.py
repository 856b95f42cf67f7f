"""Tables of ports, and rich scattering."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j0

import fastorch as ft
from fastorch.config.setting import Setting
from tests import oracle
from tests.helpers import SCATTERED, UNEVEN, close, port_geometries, tabled
from tests.objective_oracle import OBJECTIVES

LINE = ft.FluidArray(2, places=UNEVEN, min_spacing=0.5)


@pytest.mark.parametrize("name", port_geometries(2))
def test_the_channel_is_the_tables_entries(name):
    problem = tabled(port_geometries(2)[name])
    found = ft.solve(problem, "random")
    rows = (
        torch.arange(problem.paths.shape[2]).expand(3, -1)
        if found.bs_ports is None
        else found.bs_ports
    )
    columns = torch.arange(2).expand(3, 2, 2) if found.ports is None else found.ports
    expected = [
        [t[rows[b]][:, columns[b, u]] for u, t in enumerate(own)]
        for b, own in enumerate(problem.paths.values)
    ]
    matrices = ft.channel(problem, found.positions, bs_positions=found.bs_positions)
    assert torch.equal(matrices, torch.stack([torch.stack(own) for own in expected]))
    oracle.assert_sound(problem, found)


@pytest.mark.parametrize("downlink", [False, True])
@pytest.mark.parametrize("objective", ["capacity", "zf", "mmse", "min-rate", "least-power"])
def test_values_have_gradients(objective, downlink):
    arrays = port_geometries(1)["both ends"]
    problem = tabled(arrays, None, objective=OBJECTIVES[objective], downlink=downlink)
    found = ft.solve(problem, "random")

    def value(table):
        own = problem.replace(paths=ft.PortChannels(table))
        capacity = ft.capacity(own, found.positions, bs_positions=found.bs_positions)
        return ft.evaluate(own, found.positions, found.bs_positions) + capacity

    table = problem.paths.values.clone().requires_grad_()
    assert torch.autograd.gradcheck(value, table, atol=1e-5, fast_mode=True)
    assert torch.autograd.grad(value(table), table)[0].count_nonzero() == 4


@pytest.mark.parametrize("antennas", [3, 12])
def test_a_table_of_paths_is_those_paths(antennas):
    coupled = ft.FixedArray(antennas, 0.3, coupling=ft.Coupling())
    paths, users = ft.random_paths(3, 2, 4), ft.FluidArray(2, places=UNEVEN, coupling=ft.Coupling())
    table = ft.channel(
        ft.Problem(paths, ft.FixedArray(positions=UNEVEN), ft.FixedArray(antennas, 0.3))
    )
    problems = [ft.Problem(own, users, coupled) for own in (paths, ft.PortChannels(table))]
    positions = ft.solve(problems[0], "random").positions
    for function in (ft.channel, ft.capacity, ft.rates):
        close(*(function(problem, positions) for problem in problems), 1e-6)
    close(*(ft.solve(problem, "exhaustive").value for problem in problems))


@given(st.lists(st.integers(-5, 4), max_size=6), st.data())
def test_indexing_is_that_of_the_values(first, data):
    channels = ft.rich_scattering(5, 2, LINE, ft.FixedArray(2))
    index = torch.tensor(first, dtype=torch.int64)
    mask = torch.tensor(
        data.draw(st.lists(st.booleans(), min_size=len(first), max_size=len(first)))
    ).bool()
    part, values = channels[index][mask], channels.values[index][mask]
    for own in (part, part[:], part.detach(), part.to("cpu")):
        assert torch.equal(own.values, values) and len(own) == len(values)
        assert own.places.tolist() == UNEVEN
    if len(part):
        assert not part[0].batched and torch.equal(part[0].values, values[0])


def test_single_precision_is_kept_and_places_may_be_rounded_by_it():
    places = torch.linspace(0, 3, 31)  # in float32, where five steps may fall short of 0.5
    array = ft.FluidArray(7, places=places, min_spacing=0.5)
    channels = ft.rich_scattering(2, 1, array, ft.FixedArray(2), dtype=torch.float32)
    found = ft.solve(ft.Problem(channels, array, ft.FixedArray(2)))
    assert found.value.dtype == torch.float32 and found.ports[0, 0].tolist() == list(
        range(0, 31, 5)
    )
    close(ft.evaluate(found.problem, found.positions), found.value, 1e-5)


def test_an_ensemble_of_tables_is_its_members():
    arrays = LINE, ft.FixedArray(3)
    members = [ft.rich_scattering(2, 2, *arrays, seed=seed) for seed in range(4)]
    ensemble = ft.Ensemble(members[:3], fresh=members[3:])
    found = ft.solve(ft.Problem(ensemble, *arrays), "random")
    each = torch.stack(
        [ft.capacity(ft.Problem(own, *arrays), found.positions) for own in members], 1
    )
    close(found.member_values, each[:, :3])
    close(found.fresh_value, each[:, 3])
    matrices = ft.channel(found.problem, found.positions)
    points = [torch.tensor(oracle.as_points(t, False)) for t in (found.positions, [0, 0.5, 1])]
    assert torch.equal(ensemble.matrix(found.problem, *points), matrices)
    pooled = ft.solve(ft.Problem(ft.Ensemble.pooled(members[0]), *arrays), "spread")
    close(pooled.value, ft.solve(ft.Problem(members[0], *arrays), "spread").value.mean())


TABLE = ft.rich_scattering(2, 2, LINE, ft.FixedArray(3))
USUAL = ft.Problem(TABLE, LINE, ft.FixedArray(3))
LOPSIDED = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
THREE = ft.FluidArray(1, 1.0, ports=3), ft.FixedArray(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ft.PortChannels(np.ones((3, 4))), r"\[B, U, M', N'\]"),
        (lambda: ft.PortChannels(np.ones((1, 2, 0))), "number of ports"),
        (lambda: ft.PortChannels(np.full((1, 2, 2), np.nan)), "NaN"),
        (lambda: ft.PortChannels(TABLE.values, places=[0, 1]), "2 places, but values has 7"),
        (
            lambda: USUAL.replace(base_station=ft.FixedArray(4)),
            "3 ports at the base station.*4 fixed",
        ),
        (lambda: USUAL.replace(users=ft.FluidArray(2, 3.0, ports=6)), "7 ports at a user.*6 ports"),
        (lambda: USUAL.replace(users=ft.FluidArray(2, 3.0)), "places= or ports="),
        (lambda: USUAL.replace(snr_db=150), "received SNR"),
        (
            lambda: ft.evaluate(USUAL, [[0, 0.7], [0, 0.9]]),
            "antenna at 0.7, where its array has no port",
        ),
        (lambda: ft.solve(USUAL, search_paths=2), "search_paths needs paths"),
        (lambda: ft.solve(USUAL, "pso", search_paths=2), "search_paths needs paths"),
        (lambda: ft.upper_bound(USUAL), "needs paths.*kind='sharp'"),
        (lambda: ft.approximation(USUAL), "needs paths.*sharp"),
        (lambda: ft.ConvexStep()(USUAL, [[0, 0.9], [0, 0.9]]), "needs paths.*evaluate"),
        (lambda: ft.sound(USUAL), "needs paths"),
        (lambda: ft.Ensemble.fading(TABLE), r"needs paths.*Ensemble\(\["),
        (lambda: ft.Ensemble.uncertain(TABLE), "needs paths"),
        (lambda: ft.Ensemble.wideband(TABLE), "a table for each subcarrier"),
        (lambda: ft.Ensemble([TABLE, ft.random_paths(2)]), "of one kind"),
        (
            lambda: ft.Ensemble([TABLE, ft.PortChannels(TABLE.values, places=range(7))]),
            "places differ",
        ),
        (lambda: ft.rich_scattering(1, 1, ft.FluidArray(1, 2.0), THREE[1]), "places= or ports="),
        (lambda: ft.rich_scattering(1, 1, *THREE, "jake"), "did you mean 'jakes'"),
        (lambda: ft.rich_scattering(1, 1, *THREE, np.eye(4)), r"\[3, 3\]"),
        (lambda: ft.rich_scattering(1, 1, *THREE, np.tri(3)), "Hermitian"),
        (lambda: ft.rich_scattering(1, 1, *THREE, 2 * np.eye(3)), "ones on its diagonal"),
        (lambda: ft.rich_scattering(1, 1, *THREE, LOPSIDED), "positive semidefinite"),
        (lambda: ft.rich_scattering(1, 2, [LINE, THREE[0]], THREE[1]), "as many ports"),
        (lambda: ft.rich_scattering(10**9, 1, *THREE), "lower batch"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def correlation_of(entries):
    return (entries.T @ entries.conj() / len(entries)).numpy()


TURNING = 0.8 ** abs(np.subtract.outer(range(6), range(6))) * np.exp(
    1j * np.subtract.outer(range(6), range(6))
)
APART = np.linalg.norm(np.array(SCATTERED)[:, None] - SCATTERED, axis=-1)


@pytest.mark.parametrize(
    ("correlation", "expected"),
    [("jakes", j0(2 * np.pi * APART)), ("clarke", np.sinc(2 * APART)), (TURNING, TURNING)],
)
def test_rich_scattering_has_the_correlation_asked_for(correlation, expected):
    plane, line = ft.FluidArray(1, places=SCATTERED), ft.FluidArray(1, 0.25, ports=2)
    values = ft.rich_scattering(20_000, 2, plane, ft.FixedArray(2, 0.1), correlation).values
    np.testing.assert_allclose(
        correlation_of(values.flatten(1)), np.kron(np.eye(4), expected), atol=0.03
    )
    assert (values**2).mean().abs() < 0.02 and abs((values.abs() ** 4).mean() - 2) < 0.05
    both = ft.rich_scattering(20_000, 1, line, plane, ("clarke", correlation)).values
    users = np.sinc(0.5 * (1 - np.eye(2)))
    np.testing.assert_allclose(correlation_of(both.flatten(1)), np.kron(expected, users), atol=0.03)


def test_a_longer_batch_begins_with_the_shorter_and_seeds_stay():
    arrays = ft.FluidArray(1, 8, ports=120), ft.FixedArray(3)
    longer = ft.rich_scattering(300, 3, *arrays, seed=4)
    for count in (0, 1, 130):
        assert torch.equal(
            ft.rich_scattering(count, 3, *arrays, seed=4).values, longer.values[:count]
        )
    assert torch.equal(ft.rich_scattering(None, 3, *arrays, seed=4).values, longer.values[0])
    close(longer.values[[0, 299], 1, 2, 77], [0.36289 + 1.00657j, -0.02259 + 0.39321j], 1e-4)
    close(longer.places, np.linspace(0, 8, 120))


def test_an_array_whose_ports_lie_elsewhere_is_doubted():
    with pytest.warns(ft.FastorchWarning, match="give it places=channels.places"):
        USUAL.replace(users=ft.FluidArray(2, 3.0, 0.5, ports=7))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        USUAL.replace(users=ft.FluidArray(2, places=TABLE.places + 5, min_spacing=0.5))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"objective": "fama"}, "each of the 2 users, but the table has 3"),
        ({"bs_size": 4}, "bs_size has no effect"),
        ({"bs_antennas": 2, "bs_spacing": 0.4}, "bs_spacing has no effect"),
        ({"antennas": 8}, "antennas is 8, but the table has 7"),
        ({"size": 3}, "leave size out"),
    ],
)
def test_a_setting_that_contradicts_its_table_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        Setting.read(given, TABLE)
