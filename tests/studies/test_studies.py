import csv
import errno
import os

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.io import loadmat
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fastorch as ft
from fastorch.studies.analysis.means import Estimate
from fastorch.studies.figures import means as figures
from fastorch.studies.paper import claims
from fastorch.studies.run import tasks
from tests import oracle
from tests.helpers import MUNICH
from tests.studying import SMALL, no_figures  # noqa: F401

STUDY = {
    "draws": 12, "chunk": 4, "setting": SMALL, "sweep": {"snr_db": [0, 10]},
    "methods": ["fixed", "random", "auto", "upper-bound"],
}  # fmt: skip


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return folder, ft.compare(STUDY, folder)


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_files_hold_the_right_statistics(finished):
    folder, results = finished
    fixed, _, auto, bound = results.capacity[1]
    assert (fixed <= auto).all() and (auto <= bound).all() and len(set(fixed)) == 12
    row = next(
        r for r in read_csv(folder / "summary.csv") if (r["snr_db"], r["method"]) == ("10", "auto")
    )
    low, high = stats.ttest_rel(auto, fixed).confidence_interval()
    assert float(row["mean"]) == pytest.approx(auto.mean())
    assert (float(row["difference"]), float(row["difference_ci95"])) == pytest.approx(
        ((high + low) / 2, (high - low) / 2)
    )
    assert [
        float(r["capacity"]) for r in read_csv(folder / "samples.csv")
    ] == results.capacity.ravel().tolist()
    assert loadmat(folder / "results.mat")["mean"][1, 2] == pytest.approx(auto.mean())
    assert np.array_equal(ft.load_results(folder).capacity, results.capacity)
    scalars = EventAccumulator(str(folder / "tensorboard")).Reload().Scalars("capacity/auto")
    assert scalars[1].value == pytest.approx(auto.mean())
    assert results.provenance["versions"]["torch"].split("+")[0] == torch.__version__.split("+")[0]
    for name in ("capacity", "time"):
        pdf = (folder / f"{name}.pdf").read_bytes()
        assert pdf.startswith(b"%PDF") and b"/FontFile2" in pdf and b"/Type3" not in pdf


