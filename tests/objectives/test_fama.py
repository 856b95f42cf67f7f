"""Fluid antenna multiple access, against its definition in NumPy."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fastorch as ft
from benchmarks.tables_reference import fama_rates
from tests.helpers import SCATTERED, UNEVEN, close, tabled

FAMA = {"objective": "fama", "downlink": True}


@given(st.integers(1, 4), st.sampled_from([-10, 20, 90]), st.integers(0, 100))
def test_each_user_takes_their_best_port(users, snr_db, seed):
    arrays = ft.FluidArray(1, places=UNEVEN), ft.FixedArray(users)
    problem = tabled(arrays, 5, users, snr_db, seed, **FAMA)
    found, rates = ft.solve(problem), fama_rates(problem.paths.values.numpy(), 10 ** (snr_db / 10))
    assert found.optimal.all() and not found.gap.any()
    assert found.ports[..., 0].tolist() == rates.argmax(-1).tolist()
    close(found.rates, rates.max(-1), 1e-6)
    close(ft.evaluate(problem, found.positions), found.value)
    heard = (ft.channel(problem, found.positions)[..., 0] @ found.precoder[..., 0].mT).abs() ** 2
    wanted = heard.diagonal(dim1=1, dim2=2)
    close((1 + wanted / (1 + heard.sum(-1) - wanted)).log2(), found.rates, 1e-6)
    close(found.precoder.abs().square().sum((1, 2, 3)) / 10 ** (snr_db / 10), 1)


@pytest.mark.parametrize("users", [1, 2, 3])
@pytest.mark.parametrize("size", [3.0, (0, 2.0), (1.0, 0.75)])
def test_on_an_aperture_no_place_is_better(size, users):
    paths, station = ft.random_paths(4, users, 4, planar=True), ft.FixedArray(users)
    found = ft.solve(ft.Problem(paths, ft.FluidArray(1, size), station, 30, **FAMA))
    ports = tuple(1 if n == 0 else 150 for n in size) if isinstance(size, tuple) else 20_000
    dense = ft.solve(found.problem.replace(users=ft.FluidArray(1, size, ports=ports)))
    assert found.optimal.all() and dense.optimal.all()
    assert (found.rates >= dense.rates - 2e-9).all() and (found.rates - dense.rates).median() < 0.01


def test_a_ridge_of_best_places_is_reached_but_not_called_proven():
    paths = ft.random_paths(2, 1, 2, planar=True)
    found = ft.solve(ft.Problem(paths, ft.FluidArray(1, (3, 3)), ft.FixedArray(1), **FAMA))
    close(found.value, (1 + 10 * paths.gain.abs().sum((1, 2)) ** 2).log2(), 1e-5)
    assert not found.optimal.any()


@pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")
@pytest.mark.parametrize("quantile", [None, 0.3])
def test_unlike_arrays_coupling_and_ensembles_match_brute_force(quantile):
    users = [ft.FluidArray(1, places=SCATTERED), ft.FixedArray(1), ft.FluidArray(1, 2.0, ports=4)]
    members = ft.Ensemble.fading(ft.random_paths(3, 3, planar=True), 4, quantile=quantile)
    problem = ft.Problem(members, users, ft.FixedArray(3, 0.2, coupling=ft.Coupling()), **FAMA)
    found = ft.solve(problem)
    close(found.value, ft.solve(problem, "exhaustive").value)
    assert found.optimal.all()


def test_its_value_has_gradients():
    paths, arrays = ft.random_paths(None, 2, 3), (ft.FluidArray(1, 2.0), ft.FixedArray(2))

    def value(gain, positions, snr_db):
        own = ft.Paths(gain, paths.aoa, paths.aod)
        return ft.evaluate(ft.Problem(own, *arrays, snr_db, **FAMA), positions)

    given = paths.gain, torch.tensor([[0.3], [1.1]]).double(), torch.tensor(5.0).double()
    assert torch.autograd.gradcheck(value, [t.clone().requires_grad_() for t in given])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"downlink": False}, "downlink=True"),
        ({"users": ft.FluidArray(2, 2.0)}, "one antenna"),
        ({"base_station": ft.FixedArray(3)}, r"FixedArray\(2\)"),
        ({"base_station": ft.FluidArray(2, 2.0)}, "not a fluid one"),
    ],
)
def test_what_is_not_fama_is_refused(changes, message):
    problem = ft.Problem(ft.random_paths(1), ft.FluidArray(1, 2.0), ft.FixedArray(2), **FAMA)
    with pytest.raises(ft.NotApplicableError, match=message):
        problem.replace(**changes)
