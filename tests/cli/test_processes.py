"""Forked children, and Ctrl-C."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import scs

import fastorch as ft
from fastorch.cli import inspect
from tests.helpers import ROOT, make, same_bits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and POSIX signals")

POOL = """
import multiprocessing, sys, threading
import fastorch as ft
assert "torch" not in sys.modules
import torch, tqdm
from fastorch.model.scoring.scorer import Scorer

def draw(seed):
    arrays = ft.FluidArray(4, 10, 0.5), ft.FixedArray(64)
    found = ft.solve(ft.Problem(ft.random_paths(64, seed=seed), *arrays))
    return found.positions.tolist(), found.capacity.tolist()

def another_solve():
    with tqdm.tqdm.get_lock().th_lock, getattr(Scorer.kernel, "lock", threading.Lock()):
        holding.set()
        threading.Event().wait()

torch.set_num_threads(2)
expected = [draw(0), draw(1)]
torch.ones(2**20).exp()
holding = threading.Event()
threading.Thread(target=another_solve, daemon=True).start()
holding.wait()
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(draw, [0, 1]).get(60) == expected
assert torch.get_num_threads() == 2
"""


@pytest.mark.slow
def test_a_forked_pool_gives_the_parents_numbers():
    subprocess.run([sys.executable, "-c", POOL], cwd=ROOT, check=True, timeout=300)


def _main_thread_blocks_ctrl_c():
    mask = Path("/proc/self/status").read_text().split("SigBlk:")[1].split()[0]
    return int(mask, 16) >> (signal.SIGINT - 1) & 1


@pytest.fixture
def ctrl_c_in_scs(monkeypatch):
    """The first solve gets a real SIGINT under a handler that drops it, as SCS's set-up does."""
    solve, calls, libc = scs.solve, [], ctypes.CDLL(None)
    libc.signal.restype = ctypes.c_void_p

    def dropping(*arguments, **settings):
        calls.append(True)
        if len(calls) == 1:
            while _main_thread_blocks_ctrl_c():  # until it has begun to wait for it
                time.sleep(0.001)
            before = libc.signal(signal.SIGINT, libc.abs)
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.05)
            libc.signal(signal.SIGINT, ctypes.c_void_p(before))
        return solve(*arguments, **settings)

    monkeypatch.setattr(scs, "solve", dropping)
    return calls


def penalty_mm():
    return ft.solve(make(1, 2, 3, ft.FluidArray(1, 4.0), 4), "penalty-mm", tolerance=0.1)


def test_ctrl_c_that_scs_would_drop_reaches_the_caller(ctrl_c_in_scs):
    with pytest.raises(KeyboardInterrupt):
        penalty_mm()
    assert len(ctrl_c_in_scs) == 1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert not signal.pthread_sigmask(signal.SIG_BLOCK, ())


def test_a_handler_that_carries_on_gets_the_same_answer(ctrl_c_in_scs):
    heard = []
    usual = signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    try:
        disturbed = penalty_mm()
    finally:
        signal.signal(signal.SIGINT, usual)
    assert heard == [True] and same_bits(disturbed, penalty_mm())


def test_a_solve_that_scs_reports_as_interrupted_is_not_retried(monkeypatch):
    monkeypatch.setattr(scs, "solve", lambda *_, **__: {"info": {"status": "interrupted"}})
    with pytest.raises(KeyboardInterrupt):
        penalty_mm()


def _as_another_error(_):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise ImportError("initialisation failed") from None


def _in_a_destructor(_):
    class Doomed:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    Doomed()
    for _ in range(1000):
        time.sleep(0.01)
    print("carried on")


@pytest.mark.parametrize("command", [_as_another_error, _in_a_destructor])
def test_a_command_stops_with_130_wherever_ctrl_c_lands(run, monkeypatch, command):
    monkeypatch.setattr(inspect, "run", command)
    assert run("inspect paths.csv") == (130, "", "interrupted\n")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
