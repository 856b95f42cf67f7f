import gc
import os
import signal

# The suite runs on two workers; more threads than that only contend.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

# Torch and Numba hold millions of objects, and each full collection of garbage visits them all.
gc.set_threshold(50_000, 20, 20)
settings.register_profile("quick", deadline=None, derandomize=True, database=None, max_examples=20)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def ctrl_c():
    """Python's usual handler, which a background job lacks."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """A command's exit status, output and errors, in a folder of its own."""
    from fastorch.cli import main

    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """Two workers each compile half of the kernels into the cache, and not both all of them."""
    import fastorch as ft

    worker = os.environ.get("PYTEST_XDIST_WORKER")
    for snr_db in (10, 100) if worker in ("gw0", "gw1") else ():  # in float32, then in float64
        paths, arrays = ft.random_paths(1), (ft.FluidArray(1, 2), ft.FixedArray(16))
        listed = ft.FluidArray(1, places=range(9)), arrays[1]
        if worker == "gw0":
            ft.solve(ft.Problem(paths, *arrays, snr_db, objective="mmse"))
            for objective in ("mmse", "capacity"):
                ft.solve(ft.Problem(paths, *listed, snr_db, objective=objective))
        else:
            for known in (paths, ft.Ensemble.fading(paths, 2)):
                ft.solve(ft.Problem(known, *arrays, snr_db))
