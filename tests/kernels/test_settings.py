"""Kernels under Numba's settings and other versions, and their spans, clock and progress."""

import os
import subprocess
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from packaging.requirements import Requirement

import fastorch as ft
from fastorch.kernels import compiler, runtime
from fastorch.kernels.compiler.cache import SafeCache
from fastorch.kernels.progress import listening
from fastorch.solvers.display import progress_bars as bars
from tests.helpers import ROOT, make, same_bits
from tests.kernels.test_compiler import compiles, fresh  # noqa: F401
from tests.project.test_installation import PROJECT

PLAIN = """
import numba
numba.version_info = type(numba.version_info)(0, 1, *numba.version_info[2:])
import fastorch as ft
from fastorch.kernels import compiler
assert compiler.ENTRY_PIPELINE is numba.core.compiler.Compiler
"""
LANES = """
import numba
import numpy as np
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import sqrt
from fastorch.kernels.runtime import entry, routine

@routine
def root(block, row):
    block[row] = sqrt(block[row] + 9.0)

@entry
def kernel(block, out, row, lane):
    root(block, row)
    out[0] = block[row, lane]

out = np.zeros(1)
kernel(Block(float, 2), out, 1, 15)
assert out[0] == 3
"""
CHECKED = """
for row, lane in ((2, 0), (-1, 0), (0, 16)):
    try:
        kernel(Block(float, 2), out, row, lane)
    except IndexError:
        continue
    raise AssertionError((row, lane))

import fastorch as ft
paths = ft.random_paths(17, 3, 3, planar=True)
users = [ft.FluidArray(1, 2.0), ft.FluidArray(5, (2.0, 1.0), 0.4), ft.FluidArray(2, 1.5, ports=4)]
for station in (ft.FixedArray(5), ft.FluidArray(3, 2.0, 0.5)):
    problem = ft.Problem(paths, users, station)
    assert (ft.solve(problem).value >= ft.solve(problem, "spread").value).all()
"""
OTHER_SEARCHES = """
import fastorch as ft
from fastorch.kernels.capacity import ensemble, search as capacity
from fastorch.kernels.linear import search as linear

def search(channel, users, station, **wanted):
    # At this SNR every search runs in float32, so that no kernel is compiled in two precisions.
    problem = ft.Problem(channel, users, station, 0, **wanted)
    gain = ft.solve(problem, effort="fast").value - ft.solve(problem, "spread").value
    assert (gain > 0).all(), gain

def forms(kernel):
    # How many forms of the kernel have run, each of which takes seconds to compile.
    return len(kernel._search.signatures)

paths = ft.random_paths(2, 3, 7, planar=True)
members = ft.Ensemble.fading(paths, 3, quantile=0.4)
singles = [ft.FluidArray(1, 2.0), ft.FluidArray(1, (1.0, 0.7)), ft.FixedArray(1)]
several = [ft.FluidArray(1, 2.0), ft.FluidArray(3, (1.0, 0.7), 0.4), ft.FixedArray(2)]
moving = ft.FluidArray(5, 3.0, 0.5)

search(paths, singles, ft.FixedArray(17), objective="zf")
search(members, singles, moving, objective="mmse", downlink=True)
assert forms(linear) == 1
search(paths, several, moving, objective="mmse")
search(members, several, ft.FixedArray(7), objective="mmse")
search(members, several, moving)
# The linear search for several antennas starts from the best layout for capacity.
assert (forms(linear), forms(capacity), forms(ensemble)) == (2, 1, 1)

# Listed places make a table. Neither end's ports fill the 16 lanes evenly.
def listed(antennas, ports):
    places = [0.3 * port + 0.01 * port**2 for port in range(ports)]
    return ft.FluidArray(antennas, places=places, min_spacing=0.5)

singles = [listed(1, 17), listed(1, 5), ft.FixedArray(1)]
several = [listed(3, 17), listed(1, 5), ft.FixedArray(2)]
for channel, station in ((paths, ft.FixedArray(17)), (members, listed(5, 19))):
    search(channel, singles, station, objective="min-rate")
assert forms(linear) == 3
for station in (ft.FixedArray(17), listed(5, 19)):
    search(paths, several, station)
    search(members, several, station)
assert (forms(capacity), forms(ensemble)) == (2, 2)

singles = [ft.FluidArray(1, 2.0), ft.FixedArray(1), ft.FixedArray(1)]
search(members, singles, ft.FluidArray(5, 3.0, 0.2, coupling=ft.Coupling()), objective="mmse")
assert forms(linear) == 4
"""


