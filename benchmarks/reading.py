"""What reading a file ten times the size costs, in time and in memory, for each format."""

import gzip
import json
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from openpyxl import Workbook
from pyarrow import csv, parquet
from scipy.io import savemat

import fastorch as ft
from benchmarks.common import header, row, seconds
from tests.writers import cell, save_octave, save_v73

USERS, PATHS = 4, 10
SAMPLES = 100


def _text(values: np.ndarray, mark: str = " ") -> str:
    return mark.join(map(str, values))


def write_own(folder: Path, samples: int) -> None:
    paths = ft.random_paths(samples, USERS, PATHS)
    arrays = {name: getattr(paths, name).numpy() for name in ("gain", "aoa", "aod")}
    ft.save_paths(paths, folder / "table.csv")
    (folder / "table.csv.gz").write_bytes(gzip.compress((folder / "table.csv").read_bytes()))
    table = csv.read_csv(folder / "table.csv")
    parquet.write_table(table, folder / "table.parquet")
    book = Workbook(write_only=True)
    sheet = book.create_sheet()
    for values in [table.column_names, *zip(*table.to_pydict().values(), strict=True)]:
        sheet.append(values)
    book.save(folder / "table.xlsx")
    np.savez(folder / "arrays.npz", **arrays)
    savemat(folder / "cells.mat", {n: cell(a) for n, a in arrays.items()}, do_compression=True)
    save_v73(folder / "v7.3.mat", arrays)
    save_octave(folder / "octave.mat", arrays)


def write_traced(folder: Path, links: int) -> None:
    """Each link is delay, dB, phase and four angles."""
    low, high = [1e-8, -120, 0, *[10] * 4], [1e-6, -80, 6, *[80] * 4]
    rays = np.random.default_rng(0).uniform(low, high, (links, PATHS, 7))
    by_quantity = rays.transpose(2, 0, 1)
    names = ("delay", "power", "phase", "aod_el", "aod_az", "aoa_el", "aoa_az")
    np.savez(folder / "deepmimo4.npz", **dict(zip(names, by_quantity, strict=True)))
    names = ("tau", "a", "unused", "theta_t", "phi_t", "theta_r", "phi_r")
    np.savez(folder / "sionna.npz", **dict(zip(names, by_quantity, strict=True)))
    channels = cell({"p": link.T[[2, 0, 1, 6, 5, 4, 3, 0]]} for link in rays)
    savemat(folder / "deepmimo3.mat", {"channels": channels})
    savemat(folder / "params.mat", {"transmit_power": 0})
    lines = [str(links)]
    for number, link in enumerate(rays[..., [1, 2, 0, 3, 4, 5, 6]]):
        lines += [
            f"{number} {PATHS}\n0 0 0",
            *(f"1 0 {_text(p)}\nTx-Rx\n0 0 0\n1 1 1" for p in link),
        ]
    (folder / "insite.p2m").write_text("\n".join(lines))
    steps = ["\n".join([str(PATHS), *(_text(own, ",") for own in link.T)]) for link in rays]
    (folder / "Tx1Rx0.txt").write_text("\n".join(steps))
    names = ("Delay", "Gain", "Phase", "AODEL", "AODAZ", "AOAEL", "AOAAZ")
    record = {"TX": 1, "RX": 0} | dict(zip(names, by_quantity.tolist(), strict=True))
    (folder / "qdOutput.json").write_text(json.dumps(record))
    runs = np.repeat(np.arange(links), PATHS)
    np.savetxt(folder / "DirPDPInfo.txt", np.c_[runs, runs, rays.reshape(-1, 7) * [1e9, *[1] * 6]])


TRACED = {"users": [1], "carrier": "included"}
FILES = {
    **dict.fromkeys(("table.csv", "table.csv.gz", "table.xlsx", "table.parquet"), {}),
    **dict.fromkeys(("arrays.npz", "cells.mat", "v7.3.mat", "octave.mat"), {}),
    **dict.fromkeys(("deepmimo3.mat", "deepmimo4.npz", "insite.p2m"), TRACED),
    **dict.fromkeys(("Tx1Rx0.txt", "qdOutput.json"), TRACED),
    "sionna.npz": TRACED | {"angle_unit": "deg"},
    "DirPDPInfo.txt": TRACED | {"traced_power_dbm": 0},
}


def cost(file: Path) -> tuple[float, int]:
    """Seconds, and the peak of bytes that Python and NumPy hold."""
    time = seconds(lambda: ft.load_paths(file, **FILES[file.name]), 3)
    tracemalloc.start()
    ft.load_paths(file, **FILES[file.name])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return time, peak


def main() -> None:
    with tempfile.TemporaryDirectory() as usual, tempfile.TemporaryDirectory() as large:
        for folder, samples in ((usual, SAMPLES), (large, 10 * SAMPLES)):
            write_own(Path(folder), samples)
            write_traced(Path(folder), samples * USERS)
        header("File", f"ms for {SAMPLES * USERS * PATHS:,} paths", "Time, ×10", "Memory, ×10")
        for name in FILES:
            (time, peak), (long, high) = (cost(Path(own, name)) for own in (usual, large))
            row(name, f"{1e3 * time:.1f}", f"{long / time:.1f}", f"{high / peak:.1f}")


if __name__ == "__main__":
    main()
