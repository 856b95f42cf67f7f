"""A study that grows does only the new work, and ends as one unbroken run would."""

import json
import shutil

import numpy as np
import pytest
import torch

import fastorch as ft
from tests import oracle
from tests.helpers import DATA
from tests.studying import SMALL, no_figures, work  # noqa: F401

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore:.*(closer than|other library versions)"),
]
ODD = {"users": 3, "antennas": 3, "size": 3, "paths": 3, "bs_antennas": 5}


@pytest.fixture
def grow(tmp_path, work):  # noqa: F811
    """Runs studies in one folder, and gives the last one's work."""

    def run(*studies):
        for study in studies:
            work.clear()
            grown = ft.compare(study, tmp_path / "grown")
        done = sorted(work)
        shutil.rmtree(tmp_path / "whole", ignore_errors=True)
        whole = ft.compare(studies[-1], tmp_path / "whole")
        for name in ("capacity", "status", "rates", "positions"):
            np.testing.assert_array_equal(getattr(grown, name), getattr(whole, name))
        return done

    return run


def test_more_draws_methods_and_points(grow):
    slow = {"method": "pso", "max_iterations": 2, "label": "pso", "draws": 2}
    small = {"draws": 6, "chunk": 4, "setting": ODD, "sweep": {"snr_db": [10]}}
    small["methods"] = ["auto", "spread", "random", slow]
    large = small | {"draws": 9, "methods": [slow | {"draws": 3}, "fixed", "random", "auto"]}
    assert grow(small, large) == [
        *[("auto", 6, 2), ("auto", 8, 1)],
        *[("fixed", 0, 4), ("fixed", 4, 4), ("fixed", 8, 1)],
        # These share random numbers within a chunk, so one that ended early is done again.
        *[("pso", 0, 3), ("random", 4, 4), ("random", 8, 1)],
    ]
    assert grow(small) == []
    renamed = {"method": "auto", "label": "ours"}
    wider = {"draws": 3, "methods": [renamed], "sweep": {"size": [3.0], "snr_db": [0, 10]}}
    assert grow(small | wider) == [("ours", 0, 3)]


@pytest.mark.parametrize(
    "setting",
    [
        {"gain_error": 0.1, "aod_error_deg": 2},
        {"fading": True, "members": 3},
        {"pooled": True, "users": 1, "antennas": 1},
        {"objective": "zf", "antennas": 1},
    ],
    ids=lambda setting: next(iter(setting)),
)
def test_a_chunk_is_completed_to_the_last_bit(grow, setting):
    study = {"setting": ODD | setting, "methods": ["auto"]}
    study |= {"methods": ["spread"]} if "pooled" in setting else {}
    done = grow(*(study | {"draws": draws} for draws in (1, 3, 7)))
    assert [piece[1:] for piece in done] == [(3, 4)]


def test_a_block_is_completed_and_the_next_begun(grow):
    study = {"setting": SMALL, "chunk": 600, "methods": ["upper-bound"]}
    done = grow(study | {"draws": 990}, study | {"draws": 1005})
    assert done == [("upper-bound", 990, 10), ("upper-bound", 1000, 5)]


def test_several_bounds_grow_side_by_side(grow):
    bounds = [{"method": "upper-bound", "kind": kind, "label": kind} for kind in ("sharp", "paper")]
    study = {"setting": ODD, "methods": bounds}
    assert grow(study | {"draws": 1}, study | {"draws": 3}) == [("paper", 1, 2), ("sharp", 1, 2)]


def test_a_file_gains_draws_and_a_band_but_may_not_change(grow, tmp_path):
    paths = ft.random_paths(5, delay_spread=5e-8)
    cases = [{"label": "narrow"}, {"label": "wide", "bandwidth": 1e8, "subcarriers": 2}]
    narrow = {"file": paths, "methods": ["spread"], "sweep": {"case": cases[:1]}}
    both = narrow | {"sweep": {"case": cases}}
    assert grow(narrow | {"draws": 2}, both) == [("spread", 0, 5), ("spread", 2, 3)]
    assert grow(narrow) == []
    later = ft.Paths(paths.gain, paths.aoa, paths.aod, delay=2 * paths.delay)
    for change, key in (
        ({"file": later}, "file"),
        ({"sweep": {"case": [cases[0] | {"size": 2}]}}, "sweep.case.size"),
    ):
        with pytest.raises(ValueError, match=f"different {key},"):
            ft.compare(both | change, tmp_path / "grown")