def run_script(folder, text, **settings):
    (folder / "script.py").write_text(text)
    environment = os.environ | settings | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, folder / "script.py"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_an_unknown_numba_compiles_the_kernels_even_with_its_jit_off(tmp_path):
    check = """
assert not numba.extending.is_jitted(numba.njit(lambda: 0))
arrays = ft.FluidArray(1, 2, ports=9), ft.FixedArray(2)
problem = ft.Problem(ft.rich_scattering(3, 2, *arrays), *arrays, objective="fama", downlink=True)
assert ft.solve(problem).ports.tolist() == ft.solve(problem, "exhaustive").ports.tolist()
"""
    settings = {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    run_script(tmp_path, PLAIN + LANES + check, **settings)


@pytest.mark.slow
def test_the_search_for_capacity_stays_within_its_arrays(tmp_path):
    run_script(tmp_path, LANES + CHECKED, NUMBA_BOUNDSCHECK="1")


@pytest.mark.slow
def test_the_linear_table_and_ensemble_searches_stay_within_their_arrays(tmp_path):
    run_script(tmp_path, OTHER_SEARCHES, NUMBA_BOUNDSCHECK="1")


def test_no_later_numba_is_admitted_than_the_last_known():
    (allowed,) = (
        r.specifier for r in map(Requirement, PROJECT["dependencies"]) if r.name == "numba"
    )
    major, minor = max(compiler._KNOWN)
    assert f"{major}.{minor}" in allowed and f"{major}.{minor + 1}" not in allowed


def test_an_installed_package_caches_outside_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    for folder, inside in (("site-packages", False), ("clone", True)):
        file, names = tmp_path / folder / "tiny.py", {"__name__": "tiny"}
        file.parent.mkdir()
        file.write_text("def nothing(): pass")
        exec(compile(file.read_text(), file, "exec"), names)
        assert SafeCache(names["nothing"]).cache_path.startswith(str(file.parent)) == inside
        assert (file.parent / "__pycache__").exists() == inside


def test_the_clock_stops_for_our_compiling_only(fresh, capsys):  # noqa: F811
    before = runtime._COMPILING.total
    with runtime.announce_compiling():
        assert numba.njit(lambda: 7)() == 7
        assert runtime._COMPILING.total == before and not capsys.readouterr().err
        assert compiles(fresh())
        assert runtime._COMPILING.total > before and "compiling" in capsys.readouterr().err


@pytest.mark.parametrize(("each", "longest"), [(1.0, 1), (2**-5, 8), (0.0, 50)])
def test_spans_are_sized_by_time(monkeypatch, each, longest):
    """On a clock that only the kernel moves."""
    now, spans = [0.0], []

    def kernel(begin, end):
        now[0] += each * (end - begin) * 0.999
        spans.append(range(begin, end))

    monkeypatch.setattr(runtime, "time", types.SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(runtime, "code_for", lambda function, _: function)
    runtime.run_in_spans(kernel, tuple, 400, 1, 1)
    assert [i for span in spans for i in span] == list(range(400))
    assert max(map(len, spans)) == longest


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_once_the_caller_stops_no_thread_begins_another_span(monkeypatch, error):
    working, stopped, spans = threading.Event(), threading.Event(), []

    def kernel(begin, end):
        if threading.current_thread() is caller:
            assert working.wait(60)
            raise error
        spans.append((begin, end))
        working.set()
        assert stopped.wait(60)

    caller = threading.current_thread()
    monkeypatch.setattr(runtime, "code_for", lambda function, _: function)
    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(runtime, "_pool", lambda _: pool)
        with pytest.raises(error):
            runtime.run_in_spans(kernel, tuple, 400, 2, 1)
        stopped.set()
    assert len(spans) == 1


@pytest.mark.parametrize("objective", ["capacity", "mmse"])
def test_no_answer_depends_on_the_spans_and_a_search_tells_of_each(monkeypatch, objective):
    problem = make(150, array=ft.FluidArray(1, 3), station=ft.FluidArray(3, 3, 0.5))
    problem, solutions, heard = problem.replace(objective=objective), [], []
    for seconds in (np.inf, 0):
        monkeypatch.setattr(runtime, "_SPAN_SECONDS", seconds)
        heard.clear()
        with listening(heard.append):
            solutions.append(ft.solve(problem))
    assert same_bits(*solutions) and (solutions[0].bs_positions == solutions[1].bs_positions).all()
    assert max(heard) <= 4 and sum(heard) == pytest.approx(150, rel=0.1)


def test_the_bar_moves_within_a_piece(capsys, monkeypatch):
    monkeypatch.setattr(runtime, "_SPAN_SECONDS", 0)
    bar, at_once = bars._Bar, {"delay": 0, "mininterval": 0}
    monkeypatch.setattr(bars, "_Bar", lambda total, **look: bar(total, **look | at_once))
    ft.solve(make(40, array=ft.FluidArray(3, 4, 0.5)), progress=True)
    assert " 18/40 " in capsys.readouterr().err
