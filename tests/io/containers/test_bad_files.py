"""A cut, damaged, foreign or oversized file is refused with its cause, and never with a crash."""

import gzip
import io
import random
import re
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from numpy.lib import format as npy
from scipy.io import savemat

import fastorch as ft
from fastorch import limits
from fastorch.cli import main
from tests import writers
from tests.io.containers.test_user_files import AOA, ARRAYS, GAIN, SAVERS, TABLES
from tests.io.formats.tracer_writers import winprop

pytestmark = pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")
NESTED = {"run": {name: writers.cell(array[0]) for name, array in ARRAYS.items()}, "K": 3}
SIGMA = {"Sigma": GAIN[0, :, :3]} | dict.fromkeys(
    ("theta_t", "phi_t", "theta_r", "phi_r"), AOA[0, :, 0]
)


def _saved(name, save, *arguments):
    return lambda folder: (save(folder / name, *arguments), folder / name)[1]


WHOLE = {
    "insite": writers.insite,
    "deepmimo 3": lambda folder: writers.deepmimo3(folder) / "BS1_UE_0-3.mat",
    "sionna": writers.sionna,
    "nist": writers.nist,
    "nist text": lambda folder: writers.nist(folder, "text") / "Tx1Rx0.txt",
    "nyusim": writers.nyusim,
    "winprop": winprop,
    "sigma": _saved("s.mat", savemat, SIGMA),
    "ours": _saved("p.mat", lambda file: ft.save_paths(ft.random_paths(), file)),
    **{name: _saved("a.mat", save, NESTED) for name, save in SAVERS.items()},
    **{
        n: _saved(n, TABLES[n])
        for n in ("t.xlsx", "t.parquet", "t.csv.gz", "pandas.csv", "savetxt.txt")
    },
}
BESIDE = {
    "params.json": (writers.deepmimo4, "params.json"),
    "params.mat": (writers.deepmimo3, "params.mat"),
    "paraCfgCurrent.txt": (writers.nist, "Input/paraCfgCurrent.txt"),
}
WORDS = b'-1|0|1e999|nan|99999999999|[]|{}|null|"x"|\n|,|#||1e308|('.split(b"|")


def mutated(data, draw):
    at, kind = draw.randrange(len(data)), draw.randrange(5)
    span = draw.choice([1, 8, 100])
    if kind == 0:
        return data[:at] + data[at + span :]
    if kind == 1:
        return data[: at + span] + data[at:]
    if kind == 2:
        word = draw.choice(list(re.finditer(rb"[\w.+-]+", data)))
        return data[: word.start()] + draw.choice(WORDS) + data[word.end() :]
    return (
        data[:at] + bytes([draw.choice([0, 1, 14, 127, 255, draw.randrange(256)])]) + data[at + 1 :]
    )


def read_mutations(source, file, seeds):
    """How many were refused. The others must give finite paths."""
    whole, refused = file.read_bytes(), 0
    for seed in seeds:
        file.write_bytes(mutated(whole, random.Random(seed)))
        try:
            paths = ft.load_paths(source)
        except ValueError as error:
            assert str(error).startswith(str(source)), seed
            refused += 1
        else:
            assert paths.gain.isfinite().all() and paths.arrival.isfinite().all(), seed
    return refused


@pytest.mark.parametrize("name", [*WHOLE, *BESIDE])
def test_a_mutated_file_is_read_or_refused(tmp_path, name):
    source = (WHOLE[name] if name in WHOLE else BESIDE[name][0])(tmp_path)
    ft.load_paths(source)
    assert read_mutations(
        source, source if name in WHOLE else tmp_path / BESIDE[name][1], range(60)
    )


def test_a_damaged_hdf5_type_is_never_converted(tmp_path):
    """A false exponent bias widens one field of a complex number over the other."""
    writers.save_v73(tmp_path / "a.mat", ARRAYS)
    data = (tmp_path / "a.mat").read_bytes()
    at = data.index(struct.pack("<I", 1023), data.index(b"real\0"))
    (tmp_path / "a.mat").write_bytes(data[:at] + struct.pack("<I", 4095) + data[at + 4 :])
    with pytest.raises(ValueError, match="gain must hold numbers"):
        ft.load_paths(tmp_path / "a.mat")


def distorted(value, draw):
    value = np.asarray(value)
    changes = [
        lambda: value.T,
        lambda: value[..., None],
        lambda: value[None],
        lambda: value.ravel()[: draw.randrange(3)],
        lambda: value[..., :0] if value.ndim else value,
        lambda: value.ravel()[0] if value.size else 0,
        lambda: value * draw.choice([0, -1, 1j, 1e300, np.nan, np.inf]),
        lambda: np.nan_to_num(value.real).astype(draw.choice([bool, np.uint8, np.int64, "f2"])),
        lambda: writers.cell([value, value[..., None], "text"][: draw.randrange(4)]),
        lambda: {"inner": value},
        lambda: "text",
    ]
    with np.errstate(all="ignore"):
        return draw.choice(changes)()


