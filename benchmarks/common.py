"""What the benchmarks share. Run each from the repository's root: `python -m benchmarks.NAME`."""

import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import fastorch as ft
from fastorch.errors import CrowdingWarning

CASES = ("single_user", "two_users", "crowded", "one_antenna", "spaced", "low_snr", "rich")
warnings.simplefilter("ignore", CrowdingWarning)  # several sets have no spacing, as in the paper


def load_case(name: str) -> dict[str, Any]:
    with np.load(Path(__file__).parent / "cases" / f"{name}.npz") as file:
        return dict(file)


def case_problem(case: dict[str, Any], batch: int | None = None, seed: int = 0) -> ft.Problem:
    """The set's own 64 channels, or `batch` fresh ones of the same kind."""
    if batch is None:
        paths = ft.Paths(case["gain"], case["aoa"], case["aod"])
    else:
        paths = ft.random_paths(batch, case["gain"].shape[1], case["gain"].shape[2], seed)
    users = ft.FluidArray(case["antennas"], case["size"], case["min_spacing"])
    return ft.Problem(paths, users, ft.FixedArray(case["bs_antennas"]), case["snr_db"])


def munich_problem() -> ft.Problem:
    """The five ray-traced samples, in the setting of `make demo`."""
    paths = ft.load_paths(Path(__file__).parent.parent / "examples" / "munich_28ghz.csv")
    return ft.Problem(paths, ft.FluidArray(4, 10, 0.5), ft.FixedArray(16), 110)


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median time of `work`, after one run to warm up."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def in_fresh_process(code: str, **environment: str) -> tuple[float, float, str]:
    """The wall time of a Python program, its peak memory in MiB, and what it printed."""
    report = "\nprint(next(l.split()[1] for l in open('/proc/self/status') if 'VmHWM' in l))"
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code + report],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    *printed, peak = done.stdout.split("\n")[:-1]
    return time.perf_counter() - began, int(peak) / 1024, "\n".join(printed)


OBJECTIVE_CASES = {
    "downlink_mmse": ("mmse", True),
    "downlink_zf": ("zf", True),
    "uplink_mmse": ("mmse", False),
    "downlink_min_rate": ("min-rate", True),
    "uplink_min_rate": ("min-rate", False),
    "least_power": (None, False),
}


def objective_problem(name: str) -> tuple[ft.Problem, dict[str, Any]]:
    """One of the sets in cases/objectives, and its arrays."""
    case, (objective, downlink) = load_case(f"objectives/{name}"), OBJECTIVE_CASES[name]
    paths = ft.Paths.from_cosines(case["gain"], case["arrival"], case["departure"])
    if objective is None:
        arrays = ft.FluidArray(1, case["size"]), ft.FixedArray(positions=case["bs_positions"])
        return ft.Problem(paths, *arrays, objective=ft.LeastPower(case["rate"])), case
    station = ft.FluidArray(case["bs_antennas"], case["size"], case["min_spacing"])
    wanted = {"objective": objective, "downlink": downlink}
    return ft.Problem(paths, ft.FixedArray(1), station, case["snr_db"], **wanted), case


def peer_problem(name: str) -> tuple[ft.Problem, dict[str, Any]]:
    """One of the downlink sum rates in cases/peers, and its arrays."""
    case = load_case(f"peers/{name}")
    paths = ft.Paths.from_cosines(case["gain"], case["arrival"], case["departure"])
    users = ft.FluidArray(case["antennas"], case["size"], case["min_spacing"])
    station = ft.FluidArray(case["bs_antennas"], case["bs_size"], case["min_spacing"])
    return ft.Problem(paths, users, station, case["snr_db"], objective="mmse", downlink=True), case


REAL_CASES = (
    "ensembles/wideband",
    "ensembles/uncertain",
    "ensembles/fading",
    "coupling/weak",
    "coupling/compact",
)


def real_problem(name: str) -> tuple[ft.Problem, dict[str, Any]]:
    """One of the sets in cases/ensembles or cases/coupling, and its arrays."""
    case = load_case(name)
    arrays = [case[key] for key in ("gain", "aoa", "aod")]
    if "efficiency" in case:
        paths, coupling = ft.Paths(*arrays), ft.Coupling(case["efficiency"])
    else:
        members = zip(*(array.swapaxes(0, 1) for array in arrays), strict=True)
        paths, coupling = ft.Ensemble([ft.Paths(*member) for member in members]), None
    users = ft.FluidArray(case["antennas"], case["size"], case["min_spacing"], coupling=coupling)
    return ft.Problem(paths, users, ft.FixedArray(case["bs_antennas"]), case["snr_db"]), case


TABLE_CASES = ("jakes_users", "clarke_plane", "both_ends", "selection")


def table_problem(name: str) -> tuple[ft.Problem, dict[str, Any]]:
    """One of the sets in cases/ports, and its arrays."""
    case = load_case(f"ports/{name}")
    arrays = [
        ft.FluidArray(count, places=places, min_spacing=case["min_spacing"])
        if count < len(places)
        else ft.FixedArray(count)
        for count, places in (
            (case["fixed_ports"].shape[1], case["places"]),
            (len(case["fixed_bs_ports"]), case["bs_places"]),
        )
    ]
    objective = str(case["objective"])
    wanted = {"objective": objective, "downlink": objective == "zf"}
    channels = ft.PortChannels(case["table"].astype(complex))
    return ft.Problem(channels, *arrays, case["snr_db"], **wanted), case
