import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fastorch as ft
from benchmarks import reference
from benchmarks.common import CASES, case_problem, load_case
from fastorch.objectives.allocation import waterfill
from fastorch.solvers.reciprocal import reciprocal_form
from tests import oracle
from tests.helpers import close, geometry, make


@pytest.mark.parametrize("size", [0.0, 0.05, 0.7, 10.0])
def test_the_two_path_closed_form_matches_a_dense_search(size):
    drawn = ft.random_paths(400, 1, 2, seed=1)
    gain, aoa, aod = (t.numpy().copy() for t in (drawn.gain, drawn.aoa, drawn.aod))
    gain[:50], aoa[:50] = gain[:50].real, 1.0  # Im ψ2 = 0, with either sign of Re ψ2
    aod[50:60] = 2.0  # ρ = 0
    problem = ft.Problem(ft.Paths(gain, aoa, aod), ft.FluidArray(1, size), ft.FixedArray(4))
    dense = reference.channel(gain, aoa, aod, np.linspace(0, size, 4001), 4)
    best = np.log2(1 + 10 * (abs(dense) ** 2).sum(-2).max(-1))[:, 0]
    for method in ("closed-form", "auto", "alternating"):
        excess = ft.solve(problem, method).capacity.numpy() - best
        assert excess.min() > -1e-10 and excess.max() < 1e-3


def test_single_path_capacity_equals_the_bound():
    problem = make(8, 3, 1, [ft.FluidArray(n, 3.0) for n in (1, 2, 4)], snr_db=[0, 10, 20])
    paths = problem.paths
    padded = ft.Paths(
        *(torch.nn.functional.pad(t, (0, 2)) for t in (paths.gain, paths.aoa, paths.aod))
    )
    rows = reference.receive_matrix(paths.gain.numpy(), paths.aoa.numpy(), 8)
    lemma = [reference.capacity(r, np.array([1.0, 20.0, 400.0])[:, None, None]) for r in rows]
    for case in (problem, problem.replace(paths=padded)):
        close(ft.solve(case, "closed-form").capacity, lemma)
        close(ft.upper_bound(case, "paper"), lemma)
        close(ft.upper_bound(case), lemma)


@given(st.integers(1, 6), st.floats(-20, 30), st.integers(0, 99))
def test_reciprocity_holds(antennas, snr_db, seed):
    problem = make(None, 1, 4, ft.FluidArray(antennas, 5.0), 6, snr_db, seed)
    solution, paths = ft.solve(problem, "random", seed), problem.paths
    receive = torch.from_numpy(reference.receive_matrix(paths.gain.numpy(), paths.aoa.numpy(), 6))[
        0
    ]
    transmit = torch.from_numpy(
        reference.transmit_matrix(paths.aod.numpy(), solution.positions.numpy())
    )[0]
    backwards = (receive @ transmit).mH[None]
    dual = ft.iterative_water_fill(backwards, problem.power)
    close(solution.capacity, reference.capacity(oracle.array_of(backwards), dual.numpy()))
    other = torch.from_numpy(
        reference.transmit_matrix(paths.aod.numpy(), np.arange(antennas) * 0.7)
    )[0]
    for extend in (False, True):
        form = reciprocal_form(receive.mH @ receive, transmit, problem.power[0], extend)
        here, there = (
            torch.logdet(torch.eye(antennas) + e.mH @ form @ e).real / np.log(2)
            for e in (transmit, other)
        )
        close(here, solution.capacity, 1e-7)
        assert there <= ft.capacity(problem, np.arange(antennas)[None] * 0.7) + 1e-7


def test_the_papers_bound_and_approximations_match_numpy():
    problem = make(None, 2, 4, station=6)
    rows = 3**0.5 * reference.receive_matrix(
        problem.paths.gain.numpy(), problem.paths.aoa.numpy(), 6
    )
    for value, power in ((ft.upper_bound(problem, "paper"), 40), (ft.approximation(problem), 10)):
        close(
            value,
            reference.capacity(rows, reference.iterative_water_fill(rows, power, 1e-13)),
            1e-6,
        )
    far = make(32, 1, 4, ft.FluidArray(1, 4.0), 50_000)
    assert (
        ft.approximation(far, "large-array") - ft.solve(far, "fixed").capacity
    ).abs().median() < 1e-3