VARIABLES = {
    "arrays": ARRAYS | {"K": 3, "L": 5},
    "decibels": ARRAYS | {"gain": -abs(GAIN), "phase": AOA},
    "sigma": SIGMA,
    "sionna": writers.sionna_arrays("0.19") | {"mask": writers.LIVE[None, None]},
    "deepmimo": writers.deepmimo_arrays(),
    "rays": dict.fromkeys(("aoa", "zoa", "aod", "zod"), AOA)
    | {"gain": GAIN, "mask": AOA > 1, "fc": 2e9},
    "matlab": {"PathLoss": 80 + AOA[0], "PhaseShift": AOA[0]}
    | dict.fromkeys(("AngleOfArrival", "AngleOfDeparture"), 20 * AOA),
    "raymobtime": {"allEpisodeData": np.ones((2, 2, 3, 8))},
    "nyusim": {"DirPDPInfo": np.ones((3, 11))},
}


def read_distortions(file, variables, seeds):
    """How many were refused. One variable is changed, or all of them alike."""
    refused = 0
    for seed in seeds:
        names = (
            list(variables) if seed % 3 == 0 else [random.Random(-seed - 0.5).choice([*variables])]
        )
        savemat(file, variables | {n: distorted(variables[n], random.Random(seed)) for n in names})
        try:
            assert ft.load_paths(file).gain.isfinite().all(), seed
        except ValueError as error:
            assert str(error).startswith(str(file)), seed
            refused += 1
    return refused


@pytest.mark.parametrize("name", VARIABLES)
def test_variables_of_any_shape_or_type_are_read_or_refused(tmp_path, name):
    assert 0 < read_distortions(tmp_path / "a.mat", VARIABLES[name], range(90)) < 90


@pytest.mark.parametrize("name", WHOLE)
def test_a_cut_or_empty_file_exits_2(tmp_path, capsys, name):
    file = WHOLE[name](tmp_path)
    whole = file.read_bytes()
    cut = len(whole) * 3 // 5
    if whole.isascii():  # a table cut at the end of a row looks whole
        cut = whole.rindex(b"\n", 0, cut) + 20
    for length, cause in ((0, "empty"), (cut, "complete|cells under|line|row")):
        file.write_bytes(whole[:length])
        assert main(["inspect", str(file)]) == 2
        assert re.search(f"{file.name}.*({cause})", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("photo.csv", b"\x89PNG\r\n\x1a\n", "not text"),
        ("notes.txt", b"Dear all,\nthe meeting has moved.", "no header row"),
        ("package.json", b'{"name": "x"}', "not a whole NIST Q-D link"),
        ("cut.json", b'{"gain": [1, ', "not valid JSON"),
        ("ascii.mat", b"1 2 3\n4 5 6\n", "no MATLAB heading"),
        ("old.xls", b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
        ("scenario.zip", b"PK\3\4", "unpack it"),
        ("a.power.t001_01.r002.p2m", b"1 0 0 0 0 -90 10", "InSite's power output"),
    ],
)
def test_a_foreign_file_is_named_as_such(tmp_path, name, data, cause):
    with pytest.raises(ValueError, match="not a scenario"):
        ft.load_paths(tmp_path)
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ValueError, match=cause):
        ft.load_paths(tmp_path / name)


def _declared_npz(file):
    header = io.BytesIO()
    npy.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (2**30,)})
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("gain.npy", header.getvalue())


def _declared_mat(file, compressed=False):
    savemat(file, {"run": {"gain": np.empty((1, 7), object)[:, :0]}})
    data = file.read_bytes()
    body = data[128:].replace(
        struct.pack("<4I", 5, 8, 1, 0), struct.pack("<4I", 5, 8, 2**15, 2**15)
    )
    packed = zlib.compress(body)
    file.write_bytes(
        data[:128] + (struct.pack("<2I", 15, len(packed)) + packed if compressed else body)
    )


def _declared_hdf5(file):
    with h5py.File(file, "w") as root:
        root.create_dataset("gain", (2**15, 2**15), complex, chunks=(64, 64))


def _looping_hdf5(file):
    with h5py.File(file, "w") as root:
        root["again"] = root


def _packed_sheet(file):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(2**24))


def _packed_parquet(file):
    from pyarrow import parquet, table

    parquet.write_table(table({"user": np.zeros(2**20, np.int8)}), file)


TOO_LARGE = {
    "a.npz": _declared_npz,
    "a.mat": _declared_mat,
    "packed.mat": lambda file: _declared_mat(file, True),
    "a.h5": _declared_hdf5,
    "loop.h5": _looping_hdf5,
    "a.txt": lambda f: f.write_text("# name: a\n# type: cell\n# rows: 99999\n# columns: 99999\n"),
    "a.csv.gz": lambda file: file.write_bytes(gzip.compress(bytes(2**24), 1)),
    "a.xlsx": _packed_sheet,
    "a.parquet": _packed_parquet,
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_what_is_past_the_limits_is_refused_before_it_is_held(tmp_path, monkeypatch, name):
    TOO_LARGE[name](tmp_path / name)
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 2**22)
    load = ft.load_paths
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="past the limit"):
            load(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()
