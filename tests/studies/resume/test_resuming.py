"""What a folder may hold when a study comes back to it, and what happens between its saves."""

import errno
import threading
import warnings

import numpy as np
import pytest
import torch
from distributed import LocalCluster
from filelock import FileLock

import fastorch as ft
from fastorch import limits
from fastorch.errors import warn
from fastorch.studies.plan import study
from fastorch.studies.run import runner, tasks
from tests.studies.run.test_study_safety import LOCAL
from tests.studying import SMALL, no_figures, work  # noqa: F401

pytestmark = pytest.mark.usefixtures("no_figures")
STUDY = {"draws": 6, "setting": SMALL | {"min_spacing": 0.5}, "methods": ["fixed"]}
HIDDEN = {}
"""What the functions below read. No fingerprint looks into it."""
MEETING = threading.Barrier(2)


def weighted(channel):
    return channel.abs().square().sum((-2, -1)) @ torch.tensor([1, HIDDEN["value"]]).double()


def apart(problem):
    return [[0, HIDDEN["value"]]] * 2


def seeded(problem, seed):
    """Each draw's answer depends on the size of its batch."""
    shift = np.random.default_rng([seed, len(problem)]).random((len(problem), 2, 1))
    return shift + np.array([0, HIDDEN["value"]])


def with_objective(method):
    return {"methods": [method], "setting": STUDY["setting"] | {"objective": weighted}}


@pytest.mark.parametrize(
    "own",
    [{"methods": [apart]}, {"methods": [seeded]}, with_objective("fixed"), with_objective("auto")],
    ids=["solver", "seeded solver", "objective", "objective and search"],
)
def test_an_edit_that_no_fingerprint_sees_is_refused(tmp_path, own):
    HIDDEN["value"] = 1.0
    first = ft.compare(STUDY | own, tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ft.FastorchWarning)
        assert np.array_equal(ft.compare(STUDY | own, tmp_path).value, first.value)
    files = {file: file.read_bytes() for file in tmp_path.rglob("*.*") if file.name != ".lock"}
    HIDDEN["value"] = 1.5
    with pytest.raises(ValueError, match="run of other code.* draw 0 gave .* and now gives"):
        ft.compare(STUDY | own | {"title": "new", "methods": [*own["methods"], "spread"]}, tmp_path)
    assert all(file.read_bytes() == before for file, before in files.items())


def test_what_cannot_be_told_is_a_warning(tmp_path):
    stream = np.random.default_rng(0)

    def unseeded(problem):
        return stream.random((len(problem), 2, 1)) + np.array([0, 1])

    first = ft.compare(STUDY | {"methods": [unseeded]}, tmp_path / "a")
    with pytest.warns(ft.FastorchWarning, match="does not repeat its own answers"):
        again = ft.compare(STUDY | {"methods": [unseeded]}, tmp_path / "a")
    assert np.array_equal(again.value, first.value)
    HIDDEN["value"] = 1.0
    ft.compare(STUDY | with_objective("auto"), tmp_path / "b")
    HIDDEN["value"] = 1.001
    with pytest.warns(ft.FastorchWarning, match="slightly other values"):
        ft.compare(STUDY | with_objective("auto"), tmp_path / "b")


def test_memory_that_runs_out_is_no_lasting_failure(tmp_path, monkeypatch):
    def greedy(problem):
        torch.empty(HIDDEN["value"], dtype=torch.uint8)
        return [[0, 1]] * 2

    own = STUDY | {"methods": [greedy]}
    HIDDEN["value"] = 2**60
    with pytest.raises(MemoryError, match="out of memory.*resumes"):
        ft.compare(own, tmp_path)
    with monkeypatch.context() as patch, pytest.warns(ft.FastorchWarning):
        patch.setattr(limits, "is_out_of_memory", lambda error: False)  # as earlier releases did
        assert (ft.compare(own, tmp_path).status == 3).all()
    HIDDEN["value"] = 1
    assert not ft.compare(own, tmp_path).status.any()


def test_the_command_line_says_that_memory_ran_out(run, tmp_path):
    (tmp_path / "own.py").write_text("def goal(channel):\n    return channel.new_empty(2**56)")
    status, _, error = run("solve --objective own.py:goal --method fixed")
    assert status == 2 and error.startswith("error: out of memory") and error.count("\n") == 1


def test_a_slow_chunk_is_saved_in_pieces(tmp_path, monkeypatch, work):  # noqa: F811
    own = STUDY | {"draws": 10, "methods": ["auto"], "keep": "positions"}
    whole = ft.compare(own, tmp_path / "whole")
    heavy = {"users": 12, "antennas": 1, "fixed_users": True, "objective": "mmse"}
    heavy |= {"bs_antennas": 16, "bs_size": [16, 16]}
    plan = study.Study({"methods": [{"method": "auto", "effort": "thorough"}], "setting": heavy})
    assert work == [("auto", 0, 10)] and plan.task(0, 0, 0, 100).piece < 10

    monkeypatch.setattr(study, "_PIECE_SECONDS", 0)
    run = tasks.Task.run

    def stopped(task):
        if task.first == 8:
            raise KeyboardInterrupt
        return run(task)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(tasks.Task, "run", stopped)
        ft.compare(own, tmp_path / "resumed")
    resumed = ft.compare(own, tmp_path / "resumed")
    assert work[1:] == [("auto", 0, 4), ("auto", 4, 4), ("auto", 8, 2)]

    here = runner._run_here  # on a cluster, pieces finish in any order
    monkeypatch.setattr(runner, "_run_here", lambda given: here(reversed(list(given))))
    for results in (resumed, ft.compare(own, tmp_path / "backwards")):
        assert np.array_equal(results.value, whole.value)
        assert np.array_equal(results.positions, whole.positions)
    names = [[f.name for f in (tmp_path / n / "chunks").iterdir()] for n in ("whole", "resumed")]
    assert names[0] == names[1]


def test_a_killed_runs_drafts_go_and_nothing_else(tmp_path):
    ft.compare(STUDY, tmp_path)
    drafts = [tmp_path / ".study.json.0123abcd.tmp", tmp_path / "chunks/.a-0-6.npz.0123abcd.tmp"]
    for file in (*drafts, tmp_path / ".notes.tmp"):
        file.touch()
    ft.compare(STUDY, tmp_path)
    assert [file.name for file in tmp_path.rglob("*.tmp")] == [".notes.tmp"]


def test_a_file_system_without_locks_only_warns(tmp_path, monkeypatch):
    ft.compare(STUDY, tmp_path)

    def unlockable(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(FileLock, "acquire", unlockable)
    with pytest.warns(ft.FastorchWarning, match="cannot lock files"):
        assert not ft.compare(STUDY | {"draws": 7}, tmp_path).status.any()


def chatty(problem, word):
    """Both tasks are under way when either warns."""
    MEETING.wait(60)
    warn(word)
    MEETING.wait(60)
    return [[0, 1]] * 2


@pytest.mark.slow
def test_a_workers_threads_keep_their_own_warnings(tmp_path):
    methods = [{"method": chatty, "word": word, "label": word} for word in ("left", "right")]
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, protocol="tcp", **LOCAL) as local,
        pytest.warns(ft.FastorchWarning),
    ):
        results = ft.compare(
            STUDY | {"methods": methods}, tmp_path, scheduler=local.scheduler_address
        )
    assert results.messages == ["left: left", "right: right"]
