"""The compiled code's cache, Ctrl-C and forks while compiling, and the lighter compiler."""

import errno
import gc
import importlib.util
import multiprocessing
import os
import signal
import sys
import threading

import numba
import numpy as np
import pytest
from filelock import FileLock
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock

from fastorch.kernels.compiler import cache
from fastorch.kernels.local_ascent import AscentSettings
from fastorch.kernels.runtime import entry, routine

SOURCE = """
from fastorch.kernels.runtime import entry

@entry
def double(values):
    values[0] *= 2
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes a tiny kernel anew, as a new process would, with its cache under `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "reload_config", lambda: None)
    (tmp_path / "tiny.py").write_text(SOURCE)

    def make():
        spec = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "tiny", module)
        spec.loader.exec_module(module)
        return module.double

    return make


def compiles(kernel, dtype=float):
    """Whether a call had to compile. Its answer is checked."""
    values, before = np.array([21], dtype), kernel.stats.cache_misses.total()
    kernel(values)
    assert values[0] == 42
    return kernel.stats.cache_misses.total() > before


DAMAGE = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "one bit": lambda data: data[:200] + bytes([data[200] ^ 1]) + data[201:],
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_file_is_compiled_again_and_mended(fresh, tmp_path, suffix):
    assert compiles(fresh())
    (file,) = tmp_path.rglob(f"*.{suffix}")
    for damage in DAMAGE.values():
        file.write_bytes(damage(file.read_bytes()))
        assert compiles(fresh())
        assert not compiles(fresh())


def test_code_for_other_types_is_never_taken_from_the_cache(fresh, tmp_path):
    assert compiles(fresh(), float) and compiles(fresh(), int)
    first, second = tmp_path.rglob("*.nbc")
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    assert compiles(fresh(), float) and compiles(fresh(), int)


def test_a_cache_that_cannot_be_written_costs_only_a_warning(fresh, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="No space left"):
        patch.setattr(os, "replace", full)
        assert compiles(fresh())
    assert not list(tmp_path.rglob("*.nb*"))
    assert compiles(fresh()) and not compiles(fresh())


def test_no_one_else_saves_between_reading_the_index_and_writing_the_code(fresh, monkeypatch):
    kernel, steps, write = fresh(), [], cache._ChecksummedFiles._write

    def locked_write(self, path, value):
        with pytest.raises(TimeoutError):
            FileLock(os.path.join(kernel.stats.cache_path, "save.lock"), 0).acquire()
        steps.append(path[-3:])
        write(self, path, value)

    monkeypatch.setattr(cache._ChecksummedFiles, "_write", locked_write)
    assert compiles(kernel) and steps == ["nbi", "nbc"]


def test_a_lock_that_is_never_given_up_does_not_stop_a_save(fresh, monkeypatch):
    kernel = fresh()
    monkeypatch.setattr(cache, "_LOCK_TIMEOUT", 0)
    with FileLock(os.path.join(kernel.stats.cache_path, "save.lock")):
        saver = threading.Thread(target=compiles, args=[kernel])
        saver.start()
        saver.join()
    assert not compiles(fresh())


def test_ctrl_c_inside_llvm_is_not_lost(fresh, monkeypatch):
    def store(library, code):
        """LLVM hands over the machine code in a callback, which cannot raise."""
        if code:
            signal.raise_signal(signal.SIGINT)
        library.stored = code

    kernel, hook = fresh(), property(lambda library: library.stored, store)
    compiles(kernel, int)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(JITCodeLibrary, "_compiled_object", hook, raising=False)
        compiles(kernel)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler and gc.isenabled()
    assert compiles(kernel)


def test_ctrl_c_stops_the_compiler_at_its_next_pass(fresh):
    class Interrupter(event.RecordingListener):
        def on_end(self, passed):
            super().on_end(passed)
            if len(self.buffer) == 2:
                signal.raise_signal(signal.SIGINT)

    kernel = fresh()
    with event.install_listener("numba:run_pass", Interrupter()), pytest.raises(KeyboardInterrupt):
        compiles(kernel)
    assert compiles(kernel)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_while_another_thread_compiles_can_compile(fresh):
    kernel, holding, forked = fresh(), threading.Event(), threading.Event()

    def compiling():
        with global_compiler_lock:
            holding.set()
            forked.wait(0.2)

    threading.Thread(target=compiling).start()
    holding.wait()
    child = multiprocessing.get_context("fork").Process(target=compiles, args=[kernel])
    child.start()
    forked.set()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


@routine
def _tail(values, start):
    return values[start:]


@routine
def _spare(freedom):
    return freedom, np.ones(len(freedom.free))


def _awkward(freedom, out, start, stop):
    """Empty, backward and stored ranges, loop variables that outlive them, views and new arrays."""
    last, steps = -7, range(start, stop)
    for i in range(start, stop):
        if i == 3:
            continue
        for j in range(i):
            out[0] += j
            if j > 4:
                break
        last = i
    for i in range(stop, start, -2):
        out[1] += i
    for place, i in enumerate(steps):
        out[2] += place * i
    for _ in range(2):
        passed, ones = _spare(freedom)
        for value in _tail(passed.upper, 1):
            out[3] += value + ones[0]
    out[4] = last + len(steps)


def test_compiled_loops_and_references_behave_as_python_does(fresh):
    kernel, whole = entry(_awkward), np.arange(3)
    freedom = AscentSettings(whole, whole, np.array([1.0, 2, 4]), whole[None], np.ones(1), 0.0, 1)
    kernel(freedom, np.zeros(5), 0, 0)
    references = sys.getrefcount(freedom.upper)
    for ends in [(0, 0), (5, 2), (-3, 9), (3, 4)]:
        found, expected = np.zeros(5), np.zeros(5)
        kernel(freedom, found, *ends)
        _awkward(freedom, expected, *ends)
        assert found.tolist() == expected.tolist()
    afterwards = sys.getrefcount(freedom.upper)
    assert afterwards == references