def test_the_bound_stays_true_when_water_filling_is_cut_short(monkeypatch):
    problem = make(16, 4, 3, station=4)
    exact = ft.upper_bound(problem, "paper")
    monkeypatch.setattr(waterfill, "MAX_SWEEPS", 1)
    loose = ft.upper_bound(problem, "paper") - exact
    assert loose.min() > -1e-6 and loose.max() > 0.01


@given(
    st.integers(1, 3), st.integers(1, 5), st.integers(1, 5), st.integers(1, 12), st.floats(-30, 30),
    st.integers(0, 99),
)  # fmt: skip
def test_nothing_exceeds_the_tight_bound(users, paths, antennas, station, snr_db, seed):
    problem = make(8, users, paths, ft.FluidArray(antennas, 30.0), station, snr_db, seed)
    tight = ft.upper_bound(problem)
    assert (ft.solve(problem).capacity <= tight + 1e-9).all()
    assert (tight <= ft.upper_bound(problem, "paper")).all()


@pytest.mark.parametrize("name", CASES)
def test_the_tight_bound_is_near_the_best_known(name):
    case = load_case(name)
    gap = ft.upper_bound(case_problem(case)).numpy() - case["best"]
    assert gap.min() > 0 and gap.mean() <= {"single_user": 1.6, "two_users": 4.5}.get(name, np.inf)


@pytest.mark.parametrize("name", ["single_user", "spaced", "low_snr"])
def test_simplified_iwf_es_is_the_numpy_baseline(name):
    case = load_case(name)
    found = ft.solve(case_problem(case), "simplified-iwf-es").capacity.numpy()
    assert np.median(abs(found - reference.run_baseline(case)[0])) < 1e-6


def test_one_iwf_es_round_is_the_best_ordered_layout():
    problem = make(None, 1, 4, ft.FluidArray(3, 3.0, 0.6), seed=4)
    start = ft.solve(problem, lambda _: [[0.1, 0.8, 1.5]])
    layouts = [
        p for p in itertools.permutations(np.linspace(0, 3, 7), 3) if np.diff(sorted(p)).min() > 0.6
    ]
    best = max(
        layouts,
        key=lambda p: reference.capacity(oracle.channels(problem, [p]), start.covariance.numpy()),
    )
    with pytest.warns(ft.ConvergenceWarning):
        found = ft.solve(problem, "iwf-es", step=0.5, max_iterations=1, start=start)
    close(found.positions[0], sorted(best))


def test_algorithm_1_ends_where_no_user_can_do_better():
    problem = make(6, 3, 4, ft.FluidArray(1, 5.0), 4)
    solution = ft.solve(problem, "alternating")
    assert (solution.history.diff() > -1e-10).all()
    for user in range(3):
        moved = solution.positions.repeat(101, 1, 1, 1)
        moved[:, :, user, 0] = torch.linspace(0, 5, 101, dtype=torch.float64)[:, None]
        close(ft.capacity(problem, moved).amax(0), solution.capacity, 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ft.solve(make(), "closed-form"), "use method='auto'"),
        (lambda: ft.solve(make(), "alternating"), "use method='simplified-iwf-es'"),
        (lambda: ft.solve(make(), "penalty-mm", algorithm=3), "algorithm=4 applies"),
        (lambda: ft.solve(geometry("plane"), "penalty-mm"), "on a line.*'auto'"),
        (lambda: ft.solve(geometry("plane"), "predictor"), "on a line.*'auto'"),
        (lambda: ft.solve(geometry("station ports"), "iwf-es"), "fixed base station"),
        (lambda: ft.upper_bound(geometry("both ends")), "fixed base station"),
        (lambda: ft.approximation(make(), "large-array"), "many-antennas"),
    ],
)
def test_what_does_not_apply_names_what_does(call, message):
    with pytest.raises(ft.NotApplicableError, match=message):
        call()


@pytest.mark.parametrize(
    ("method", "size"), [("exhaustive", f"{math.comb(101, 4) ** 2:,}"), ("iwf-es", "104,060,401")]
)
def test_a_search_too_large_is_refused(method, size):
    with pytest.raises(ValueError, match=f"{size} layouts.*intervals"):
        ft.solve(make(array=ft.FluidArray(4, 10.0)), method)
