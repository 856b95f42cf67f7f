"""On awkward input, every method gives a feasible, finite answer that NumPy confirms."""

import contextlib

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import fastorch as ft
from fastorch.solvers.registry import METHODS
from tests import oracle
from tests.helpers import make, same_bits

pytestmark = pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")

SHORT = {
    "gradient": {"starts": 2, "steps": 8},
    "pso": {"particles": 6, "max_iterations": 4},
    "aps": {"intervals": 6, "max_iterations": 2},
    "penalty-mm": {"backend": "torch", "max_steps": 3, "max_iterations": 2},
    "exhaustive": {"intervals": 6},
    "iwf-es": {"intervals": 6, "max_iterations": 2},
}
RUNS = [(name, SHORT.get(name, {})) for name in METHODS] + [
    ("penalty-mm", {"max_steps": 1, "max_iterations": 1}),
    ("auto", {"backend": "torch", "effort": "fast"}),
]
EACH_METHOD = pytest.mark.parametrize(
    ("method", "options"), RUNS, ids=[f"{m}-{o.get('backend', '')}" for m, o in RUNS]
)
QUIRKS = {
    "-40 dB", "60 dB", "absolute gains", "absolute gains at low power", "float32", "blocked user",
    "all blocked", "duplicate paths", "end-fire", "M = 1", "N > L", "unequal users", "exact fit",
}  # fmt: skip


def awkward(method, quirks, seed, snr_db=10.0):
    single = method in ("closed-form", "alternating")
    users, count = (1, 2) if method == "closed-form" else (2, 2 if "N > L" in quirks else 4)
    paths = ft.random_paths(2, users, count, seed)
    gain, aoa, aod = (t.numpy().copy() for t in (paths.gain, paths.aoa, paths.aod))
    snr_db = -40.0 if "-40 dB" in quirks else 60.0 if "60 dB" in quirks else snr_db
    if quirks & {"absolute gains", "absolute gains at low power"}:
        gain, snr_db = gain * 10 ** (-150 / 20), snr_db + 150 * ("absolute gains" in quirks)
    if "end-fire" in quirks:
        aoa[..., 0], aod[..., 0], aoa[..., 1], aod[..., 1] = 0, np.pi, np.pi, 0
    if "duplicate paths" in quirks:
        aoa[..., 1], aod[..., 1] = aoa[..., 0], aod[..., 0]
    gain[0, 0] *= "blocked user" not in quirks
    gain[1] *= "all blocked" not in quirks
    antennas = 1 if single else 3
    arrays = [
        ft.FluidArray(antennas, 0.7 * (antennas - 1), 0.7)
        if "exact fit" in quirks
        else ft.FluidArray(antennas, 3.0)
    ] * users
    if "unequal users" in quirks and users > 1:
        arrays[1], gain[:, 1, -1], snr_db = ft.FluidArray(1, 9.0), 0, [snr_db, snr_db - 30]
    paths = ft.Paths(gain, aoa, aod).to(torch.float32 if "float32" in quirks else torch.float64)
    return ft.Problem(paths, arrays, ft.FixedArray(1 if "M = 1" in quirks else 12), snr_db)


def check(problem, method, options):
    solution = ft.solve(problem, method, **options)
    assert solution.capacity.dtype == solution.positions.dtype == problem.paths.dtype
    assert solution.capacity.isfinite().all() and (solution.capacity >= 0).all()
    # NumPy's own log-det loses about 1e-16 times the received SNR, which reaches 1e8 here.
    oracle.assert_sound(problem, solution, atol=1e-6)
    assert (solution.capacity <= ft.upper_bound(problem) * (1 + 1e-6) + 1e-6).all()


@EACH_METHOD
@pytest.mark.slow
def test_each_quirk_alone(method, options):
    for quirk in sorted(QUIRKS):
        check(awkward(method, {quirk}, 0), method, options)


@EACH_METHOD
@settings(max_examples=8)
@given(
    st.sets(st.sampled_from(sorted(QUIRKS)), min_size=2, max_size=5),
    st.integers(0, 999),
    st.floats(-40, 60),
)
@pytest.mark.slow
def test_quirks_together(method, options, quirks, seed, snr_db):
    check(awkward(method, quirks, seed, snr_db), method, options)


@EACH_METHOD
def test_an_empty_batch_gives_empty_results(method, options):
    problem = awkward(method, set(), 0)[:0]
    solution = ft.solve(problem, method, **options)
    assert solution.positions.shape == (0, len(problem.users), problem.antennas)
    assert solution.capacity.shape == ft.upper_bound(problem).shape == (0,)
    assert ft.capacity(problem, solution.positions).shape == (0,)


@EACH_METHOD
def test_the_seed_decides_in_any_autograd_mode_and_nothing_is_changed(method, options):
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    answers = []
    for mode in (contextlib.nullcontext, torch.no_grad, torch.inference_mode):
        with mode():
            problem = awkward(method, set(), 1)
            inputs = problem.paths.gain, problem.paths.aoa, problem.paths.aod, problem.snr_db
            before = [t.clone() for t in inputs]
            answers.append(ft.solve(problem, method, seed=3, **options))
            assert ft.capacity(problem, answers[-1].positions).allclose(answers[-1].capacity)
            assert all(map(torch.equal, inputs, before))
    assert same_bits(answers[0], answers[1]) and same_bits(answers[0], answers[2])
    assert torch.equal(torch.get_rng_state(), state) and torch.get_num_threads() == threads


def test_absolute_gains_change_nothing_but_the_power():
    problem = make(16)
    paths = problem.paths
    scaled = problem.replace(
        paths=ft.Paths(paths.gain * 10**-7.5, paths.aoa, paths.aod), snr_db=160
    )
    assert (ft.solve(scaled).capacity - ft.solve(problem).capacity).abs().max() < 1e-4


@pytest.mark.parametrize("snr_db", [-40, 60])
def test_the_search_is_as_good_at_extreme_snr(snr_db):
    problem = make(16, snr_db=snr_db)
    fixed, found, swarm = (ft.solve(problem, m).capacity.mean() for m in ("fixed", "auto", "pso"))
    assert found - fixed > 0.99 * (swarm - fixed)
