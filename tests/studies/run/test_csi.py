"""Studies that make the whole transmission from the estimate, and say which they did."""

import csv

import numpy as np
import pytest

import fastorch as ft
from fastorch.channels.draws import derive_seed
from tests.solvers.test_rescore import rates_on
from tests.studying import no_figures  # noqa: F401

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning"),
]
SETTING = {"antennas": 1, "size": 3, "bs_antennas": 4, "objective": "zf"}
PATHS, SEED = ft.random_paths(3, delay_spread=5e-8), derive_seed(0, 0)
BOTH = {"csi": ["perfect", "estimate"]}


@pytest.mark.parametrize("downlink", [False, True])
@pytest.mark.parametrize(
    "doubt",
    [{"gain_error": 0.3}, {"probes": 6, "pilot_snr_db": 0}],
    ids=["errors", "pilots"],
)
def test_both_readings(tmp_path, doubt, downlink):
    hedged = {"method": "spread", "setting": {"aware": True, "members": 2}, "label": "hedged"}
    study = {"file": PATHS, "methods": ["spread", hedged], "sweep": BOTH, "keep": "rates"}
    results = ft.compare(study | {"setting": SETTING | doubt | {"downlink": downlink}}, tmp_path)
    arrays = ft.FluidArray(1, 3), ft.FixedArray(4)
    truth = ft.Problem(PATHS, *arrays, objective="zf", downlink=downlink)
    if "probes" in doubt:
        estimate = ft.estimate_paths(ft.sound(truth, 6, 0, seed=SEED))
    else:
        estimate = ft.perturb_paths(PATHS, aod_error_deg=0, seed=SEED, **doubt)
    held = rates_on(ft.solve(truth.replace(paths=estimate), "spread"), PATHS)
    for method in (0, 1):
        np.testing.assert_allclose(results.rates[0, method], ft.solve(truth, "spread").rates)
        np.testing.assert_allclose(results.rates[1, method], held)


def test_a_band_an_own_covariance_and_a_missed_rate(tmp_path):
    def lopsided(problem):
        return [[0, 1]] * 2, np.array([np.diag([10.0, 0])] * 2)

    band = {"bandwidth": 1e8, "subcarriers": 3}
    cases = [
        {"label": "band", "gain_error": 0.3} | band,
        {"label": "unaware", "aware": False} | band,
        {"label": "rate", "gain_error": 0.3, "objective": "least-power", "rate": 1},
    ]
    study = {"file": PATHS, "methods": ["spread"], "setting": SETTING | {"csi": "estimate"}}
    results = ft.compare(study | {"sweep": {"case": cases}}, tmp_path / "a")
    estimate = ft.perturb_paths(PATHS, aod_error_deg=0, gain_error=0.3, seed=SEED)
    problem = ft.Problem(PATHS, ft.FluidArray(1, 3), ft.FixedArray(4), objective="zf")
    believed, actual = (ft.Ensemble.wideband(own, 1e8, 3) for own in (estimate, PATHS))
    for point, known in enumerate((believed, PATHS)):
        made = ft.solve(problem.replace(paths=known), "spread")
        np.testing.assert_allclose(results.value[point, 0], made.rescore(actual).value)
    made = ft.solve(problem.replace(paths=estimate, objective=ft.LeastPower(1)), "spread")
    missed = (rates_on(made, PATHS) < 1).any(1)
    assert missed.any() and (results.status[2, 0] == 2 * missed).all()

    setting = {"antennas": 2, "bs_antennas": 4, "gain_error": 0.3, "csi": "estimate"}
    results = ft.compare(study | {"methods": [lopsided], "setting": setting}, tmp_path / "b")
    problem = ft.Problem(PATHS, ft.FluidArray(2, 10), ft.FixedArray(4))
    np.testing.assert_allclose(results.value[0, 0], ft.capacity(problem, *lopsided(None)))


def test_tables_and_figures_say_which(tmp_path):
    held = {"method": "spread", "setting": {"csi": "estimate"}, "label": "held"}
    study = {"draws": 2, "setting": SETTING | {"gain_error": 0.1}, "plot": "outage", "threshold": 3}
    for name, methods, note, cells in (
        ("one", ["spread"], "CSI perfect: only positions", {"spread": "perfect"}),
        (
            "two",
            ["spread", held],
            "CSI estimate for held",
            {"spread": "perfect", "held": "estimate"},
        ),
    ):
        ft.compare(study | {"methods": methods}, tmp_path / name)
        results = ft.load_results(tmp_path / name)
        assert note in str(results) and note in results.latex()
        for kind, style in (("value", "column"), ("time", "default"), ("cdf", "default")):
            assert note in results.plot(kind=kind, style=style).get_suptitle()
        for table in ("summary", "samples", "outage"):
            rows = csv.DictReader((tmp_path / name / f"{table}.csv").read_text().splitlines())
            assert {row["method"]: row["csi"] for row in rows} == cells
    told = ft.compare({"draws": 2, "setting": SETTING, "methods": ["spread"]}, tmp_path / "told")
    assert "CSI" not in str(told)


def test_the_flag_and_the_refusals(run, tmp_path):
    text = 'draws = 2\nmethods = ["fixed"]\n[setting]\ngain_error = 0.1\nbs_antennas = 4\n'
    (tmp_path / "s.toml").write_text(text)
    assert "CSI estimate" in run("compare s.toml --csi estimate")[1]
    assert "different setting.csi" in run("compare s.toml")[2]
    (tmp_path / "s.toml").write_text(text + "downlink = true")
    status, _, error = run("compare s.toml --csi estimate --out other")
    assert status == 2 and "dirty-paper" in error and not (tmp_path / "other").exists()
    with pytest.raises(ValueError, match="did you mean 'estimate'"):
        ft.compare({"methods": ["fixed"], "setting": {"csi": "estimated"}}, tmp_path / "other")
