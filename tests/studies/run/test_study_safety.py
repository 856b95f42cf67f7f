"""Long runs: Ctrl-C, full disks, bad workers, compiling, and other devices."""

import errno
import os
import signal
import sys
import time

import pytest
import torch
from dask import config
from distributed import LocalCluster
from distributed.core import Status
from numba.core import event
from torch.overrides import TorchFunctionMode

import fastorch as ft
from fastorch.kernels import runtime
from fastorch.kernels.compiler.kernel import COMPILING
from fastorch.studies.run import cluster, tasks
from tests.studying import SMALL, no_figures  # noqa: F401

pytestmark = pytest.mark.usefixtures("no_figures")
STUDY = {"draws": 2, "setting": SMALL, "methods": ["fixed"]}
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
SWALLOWS = """import signal
def solver(problem):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        {}
"""


@pytest.mark.parametrize("then", ["raise RuntimeError('interrupted')", "return [[0, 1, 2, 3]] * 2"])
def test_ctrl_c_stops_a_study_whatever_the_solver_makes_of_it(run, tmp_path, then):
    (tmp_path / "own.py").write_text(SWALLOWS.format(then))
    (tmp_path / "s.toml").write_text('draws = 2\nmethods = ["fixed", "own.py:solver"]')
    assert run("compare s.toml --out out")[0] == 130
    assert len(list((tmp_path / "out" / "chunks").iterdir())) == 1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.slow
def test_a_worker_is_never_paused_and_leaves_ctrl_c_to_the_client(tmp_path):
    client, mark = os.getpid(), tmp_path / "worker"

    def endless(problem):
        os.kill(os.getpid(), signal.SIGINT)  # a terminal signals every process
        time.sleep(0.2)
        mark.write_text(str(os.getpid()))
        os.kill(client, signal.SIGINT)
        time.sleep(600)

    past_the_limit = {"distributed.worker.memory.pause": 1e-6}
    with config.set(past_the_limit), pytest.raises(KeyboardInterrupt):
        ft.compare(STUDY | {"methods": [endless]}, tmp_path / "out", workers=1)
    with pytest.raises(ProcessLookupError):
        os.kill(int(mark.read_text()), 0)


def test_a_cluster_that_is_paused_or_has_other_code_is_reported(tmp_path, monkeypatch):
    with (
        config.set({"distributed.worker.memory.pause": False}),
        LocalCluster(n_workers=1, threads_per_worker=1, protocol="tcp", **LOCAL) as local,
    ):
        address = local.scheduler_address
        with monkeypatch.context() as patch:
            builds = iter([cluster.build()])  # the client asks first
            patch.setattr(cluster, "build", lambda: next(builds, "0.0.1"))
            with pytest.raises(ValueError, match="worker at .* has fastorch 0.0.1, but this is"):
                ft.compare(STUDY, tmp_path, scheduler=address)
        assert not list(tmp_path.glob("chunks/*"))

        async def pause():
            local.workers[0].status = Status.paused

        local.sync(pause)
        monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.1)
        with pytest.raises(OSError, match="paused every worker.*resumes"):
            ft.compare(STUDY, tmp_path, scheduler=address)


@pytest.mark.parametrize(
    ("start", "file"),
    [
        (lambda out: ft.compare(STUDY, out), "study.json"),
        (lambda out: ft.train({"steps": 1}, out), "checkpoint.safetensors"),
    ],
)
def test_a_full_disk_names_the_file_and_says_that_the_run_resumes(
    tmp_path, monkeypatch, start, file
):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=f"{file}: No space left.*resumes") as caught:
        start(tmp_path)
    assert caught.value.errno == errno.ENOSPC


def test_compiling_in_mid_sweep_is_charged_to_no_method(tmp_path, monkeypatch):
    """On a clock that only a solve and its compiling move."""
    now, solve = [0.0], tasks.solve

    def slow(problem, *arguments, **options):
        now[0] += 1
        if (problem.snr_db == 30).any():
            with event.trigger_event(COMPILING):
                now[0] += 1000
        return solve(problem, "spread")

    monkeypatch.setattr(runtime, "time", type("Time", (), {"perf_counter": lambda: now[0]}))
    monkeypatch.setattr(tasks, "solve", slow)
    study = STUDY | {"methods": ["auto"], "sweep": {"snr_db": [10, 20, 30, 40]}}
    assert ft.compare(study, tmp_path).seconds.ravel() == pytest.approx([1] * 4)


class AsOnAGpu(TorchFunctionMode):
    """Studies and plots may turn a tensor into an array only in the way that any device allows."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (torch.Tensor.numpy, torch.Tensor.__array__):
            frame = sys._getframe(1)
            while not frame.f_globals["__name__"].startswith(("fastorch", "tests")):
                frame = frame.f_back
            ours = frame.f_globals["__name__"].startswith(("fastorch.studies", "fastorch.plots"))
            assert not ours or (kwargs or {}).get("force"), frame
        return function(*args, **(kwargs or {}))


def test_no_tensor_is_assumed_to_be_on_the_cpu(tmp_path):
    paths = ft.random_paths(1, planar=True)
    users = [ft.FluidArray(1, 1), ft.FluidArray(1, (0.5, 0.5))]
    solution = ft.solve(ft.Problem(paths, users, ft.FixedArray(2)), "spread")
    with AsOnAGpu():
        study = STUDY | {"methods": ["fixed", "upper-bound"], "keep": "rates"}
        assert not ft.compare(study, tmp_path).status.any()
        solution.plot()
        ft.plot_paths(paths)
