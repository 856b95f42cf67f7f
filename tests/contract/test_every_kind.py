"""Each kind of user's piece, through each part of fastorch, against NumPy and brute force."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import fastorch as ft
from tests.contract import pieces
from tests.contract.kinds import BATCH, KINDS, ON_PORTS, ONE_PATH, SETTING, USERS, layout_of
from tests.studying import no_figures, work  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::fastorch.FastorchWarning")
METHODS = ["exhaustive", {"method": "auto", "effort": "fast", "label": "auto"}]
ON_APERTURES = [name for name, kind in KINDS.items() if kind.draw is pieces.draw_paths]
CLASSES = [name for name, kind in KINDS.items() if kind.is_class]


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


def best_on(kind, channel, geometry=USERS):
    return kind.best(kind.values(channel, *geometry.layouts()))


@pytest.mark.parametrize("geometry", ON_PORTS)
@pytest.mark.parametrize("method", ["auto", "exhaustive"])
def test_the_answer_on_ports_is_that_of_brute_force(kind, geometry, method):
    problem = kind.problem(ON_PORTS[geometry])
    solution = ft.solve(problem, method, **{"effort": "fast"} if method == "auto" else {})
    assert_allclose(solution.value, kind.values_at(problem.paths, solution), 1e-9)
    assert_allclose(solution.value, best_on(kind, problem.paths, ON_PORTS[geometry]), 1e-9)
    if method == "exhaustive" or not kind.enumerable:
        assert solution.optimal.tolist() == [kind.enumerable] * BATCH


@pytest.mark.parametrize("kind", ON_APERTURES, indirect=True)
def test_only_declared_plane_waves_get_the_closed_form_for_one_path(kind):
    problem = kind.problem(ONE_PATH)
    solution = ft.solve(problem, effort="fast")
    assert_allclose(solution.value, kind.values_at(problem.paths, solution), 1e-9)
    shortfall = kind.sign * (best_on(kind, problem.paths, ONE_PATH) - solution.value.numpy())
    assert shortfall.max() < 1e-6
    assert solution.optimal.tolist() == [kind.code is pieces.Amplified] * BATCH


def test_an_ensemble_gets_the_best_mean_of_its_members(kind):
    members = [kind.channel(seed=seed) for seed in (1, 2)]
    problem = kind.problem().replace(paths=ft.Ensemble(members))
    solution = ft.solve(problem, effort="fast")
    each = [kind.values_at(member, solution) for member in members]
    assert_allclose(solution.member_values.T, each, 1e-9)
    means = np.mean([kind.values(member, *USERS.layouts()) for member in members], 0)
    assert_allclose(solution.value, kind.best(means), 1e-9)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("file", [None, pieces.__file__], ids=["in Python", "in a file"])
def test_a_study_solves_it_resumes_and_gives_its_problems_back(kind, file, tmp_path, work):  # noqa: F811
    study = {"draws": 2, "methods": METHODS, "setting": SETTING | kind.keys(file)}
    ft.compare(study, tmp_path)
    work.clear()
    results = ft.compare(study, tmp_path, draws=3)
    assert work[-2:] == [("exhaustive", 2, 1), ("auto", 2, 1)]

    problem = results.problem()
    assert_allclose(results.value[0], [best_on(kind, problem.paths)] * 2, 1e-9)
    loaded = ft.load_results(tmp_path / "results.npz")
    with pytest.raises(ValueError, match=f"results hold no code; give {kind.role}="):
        loaded.problem()
    again = ft.solve(loaded.problem(0, 1, **kind.keys(file)), "exhaustive")
    assert_allclose(again.value, results.value[0, 0, 1], 1e-9)


@pytest.mark.usefixtures("no_figures")
def test_a_study_refuses_to_resume_with_edited_code(kind, tmp_path):
    file = Path(shutil.copy(pieces.__file__, tmp_path))
    study = {"draws": 1, "methods": ["fixed"], "setting": SETTING | kind.keys(file)}
    ft.compare(study, tmp_path / "run")
    file.write_text(file.read_text().replace("-2j * torch.pi", "2j * torch.pi"))
    with pytest.raises(ValueError, match=f"different .*{kind.role}"):
        ft.compare(study, tmp_path / "run")


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("key", ["channel", "objective"])
def test_a_study_refuses_to_resume_with_another_class_or_argument_in_python(key, tmp_path):
    def study(channel=1.0, objective=1.0):
        class Scaled(ft.Paths):
            def matrix(self, ends, points, bs_points):
                return channel * super().matrix(ends, points, bs_points)

        setting = SETTING | {"channel": Scaled, "objective": pieces.Leakage(objective)}
        return {"draws": 1, "methods": ["fixed"], "setting": setting}

    assert ft.compare(study(), tmp_path).value == ft.compare(study(), tmp_path).value
    with pytest.raises(ValueError, match=f"different .*{key}"):
        ft.compare(study(**{key: 2.0}), tmp_path)


def test_a_dataset_yields_its_problems_with_gradients_in_the_positions(kind):
    stream = iter(ft.ProblemDataset(SETTING | kind.keys(), batch=BATCH))
    x, q = np.array([[0.25, 1.5]]), np.array([[0, 0.5]])
    seen = []
    for problem in (next(stream), next(stream)):
        positions = torch.tensor(x.T, requires_grad=True)
        value = ft.evaluate(problem, positions)
        seen.append(kind.values(problem.paths, x, q)[:, 0])
        assert_allclose(value.detach(), seen[-1], 1e-9)
    assert abs(seen[0] - seen[1]).min() > 1e-6
    # The table's entries are constant near a port, in NumPy too, which leaves the taper's gradient.
    steps = 1e-6 * np.eye(2)
    ahead, behind = (kind.values(problem.paths, x + s, q.repeat(2, 0)) for s in (steps, -steps))
    (gradient,) = torch.autograd.grad(value.sum(), positions)
    assert_allclose(gradient[:, 0], (ahead - behind).sum(0) / 2e-6, 1e-5, 1e-7)


@pytest.mark.parametrize("suffixes", [("npz", "mat"), ("mat", "npz")], ids=" then ".join)
@pytest.mark.parametrize("members", [1, 2], ids=["one channel", "an ensemble"])
def test_a_file_holds_its_name_and_data_and_asks_for_its_code(kind, members, suffixes, tmp_path):
    channels = [kind.channel(seed=seed) for seed in range(members)]
    problem = kind.problem().replace(paths=ft.Ensemble(channels) if members > 1 else channels[0])
    loaded = solution = ft.solve(problem, "random")
    for suffix in suffixes:
        loaded.save(tmp_path / f"solution.{suffix}")
        loaded = ft.load_solution(tmp_path / f"solution.{suffix}")
    assert loaded.value.equal(solution.value) and loaded.positions.equal(solution.positions)
    assert str(loaded) == str(solution)
    last = loaded.problem.paths.members[-1] if members > 1 else loaded.problem.paths
    assert all(last.data[name].equal(tensor) for name, tensor in channels[-1].data.items())

    with np.load(tmp_path / "solution.npz", allow_pickle=False) as arrays:
        assert not any(arrays[name].dtype.hasobject for name in arrays)
        header = str(arrays["header"])
    assert json.loads(header)["version"] == 5 and f'"{kind.code.__name__}"' in header
    assert all(f'"{name}": {value}' in header for name, value in kind.arguments.items())
    assert "pieces" not in header, "the file names a module to import"

    asks = f"'{kind.code.__name__}' is a (class|function), and files hold only its name"
    with pytest.raises(ValueError, match=asks):
        ft.evaluate(loaded.problem, loaded.positions)
    with pytest.raises(ValueError, match=asks):
        loaded.plot(kind="landscape")
    code = {"paths": problem.paths} if kind.role == "channel" else {"objective": kind.objective()}
    value = ft.evaluate(loaded.problem.replace(**code), loaded.positions)
    assert_allclose(value, np.mean([kind.values_at(c, solution) for c in channels], 0), 1e-9)


def test_a_plot_shows_its_value_as_one_antenna_moves(kind):
    problem = kind.problem()
    solution = ft.solve(problem, "random")
    places, drawn = solution.plot(sample=1).axes[0].lines[0].get_data()
    x, q = (np.tile(end[1], (len(places), 1)) for end in layout_of(solution))
    x[:, 0] = places
    assert len(places) >= USERS.ports
    assert_allclose(drawn, kind.values(problem.paths, x, q)[1], 1e-6)


@pytest.mark.parametrize("kind", CLASSES, indirect=True)
def test_the_command_line_takes_a_class(kind, run):
    shutil.copy(pieces.__file__, "pieces.py")
    keys = kind.keys("pieces.py")
    if kind.role == "objective":  # a flag takes no arguments, so the file fixes them
        with open("pieces.py", "a") as file:
            file.write(f"\nready = {kind.code.__name__}(**{kind.arguments})\n")
        keys = {"objective": "pieces.py:ready"}
    flags = " ".join(f"--{key.replace('_', '-')} {v}" for key, v in (SETTING | keys).items())
    status, out, err = run(f"solve --batch 2 --effort fast {flags} --json --out s.npz")
    assert status == 0 and "warning" not in err, err
    channel = ft.load_solution("s.npz").problem.paths
    assert_allclose(json.loads(out)["value"], best_on(kind, channel), 1e-6)


def test_the_command_line_calls_a_class_of_objective_with_its_defaults(run):
    shutil.copy(pieces.__file__, "pieces.py")
    line = "solve --batch 2 --antennas 1 --bs-antennas 2 --method fixed --out s.npz --objective"
    assert run(f"{line} pieces.py:Penalised")[0] == 0
    saved = ft.load_solution("s.npz")
    problem = saved.problem.replace(objective=pieces.Penalised(cost=1.0))
    assert_allclose(saved.value, ft.evaluate(problem, saved.positions), 1e-9)
    status, _, err = run(f"{line} pieces.py:Leakage")
    assert status and "'Leakage' cannot be made" in err and "scale" in err
