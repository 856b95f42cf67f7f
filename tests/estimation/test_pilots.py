"""Sounding and estimation, against plain NumPy."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import fastorch as ft
from fastorch import limits
from fastorch.estimation.frame import NormalisedPilots
from tests import oracle
from tests.helpers import DATA, close, make

LINE, PLANE = ft.FluidArray(4, 10.0, 0.5), ft.FluidArray(3, (2.0, 2.0), 0.5)
pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be told from noise")


def responses(points, cosines):
    return np.exp(2j * np.pi * cosines[..., None] * np.asarray(points))


def test_pilots_are_the_channel_at_the_probes_plus_noise():
    problem = make(200, array=LINE)
    probes = [0.0, 1.3, 5.9, 8.4]
    clean = ft.sound(problem, probes, 300).measured
    close(clean[3], oracle.channels(problem[3], [probes] * 2), 1e-12)
    noisy = ft.sound(problem, probes, 7, seed=1)
    noise = (noisy.measured - clean).numpy() * 10 ** (7 / 20)
    assert np.mean(abs(noise) ** 2) == pytest.approx(1, abs=0.03)
    assert abs(np.mean(noise**2)) < 0.03
    assert torch.equal(ft.sound(problem[:5], probes, 7, seed=1).measured, noisy[:5].measured)
    assert not torch.equal(ft.sound(problem, probes, 7, seed=2).measured, noisy.measured)


@pytest.mark.parametrize(
    ("array", "station", "probes", "paths"),
    [
        (LINE, ft.FixedArray(16), 8, 4),
        (LINE, ft.FixedArray(positions=[0, 0.4, 1.1, 1.7, 2.9, 3.2, 4.4, 5]), 12, 3),
        (PLANE, ft.FixedArray((4, 4)), 12, 3),
    ],
)
def test_noiseless_pilots_give_the_paths_and_their_number(array, station, probes, paths):
    problem = make(16, 2, paths, array, station, planar=array.planar)
    found = ft.estimate_paths(ft.sound(problem, probes, 160))
    truth = problem.paths.strongest(paths)
    assert found.shape == truth.shape and found.planar == array.planar
    close(found.gain, truth.gain, 1e-4)
    close(found.departure, truth.departure, 1e-5)
    close(found.arrival, truth.arrival, 1e-5)


def test_errors_meet_the_cramer_rao_bound():
    antennas, probes, snr_db = np.arange(16) / 2, ft.default_probes(LINE).numpy(), 15
    truth = np.array([[0.9, -0.3], [0.2, 0.5], [0.30, 0.38], [-0.4, 0.1]])

    def model(x):
        left = responses(-antennas, x[2]) * (x[0] + 1j * x[1])[:, None]
        return (left.T @ responses(probes, x[3])).ravel()

    steps = 1e-6 * np.eye(8).reshape(8, 4, 2)
    jacobian = np.stack([(model(truth + h) - model(truth - h)) / 2e-6 for h in steps], 1)
    bound = np.diag(np.linalg.inv(2 * 10 ** (snr_db / 10) * (jacobian.conj().T @ jacobian).real))
    parts = (truth[0] + 1j * truth[1], *np.arccos(truth[2:]))
    problem = ft.Problem(
        ft.Paths(*(np.tile(part, (800, 1, 1)) for part in parts)), LINE, ft.FixedArray(16)
    )
    found = ft.estimate_paths(ft.sound(problem, probes, snr_db), paths=2)
    estimates = (found.gain.real, found.gain.imag, found.aoa.cos(), found.aod.cos())
    errors = torch.cat(estimates, 1).numpy() - truth
    np.testing.assert_allclose(np.mean(errors**2, 0).ravel() / bound, 1, atol=0.17)


@pytest.mark.filterwarnings("ignore:the probes cannot")
@pytest.mark.parametrize(("paths", "planar"), [(1, False), (2, False), (1, True)])
def test_draws_follow_the_posterior_that_importance_sampling_gives(paths, planar):
    probes = [[0, 0], [0.3, 0.9], [1.4, 0.4]] if planar else [0, 0.8, 1.9]
    problem = make(1, 1, paths, PLANE if planar else LINE, 3, seed=3, planar=planar)[0]
    pilots = ft.sound(problem, probes, 6, seed=1)
    y, noise = pilots.measured.numpy().ravel(), 10**-0.6
    variance = (np.mean(abs(y) ** 2) - noise) / paths

    def columns(paths, points):
        left = responses(-np.arange(3) / 2, paths.arrival[:, 0, :, 0].numpy())
        right = np.exp(
            2j * np.pi * paths.departure[:, 0].numpy() @ oracle.as_points(points, planar).T
        )
        return (left[..., None] * right[:, :, None]).reshape(len(paths), paths.shape[-1], -1).mT

    prior = ft.random_paths(150_000, 1, paths, planar=planar)
    if planar:  # a line sees one cosine, whose angle the prior takes to be uniform
        arrival = ft.random_paths(len(prior), 1, paths, 1).arrival
        prior = ft.Paths.from_cosines(prior.gain, arrival, prior.departure)
    basis = columns(prior, probes)
    precision = basis.conj().mT @ basis / noise + np.eye(paths) / variance
    matched = basis.conj().mT @ y / noise
    gains = np.linalg.solve(precision, matched[..., None])
    evidence = (matched.conj() * gains[..., 0]).sum(-1).real - np.linalg.slogdet(precision)[1]
    weights = np.exp(evidence - evidence.max())
    weights /= weights.sum()
    elsewhere = [[0.2, 0.1], [1.0, 0.7], [1.8, 1.5]] if planar else [0.4, 1.3, 2.4]
    there = columns(prior, elsewhere)
    means = (there @ gains)[..., 0]
    spreads = ((there @ np.linalg.inv(precision)) * there.conj()).sum(-1).real
    mean = weights @ means
    spread = weights @ (abs(means - mean) ** 2 + spreads)

    many = ft.Pilots(pilots.measured.expand(128, -1, -1, -1), probes, problem.base_station, 6)
    members = ft.estimate_paths(many, paths, draws=32).members
    drawn = np.concatenate([(columns(m, elsewhere) @ m.gain.numpy().mT)[..., 0] for m in members])
    assert (abs(drawn.mean(0) - mean) < 0.1 * np.sqrt(spread)).all()
    np.testing.assert_allclose(drawn.var(0), spread, rtol=0.12)


@settings(max_examples=6)
@given(st.integers(0, 99), st.integers(-120, 60), st.sampled_from([None, 3]))
def test_neither_the_batch_nor_the_unit_of_gain_matters(seed, decibels, paths):
    pilots = ft.sound(make(10, array=LINE, station=16, seed=seed), 6, 5, seed)
    whole = ft.estimate_paths(pilots, paths)[7]
    scale = 10 ** (decibels / 20)
    one = ft.Pilots(scale * pilots.measured[7], pilots.probes, pilots.base_station, 5 - decibels)
    alone = ft.estimate_paths(one, paths)
    count = alone.shape[-1]
    assert not alone.batched and not whole.gain[:, count:].any()
    close(alone.gain / scale, whole.gain[:, :count], 1e-6)


def test_draws_repeat_with_their_seed_and_keep_single_precision():
    problem = make(3, array=LINE)
    pilots = ft.sound(problem.replace(paths=problem.paths.to(torch.float32)), 8, 0)
    first, again, other = (ft.estimate_paths(pilots, draws=3, seed=s).members for s in (1, 1, 2))
    assert len(first) == 3 and first[2].dtype == torch.float32
    assert torch.equal(first[2].gain, again[2].gain)
    assert not torch.equal(first[2].gain, other[2].gain)


@pytest.mark.parametrize(
    ("array", "probes", "cause"),
    [
        (LINE, np.linspace(0, 10, 8), "0.70 apart"),
        (LINE, [0, 1, 4, 6], "1.00 apart"),
        (LINE, [3.0], "hardly differ"),
        (PLANE, [[0, 0], [0.3, 0.3], [1.1, 1.1], [2, 2]], "apart"),
    ],
)
def test_ambiguous_probes_warn(array, probes, cause):
    with pytest.warns(ft.FastorchWarning, match=cause):
        pilots = ft.sound(make(1, array=array, planar=array.planar), probes)
    with pytest.warns(ft.FastorchWarning, match="cannot tell directions apart"):
        ft.estimate_paths(pilots)


@pytest.mark.filterwarnings("error")
def test_default_probes_keep_to_the_array_and_confuse_nothing():
    for array in (LINE, PLANE, ft.FluidArray(2, 4.0, ports=17)):
        probes = ft.sound(make(1, array=array, planar=array.planar)).probes
        close(probes.amin(0), 0)
        close(probes.amax(0), array.size)
    close(probes * 4, (probes * 4).round())
    likeness = abs(responses(ft.default_probes(LINE), np.linspace(0.1, 1.9, 999)).mean(-1))
    assert likeness.max() < 0.65
    for probes in (np.arange(4) / 2, [0, 1.3, 5.9, 8.4]):
        ft.estimate_paths(ft.sound(make(1, array=LINE), probes, 20))


@pytest.mark.parametrize("amplitude", [0, 1])
def test_nothing_but_noise_is_flagged_and_gives_feasible_answers(amplitude):
    noise = np.random.default_rng(0).normal(0, amplitude * 0.5**0.5, (1, 2, 16, 8, 2)) @ [1, 1j]
    pilots = ft.Pilots(noise, ft.default_probes(LINE), ft.FixedArray(16), 0)
    with pytest.warns(ft.FastorchWarning, match="2 of 2 users .* cannot be told from noise"):
        problem = ft.Problem(ft.estimate_paths(pilots), LINE, pilots.base_station)
    oracle.assert_sound(problem, ft.solve(problem))
    with pytest.warns(ft.FastorchWarning, match="cannot be told from noise"):
        assert ft.estimate_paths(pilots, draws=2).members[1].gain.isfinite().all()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        positions = ft.predict_positions(pilots, LINE)
    assert any("cannot be told from noise" in str(w.message) for w in caught)
    oracle.assert_within(LINE, oracle.as_points(positions[0, 0], False), 1e-9)


def test_noise_that_is_understated_warns():
    pilots = ft.sound(make(1, array=LINE, station=4), 4, 0)
    with pytest.warns(ft.FastorchWarning, match="do not explain"):
        ft.estimate_paths(ft.Pilots(pilots.measured, pilots.probes, pilots.base_station, 40))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"measured": np.full((2, 4, 3), np.nan)}, r"NaN or infinity at index \[0, 0, 0\]"),
        ({"measured": np.ones((2, 3, 4))}, "4 base station antennas and 3 probes"),
        ({"measured": np.ones((4, 3))}, "must have shape"),
        ({"measured": np.full((2, 4, 3), 1e200)}, "too large"),
        ({"probes": [0, 1]}, "2 probes"),
        ({"probes": np.ones((3, 3))}, r"\[T\] or \[T, 2\]"),
        ({"base_station": LINE}, "FixedArray"),
        ({"base_station": ft.FixedArray(4, coupling=ft.Coupling())}, "coupling"),
        ({"snr_db": np.inf}, "finite"),
    ],
)
def test_bad_pilots_are_refused(change, message):
    good = {"measured": np.ones((2, 4, 3)), "probes": [0, 1, 1.4], "snr_db": 0}
    with pytest.raises(ValueError, match=message):
        ft.Pilots(**good | {"base_station": ft.FixedArray(4)} | change)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_files_keep_everything(tmp_path, suffix):
    planar = make(2, array=PLANE, station=ft.FixedArray((2, 2)), planar=True)
    single = make(array=LINE, station=ft.FixedArray(3, 0.4))[0]
    for problem in (planar, single.replace(paths=single.paths.to(torch.float32))):
        pilots = ft.sound(problem, 8, -3)
        pilots.save(tmp_path / f"p{suffix}")
        back = ft.load_pilots(tmp_path / f"p{suffix}")
        torch.testing.assert_close(back.measured, pilots.measured, atol=0, rtol=0)
        assert torch.equal(back.probes, pilots.probes) and back.snr_db == -3
        assert back.base_station == pilots.base_station
    stored = ft.load_pilots(DATA / "pilots_v1" / f"pilots{suffix}")
    close(stored.measured, np.arange(12).reshape(1, 2, 2, 3) * (1 + 2j))
    assert (stored.probes.tolist(), stored.snr_db) == ([0, 0.4, 1.5], 5)
    assert stored.base_station == ft.FixedArray(positions=[0, 0.7])


def test_a_file_from_matlab_is_read_or_its_fault_named(tmp_path):
    file, arrays = tmp_path / "own.mat", {"measured": np.ones((3, 4, 2)), "probes": [0, 0.4]}
    savemat(file, arrays | {"pilot_snr_db": 3})
    pilots = ft.load_pilots(file)
    assert pilots.probes.tolist() == [0, 0.4] and pilots.base_station == ft.FixedArray(4)
    savemat(file, arrays)
    with pytest.raises(ValueError, match="lacks pilot_snr_db"):
        ft.load_pilots(file)
    savemat(file, arrays | {"pilot_snr_db": 3, "bs_positions": [0, 1, 2]})
    with pytest.raises(ValueError, match="own.mat: measured must have shape"):
        ft.load_pilots(file)


@pytest.mark.parametrize(
    "station",
    [
        ft.FixedArray(12),
        ft.FixedArray((4, 3)),
        ft.FixedArray(positions=[[0, y / 2] for y in range(9)]),
    ],
    ids=["line", "plane", "upright"],
)
def test_directions_in_blocks_give_the_same_estimate(station, monkeypatch):
    pilots = ft.sound(make(3, array=PLANE, station=station, planar=True), 8, 10)
    whole, frame = ft.estimate_paths(pilots), NormalisedPilots(pilots)
    monkeypatch.setattr(limits, "CHUNK_BYTES", 48 * station.antennas * 5)
    blocked = NormalisedPilots(pilots)
    assert 2 * len(blocked.station.matched) < len(frame.station.matched)
    np.testing.assert_allclose(blocked.matches(frame.rows), frame.matches(frame.rows), atol=1e-7)
    close(ft.estimate_paths(pilots).gain, whole.gain, 1e-7)