def test_functions_that_look_alike_keep_their_own_draws(grow, tmp_path):
    def entry(label, layout):
        return {"label": label, "method": lambda problem: [layout] * 2}

    study = {"draws": 2, "setting": SMALL, "methods": [entry("a", [0, 1])]}
    both = study | {"draws": 3, "methods": [entry("b", [0, 2]), entry("a", [0, 1])]}
    # The first is the check that the stored draws still come out the same.
    assert grow(study, both) == [("a", 0, 2), ("a", 2, 1), ("b", 0, 3)]
    first, second = ft.load_results(tmp_path / "grown").value[0]
    assert (first != second).all()


def test_a_released_folder_grows(tmp_path, work):  # noqa: F811
    old = DATA / "v1" / "study"
    study = {"draws": 5, "methods": ["spread", "auto", "fixed"], "sweep": {"size": [4, 3, 2]}}
    grown = ft.compare(study, shutil.copytree(old, tmp_path / "grown")).value
    assert sorted(work) == [
        *[("auto", 0, 5), ("auto", 3, 2), ("auto", 3, 2)],
        *[("fixed", 0, 5), ("fixed", 3, 2), ("fixed", 3, 2)],
        *[("spread", 0, 5)] * 3,
    ]
    work.clear()
    assert np.array_equal(ft.compare(study, tmp_path / "grown").value, grown) and not work
    assert np.array_equal(grown[::-2, :0:-1, :3], ft.load_results(old).value)
    whole = ft.compare(study, tmp_path / "whole").value
    assert np.array_equal(grown[..., 3:], whole[..., 3:])
    np.testing.assert_allclose(grown[:, 2], whole[:, 2])


def test_a_folder_of_version_2_opens_and_resumes(tmp_path, work):  # noqa: F811
    old = DATA / "study_v2"
    stored = ft.load_results(old / "run")
    resumed = ft.compare(old / "study.toml", shutil.copytree(old / "run", tmp_path / "run"))
    assert not work and stored.rates.shape == (2, 2, 3, 2)
    for name in ("capacity", "seconds", "rates", "positions"):
        assert np.array_equal(getattr(resumed, name), getattr(stored, name))
    assert ft.load_results(DATA / "v2" / "results.npz").signs == [1, -1]
    for manifest, message in (({"version": 3}, "later release"), ({"version": 2}, "damaged")):
        (tmp_path / "run" / "study.json").write_text(json.dumps(manifest))
        with pytest.raises(ValueError, match=message):
            ft.compare(old / "study.toml", tmp_path / "run")


def test_an_option_is_swept_for_the_methods_that_leave_it_open(tmp_path, work):  # noqa: F811
    paths, held = ft.random_paths(2), {"method": "exhaustive", "step": 1.0, "label": "held"}
    study = {"file": paths, "methods": ["fixed", "exhaustive", held]}
    study |= {"setting": {"antennas": 1, "size": 2}, "sweep": {"step": [2.0, 0.5]}}
    results = ft.compare(study, tmp_path)
    assert sorted(piece[0] for piece in work) == ["exhaustive", "exhaustive", "fixed", "held"]
    problem = ft.Problem(paths, ft.FluidArray(1, 2), ft.FixedArray(64))
    for values, step in zip(results.value, (2.0, 0.5), strict=True):
        wanted = [ft.solve(problem, "exhaustive", step=own).value for own in (step, 1.0)]
        np.testing.assert_allclose(values[1:], wanted)


def test_rates_and_positions_on_request(grow, tmp_path):
    paths = ft.random_paths(3, planar=True)
    cases = [{"antennas": 1}, {"size": [2, 2], "bs_size": 3}]
    study = {"file": paths, "methods": ["spread"], "sweep": {"case": cases}}
    study |= {"setting": {"antennas": 2, "size": 3, "bs_antennas": 4}}
    kept = study | {"keep": ["rates", "positions"]}
    assert grow(study, kept | {"draws": 2}, kept) == [("spread", 2, 1)] * 2
    results = ft.load_results(tmp_path / "grown" / "results.mat")
    np.testing.assert_allclose(results.rates.sum(-1), results.value)
    line = ft.Problem(paths, ft.FluidArray(1, 3), ft.FixedArray(4))
    places = results.positions[0, 0]
    assert np.isnan(places[:, :, 1]).all() and np.isnan(results.bs_positions[0]).all()
    found = [oracle.water_filled(line[i], torch.tensor(places[i, :, :1, 0])) for i in range(3)]
    np.testing.assert_allclose(results.value[0, 0], found)
    plane = line.replace(users=ft.FluidArray(2, (2, 2)), base_station=ft.FluidArray(4, 3))
    rates = ft.rates(plane, results.positions[1, 0], bs_positions=results.bs_positions[1, 0])
    np.testing.assert_allclose(results.rates[1, 0], rates, atol=1e-4)
    assert ft.compare(study, tmp_path / "grown").rates is None