@pytest.mark.parametrize("trouble", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.usefixtures("no_figures")
def test_a_stopped_study_resumes_and_redoes_only_what_was_lost(
    finished, tmp_path, monkeypatch, trouble
):
    runs, run, sync = [], tasks.Task.run, os.fsync
    monkeypatch.setattr(tasks.Task, "run", lambda task: runs.append(task) or run(task))

    def failing(descriptor):
        if len(runs) == 10:
            raise trouble
        sync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(type(trouble)):
        patch.setattr(os, "fsync", failing)
        ft.compare(STUDY, tmp_path)
    next((tmp_path / "chunks").iterdir()).write_bytes(b"PK")
    with pytest.warns(ft.FastorchWarning, match="damaged"):
        resumed = ft.compare(STUDY, tmp_path)
    assert len(runs) == 24 + 2 and np.array_equal(resumed.capacity, finished[1].capacity)


@pytest.mark.parametrize(
    ("change", "keys"),
    [
        ({"seed": 1, "draws": 16}, "seed"),
        ({"setting": SMALL | {"size": 4}, "methods": ["spread"]}, "setting.size"),
        (
            {"setting": SMALL | {"users": 3, "snr_db": 5}, "sweep": None},
            "setting.users, setting.snr_db",
        ),
        (
            {"methods": [{"method": "auto", "effort": "fast", "label": "auto"}]},
            "methods.'auto'.effort",
        ),
        ({"methods": ["fixed", {"method": "random", "chunk": 3}]}, "methods.'random'.chunk"),
    ],
)
def test_a_changed_study_is_never_mixed_in(finished, change, keys):
    files = {file: file.read_bytes() for file in finished[0].rglob("*.*") if file.name != ".lock"}
    with pytest.raises(ValueError, match=f"different {keys}, which is left"):
        ft.compare(STUDY | change, finished[0])
    assert all(file.read_bytes() == before for file, before in files.items())


def test_failures_are_counted_and_labels_stay_text(tmp_path):
    def flaky(problem):
        first = problem.paths.aoa[:, 0, 0]
        if (first > 2.5).any():
            raise RuntimeError("no luck")
        return (
            torch.tensor([0.0, 1.0]).expand(len(problem), 2, 2)
            - (first < 0.5).double()[:, None, None]
        )

    seen = []

    def spy(problem):
        seen.append(problem.paths.aoa[:, 0, 0])
        return ft.solve(problem, "spread")

    labels = ["=1+1", r"_$\broken$ 5%"]
    methods = [{"method": spy, "label": labels[0]}, {"method": flaky, "label": labels[1]}]
    with pytest.warns(ft.FastorchWarning, match="infeasible|no luck"):
        results = ft.compare({"draws": 30, "setting": SMALL, "methods": methods}, tmp_path)
    expected = (seen[0] > 2.5) * 3 + (seen[0] < 0.5) * 2
    assert results.status[0, 1].tolist() == expected.tolist() and {0, 2, 3} == set(
        expected.tolist()
    )
    rows, failed = read_csv(tmp_path / "summary.csv"), int((expected > 0).sum())
    assert (rows[0]["method"], int(rows[1]["failed"])) == ("'=1+1", failed)
    assert figures._label(labels[1], results.summary()) == rf" _\$\broken\$ 5% ({failed} failed)"


@pytest.mark.usefixtures("no_figures")
def test_estimates_are_scored_on_the_true_channel(tmp_path):
    seen = []

    def spy(problem):
        seen.append(problem)
        return ft.solve(problem)

    study = {"draws": 3, "setting": SMALL, "sweep": {"aod_error_deg": [0, 20]}, "methods": [spy]}
    results = ft.compare(study, tmp_path)
    truth, estimate = seen
    chosen = ft.solve(estimate).positions
    assert not torch.equal(truth.paths.aod, estimate.paths.aod)
    np.testing.assert_allclose(
        results.capacity[1, 0], [oracle.water_filled(truth[i], chosen[i]) for i in range(3)]
    )


@pytest.mark.usefixtures("no_figures")
def test_a_file_of_channels_and_a_solver_in_a_file(tmp_path):
    solver = "def half_wave(problem, gap):\n    return [[gap * n for n in range(4)]] * 4\n"
    (tmp_path / "mine.py").write_text(solver)
    (tmp_path / "s.toml").write_text(
        f"file = '{MUNICH}'\nmethods = [{{method = 'mine.py:half_wave', gap = 0.5}}]\n"
        "[setting]\nbs_antennas = 16\nsnr_db = 110\n",
        "utf-16",
    )
    results = ft.compare(tmp_path / "s.toml", tmp_path / "out")
    np.testing.assert_allclose(
        results.capacity[0, 0], [37.1950, 32.8826, 47.2149, 25.6382, 36.2674], atol=1e-4
    )
    (tmp_path / "mine.py").write_text(solver.replace("gap * n", "gap * n + 1"))
    with pytest.raises(ValueError, match="different methods"):
        ft.compare(tmp_path / "s.toml", tmp_path / "out")


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_a_cluster_gives_the_same_results_though_a_worker_dies(finished, tmp_path):
    mark = str(tmp_path / "died")

    def fatal(problem):
        import os

        if not os.path.exists(mark):
            open(mark, "w").close()
            os.kill(os.getpid(), 9)
        return [[0.0, 0.5]] * 2

    results = ft.compare(
        STUDY | {"methods": [*STUDY["methods"], fatal]}, tmp_path / "out", workers=2
    )
    assert os.path.exists(mark) and not results.status.any()
    assert np.array_equal(results.capacity[:, :4], finished[1].capacity)
    np.testing.assert_allclose(results.capacity[:, 4], results.capacity[:, 0])


@pytest.mark.usefixtures("no_figures")
def test_an_existing_scheduler_is_used_and_left_running(finished, tmp_path):
    from distributed import LocalCluster

    local = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
    }
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        results = ft.compare(STUDY, tmp_path, scheduler=cluster.scheduler_address)
        assert cluster.workers[0].state.executed_count == 24
    assert np.array_equal(results.capacity, finished[1].capacity)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"drawz": 1}, "did you mean 'draws'"),
        ({"sweep": {}}, "empty"),
        ({"sweep": {"size": []}}, "at least one value"),
        ({"sweep": {"sise": [1]}}, "did you mean 'size'"),
        ({"sweep": {"min_spacing": [0, 5]}}, "min_spacing = 5: cannot fit"),
        ({"sweep": {"aod_error_deg": [0, -1]}}, "aod_error_deg"),
        ({"sweep": {"particles": [5]}}, "unknown .sweep. key 'particles'"),
        ({"sweep": {"effort": ["fast", "slow"]}}, "auto, effort = slow: unknown effort"),
        ({"sweep": {"seed": [1, 2]}}, "unknown .sweep. key 'seed'"),
        ({"style": "colum"}, "did you mean 'column'"),
        ({"dpi": 0}, "dpi"),
        ({"keep": ["rate"]}, "did you mean 'rates'"),
        ({"threshold": 3}, "no effect"),
        ({"math": True, "title": r"$\input{x}$"}, "cannot be set"),
        ({"methods": []}, "methods must list"),
        ({"methods": ["auto", "auto"]}, "two methods"),
        ({"methods": ["alternating"]}, "one antenna"),
        ({"methods": ["closed-form"]}, "one path"),
        ({"methods": ["exhaustive"]}, "layouts"),
        ({"methods": ["absent.py:f"]}, "cannot load"),
        ({"methods": [{"method": "pso", "particles": 0}]}, "particles"),
        ({"methods": [{"method": "auto", "efort": "fast"}]}, "did you mean 'effort'"),
        ({"methods": [{"method": "upper-bound", "kind": "loose"}]}, "kind"),
        ({"methods": [{"method": "auto", "setting": {"paths": 2}}]}, "same draws"),
        ({"file": str(MUNICH), "draws": 5}, "paths describes random"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        ft.compare(STUDY | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("no_figures")
def test_reproduce_judges_the_claims(tmp_path):
    results = ft.reproduce(["fig2", "fig4"], tmp_path, quick=True)
    assert results["fig4"].capacity.shape == (6, 5, 4)
    assert "| 4 | The bound is met at L = 1 | yes |" in (tmp_path / "claims.md").read_text()
    noise = np.linspace(-1, 1, 50)
    assert [claims._verdict(noise + shift) for shift in (1, 0, -1)] == ["yes", "undecided", "no"]


def test_a_mean_that_rounds_to_zero_has_no_minus_sign():
    assert f"{Estimate(-1e-14, 1e-15):.2f}" == "0.00 ± 0.00"
    assert f"{Estimate(-0.25, 0.5):+.2f}" == "-0.25 ± 0.50"


@pytest.mark.parametrize("setting", [{}, {"size": [2, 2]}, {"bs_size": 3}, {"ports": 7}])
def test_a_method_scores_the_same_by_its_name_as_through_a_function(tmp_path, setting):
    def wrapped(problem, seed):
        return ft.solve(problem, "auto", seed)

    study = {"draws": 5, "setting": SMALL | setting, "keep": ["rates", "positions"]}
    results = ft.compare(study | {"methods": ["auto", wrapped]}, tmp_path)
    assert not results.status.any()
    for named, own in (results.capacity[0], results.rates[0], results.positions[0]):
        np.testing.assert_allclose(named, own, rtol=1e-9, atol=1e-9)
