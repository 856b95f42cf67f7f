"""Channels by port from arrays and long tables, and in our own files."""

import csv
import gzip
import hashlib
import itertools
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import fastorch as ft
from fastorch.config.channel_file import read_file
from fastorch.io.load import read_source
from fastorch.io.store.channels import fingerprint
from tests.helpers import DATA, MUNICH, RAIL, close

pytestmark = pytest.mark.filterwarnings("error::fastorch.FastorchWarning")

H = np.random.default_rng(0).normal(size=(2, 3, 4, 5, 2)).view(complex)[..., 0]
X, BS_X = np.array([0, 0.3, 0.7, 0.8, 1.5]), np.array([0, 0.5, 1, 2])
MM = 299_792_458 / 28e9 * 1e3
"""A wavelength at 28 GHz."""
KEYS = {name: lambda *i, k=k: i[k] for k, name in enumerate(("sample", "user", "antenna", "port"))}
PARTS = {"gain_re": lambda *i: H[i].real, "gain_im": lambda *i: H[i].imag}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows_of(columns, shape=H.shape):
    return [list(columns), *([f(*i) for f in columns.values()] for i in np.ndindex(shape))]


def table(rows, **options):
    with open("t.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    return ft.load_channels("t.csv", **options)


def arrays(suffix=".npz", options=None, **content):
    savemat("a.mat", content) if suffix == ".mat" else np.savez("a.npz", **content)
    return ft.load_channels(f"a{suffix}", **options or {})


def same(channels, values, places=None, bs_places=None):
    assert channels.shape == values.shape
    close(channels.values, values)
    for read, expected in ((channels.places, places), (channels.bs_places, bs_places)):
        assert (read is None) == (expected is None)
        if read is not None:
            close(read, expected)


@pytest.mark.parametrize(
    "gain",
    [
        PARTS,
        {"Real": PARTS["gain_re"], "Imag": PARTS["gain_im"]},
        {"H": lambda *i: str(H[i]).strip("()").replace("j", "i")},
        {"S21 (dB)": lambda *i: 20 * np.log10(abs(H[i])), "phase_rad": lambda *i: np.angle(H[i])},
        {"magnitude": lambda *i: abs(H[i]), "Phase [deg]": lambda *i: np.angle(H[i], deg=True)},
    ],
    ids=lambda gain: next(iter(gain)),
)
def test_a_table_gives_its_gains_in_any_form_and_its_rows_in_any_order(gain):
    header, *rows = rows_of(KEYS | gain | {"x": lambda *i: X[i[3]], "bs_x": lambda *i: BS_X[i[2]]})
    rows = [rows[i] for i in np.random.default_rng(1).permutation(len(rows))]
    same(table([header, *rows]), H, X, BS_X)


def test_ports_keep_their_numbers_and_otherwise_go_by_position():
    back = {"x": lambda *i: -X[i[3]]}
    same(table(rows_of(KEYS | PARTS | back | {"port": lambda *i: i[3] + 1})), H, -X)
    same(table(rows_of(KEYS | PARTS | {"port": lambda *i: f"p{i[3] + 8}"})), H)
    unnumbered = {name: KEYS[name] for name in ("sample", "user", "antenna")}
    same(table(rows_of(unnumbered | PARTS | back)), H[..., ::-1].copy(), -X[::-1])
    plane = np.array([[1, 0], [0, 1], [0, 0], [1, 1], [2, 0.5]])
    both = {"x": lambda *i: plane[i[3], 0], "y": lambda *i: plane[i[3], 1]}
    order = [2, 1, 0, 3, 4]
    same(table(rows_of(PARTS | both, (1, 1, 1, 5))), H[0, :1, :1][..., order], plane[order])


def test_a_table_comes_in_every_container():
    import openpyxl
    import pyarrow.csv
    import pyarrow.parquet

    rows = rows_of(KEYS | PARTS | {"x_mm": lambda *i: X[i[3]] * MM, "f_hz": lambda *i: 28 * 10**9})
    same(table(rows), H, X)
    pyarrow.parquet.write_table(pyarrow.csv.read_csv("t.csv"), "t.parquet")
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.create_sheet("notes", 0).append(["measured on Monday"])
    book.save("t.xlsx")
    text = Path("t.csv").read_text().replace(",", ";").replace(".", ",")
    text = text.replace("28000000000", "28.000.000.000")
    Path("t.txt.gz").write_bytes(gzip.compress(f"```\nRail 1\n{text}```".encode("utf-16")))
    for name in ("t.parquet", "t.xlsx", "t.txt.gz"):
        same(ft.load_channels(name), H, X)


def test_a_frequency_picks_a_point_of_a_sweep_and_sets_the_wavelength():
    sweep = {"x_m": lambda *i: X[i[3]] * MM / 1e3, "frequency_ghz": lambda *i: 14 * (i[0] + 1)}
    rows = rows_of({name: KEYS[name] for name in ("user", "antenna")} | PARTS | sweep)
    same(table(rows, frequency=14e9), H[0], X / 2)
    same(table(rows, frequency=28e9), H[1], X)
    for asked, message in ((None, "choose one with frequency"), (15e9, "the nearest is 14000")):
        with pytest.raises(ValueError, match=f"from 14000000000 to 28000000000 Hz; {message}"):
            table(rows, frequency=asked)
    content = {"H": np.moveaxis(H, 0, -1), "x_mm": X * MM, "freq": [14e9, 28e9]}
    same(arrays(".mat", {"frequency": 28e9}, **content), H[1], X)
    same(arrays(options={"frequency": 28e9, "length_unit": "cm"}, H=H, x=X * MM / 10), H, X)


def changed(row, column, value):
    rows = rows_of(KEYS | {"x": lambda *i: X[i[3]]} | PARTS)
    rows[row][column] = value
    return rows


CLEAN = changed(0, 0, "sample")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (CLEAN[:8] + CLEAN[9:], "sample 0, user 0, antenna 1, port 2 is missing; it has 119"),
        (CLEAN + CLEAN[3:4], "row 122: .* antenna 0, port 2 is doubled, as row 4 has it"),
        (changed(7, 4, 0.31), "row 8: port 1 has two positions, 0.31 here and 0.3 in row 3"),
        (changed(7, 5, "NaN"), "row 8: gain_re is 'NaN'"),
        (changed(0, 4, "x (mm)"), "x_mm is in mm, .* give frequency"),
        (changed(0, 4, "y"), "it has y but no x"),
        (changed(0, 4, "frequency"), "frequency reaches only 1.5 Hz"),
        (changed(0, 6, "phase_deg"), "but it has gain_re, phase_deg"),
        (changed(0, 6, "real"), "gain_re appears twice, as gain_re and real"),
        (rows_of(KEYS | PARTS | {"x": lambda *i: i[3] // 2}), "2 ports have the same position"),
        ([row[5:] for row in CLEAN], "it needs port or x"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(rows, message):
    with pytest.raises(ValueError, match=message):
        table(rows)


def test_a_table_names_what_it_leaves_out():
    with (
        pytest.warns(ft.FastorchWarning, match="ignoring the columns run"),
        pytest.raises(ValueError, match="row 62: .* doubled, .* the columns sample, user"),
    ):
        table(changed(0, 0, "run"))
    with pytest.raises(ValueError, match="unnamed index is the sample, give index"):
        table(changed(0, 0, ""))
    same(table(changed(0, 0, ""), index="sample"), H, X)
    with pytest.warns(ft.FastorchWarning, match="port 3 is missing"):
        same(table([row for row in CLEAN if row[3] != 3]), H[..., [0, 1, 2, 4]], X[[0, 1, 2, 4]])


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_arrays_in_the_usual_orders_and_in_any_other(suffix):
    same(arrays(suffix, H=H, x=X, bs_x=BS_X[:, None], K=3, note="rail"), H, X, BS_X)
    same(arrays(suffix, H_real=H[0].real, H_imag=H[0].imag, x=X, y=-X), H[0], np.c_[X, -X])
    same(arrays(suffix, H=H[0, 0, 0], x=X), H[0, :1, :1], X)
    same(arrays(suffix, H=H[0, 0].T, x=X, bs_x=BS_X), H[0, :1], X, BS_X)
    same(arrays(suffix, {"axis_order": "nb"}, H=H[:, 0, 0].T), H[:, :1, :1])
    same(arrays(suffix, {"axis_order": "nmub", "variable": "G"}, G=H.T, x=X), H, X)


def test_counts_show_the_axes_that_matlab_dropped():
    same(arrays(".mat", run={"H": H[..., 0], "bs_x": BS_X}), H[..., :1], None, BS_X)
    same(arrays(".mat", H=H[0, ..., 0], x=0.0, bs_x=BS_X), H[0, ..., :1], [0], BS_X)
    same(arrays(".mat", {"axis_order": "bumn"}, H=H[..., 0, 0]), H[..., :1, :1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            {"H": H[0, 0], "x": X},
            r"unclear: H has shape \[4, 5\]; x has 5 entries. Give axis_order",
        ),
        ({"H": H.T, "x": X}, "x has 5 entries, but H has 2 ports.* give axis_order"),
        ({"H": H, "bs_x": np.arange(7)}, "bs_x has 7 entries, but H has 4 base station antennas"),
        ({"H": H, "x": X, "y": X[:2]}, "x has 5 entries and y 2"),
        ({"H": H, "x": X, "x_mm": X}, "keep only one of x or x_mm"),
        ({"H": H, "x_mm": X, "y": X}, "only one of x_mm and y has a unit"),
        ({"H": H, "x": np.c_[X, X]}, "x must be a vector"),
        ({"H": np.where(H[1, 2, 0, 3] == H, np.nan, H)}, r"H holds NaN at index \[1, 2, 0, 3\]"),
        ({"G": H}, "the H of channels by port, which variable .* it holds G"),
    ],
)
def test_bad_arrays_are_refused_with_the_cause(content, message):
    with pytest.raises(ValueError, match=message):
        arrays(**content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"H": H, "x": X / 100}, 'looks like metres; give length_unit="m"'),
        ({"H": np.tile(H, 2), "x": 2 * np.arange(10)}, "looks like millimetres"),
        ({"H": H, "x": X, "options": {"frequency": 1e9}}, "frequency .* has no effect"),
        ({"H": H, "noise": X}, "ignoring the arrays noise"),
        ({"H": H, "num_ports": 4}, "num_ports is 4, but H is read with 5 ports"),
        ({"H": abs(H)}, "the gains are real"),
    ],
)
def test_doubtful_arrays_get_a_warning(content, message):
    with pytest.warns(ft.FastorchWarning, match=message):
        close(arrays(**content).values, content["H"])


def test_each_function_names_the_other_for_its_kind():
    with pytest.raises(ValueError, match="a table of channels by port; read it with load_channels"):
        ft.load_paths(RAIL)
    with pytest.raises(ValueError, match=r"\(a path table\); read it with load_paths"):
        ft.load_channels(MUNICH)
    with pytest.raises(ValueError, match="use save_channels"):
        ft.save_paths(ft.PortChannels(H), "a.npz")
    with pytest.raises(ValueError, match="use save_paths"):
        ft.save_channels(ft.random_paths(1), "a.npz")


def test_paths_beside_ports_are_still_paths():
    np.savez("both.npz", gain=[[1j, 2]], aoa=[[1, 2]], aod=[[2, 3]], H=H, x=X)
    close(ft.load_paths("both.npz").gain, [[1j, 2]])
    Path("both.csv").write_text("user,port,x,gain_re,gain_im,aoa_deg,aod_deg\n0,0,0,0,1,50,60")
    with pytest.warns(ft.FastorchWarning, match="ignoring the columns port, x"):
        close(ft.load_paths("both.csv").gain, [[1j]])


@given(
    shape=st.lists(st.integers(1, 3), min_size=3, max_size=4),
    axes=st.tuples(*[st.sampled_from([None, (), (2,)])] * 2),
    scale=st.sampled_from([1e-9, 1e-2, 1, 1e3]),
    single=st.booleans(),
    seed=st.integers(0, 2**31),
)
def test_a_round_trip_is_exact(tmp_path_factory, shape, axes, scale, single, seed):
    draw = np.random.default_rng(seed).normal
    values = scale * (draw(size=shape) + 1j * draw(size=shape))
    places, bs_places = (
        None if own is None else min(scale, 9) * draw(size=(count, *own))
        for own, count in zip(axes, shape[::-1], strict=False)
    )
    values = values.astype(np.complex64 if single else complex)
    saved, folder = (
        ft.PortChannels(values, places=places, bs_places=bs_places),
        tmp_path_factory.mktemp("trip"),
    )
    for suffix in ("npz", "mat", "csv"):
        ft.save_channels(saved, folder / f"c.{suffix}")
        read = ft.load_channels(folder / f"c.{suffix}")
        assert suffix == "csv" or read.values.dtype == saved.values.dtype
        for own, expected in zip(
            (read.values, read.places, read.bs_places), (values, places, bs_places), strict=True
        ):
            assert own is None if expected is None else own.tolist() == expected.tolist()


@pytest.mark.parametrize("suffix", ["npz", "mat", "csv"])
def test_version_1_opens_with_its_labels(suffix):
    read = read_source(DATA / "channels_v1" / f"channels.{suffix}", {})
    values = np.arange(12).reshape(1, 2, 2, 3) * (0.5 - 0.25j) + 1
    same(read.paths, values, [[0, 0], [1.5, 0], [0.25, 0.75]], [0.5, 0])
    assert (read.samples, read.users) == (["noon"], ["=a", "b"])
    assert (read.ports, read.bs_ports) == (["1", "2", "3"], ["left", "right"])


def test_a_stored_file_is_checked_for_its_version_and_frequency():
    file = DATA / "channels_v1" / "channels.npz"
    with pytest.raises(ValueError, match="is 2000000000, but it is for 28000000000 Hz"):
        ft.load_channels(file, 2e9)
    content = dict(np.load(file))
    content["header"] = str(content["header"]).replace('"version": 1', '"version": 2')
    with pytest.raises(ValueError, match="upgrade fastorch"):
        arrays(**content)


def test_a_configuration_names_such_a_file_or_holds_the_channels():
    np.savez("a.npz", H=H[0].T, x=X)
    same(read_file({"path": "a.npz", "axis_order": "nmu"}, Path()), H[:1], X)
    same(read_file(ft.PortChannels(H[0]), Path()), H[:1])


def test_fingerprints_tell_values_and_places_apart_and_keep_those_of_paths():
    square = H[..., :4]
    ends = [{}, {"places": BS_X}, {"places": 2 * BS_X}, {"bs_places": BS_X}]
    kinds = [ft.PortChannels(v, **own) for v, own in itertools.product((square, -square), ends)]
    assert len(set(map(fingerprint, kinds))) == 8
    assert fingerprint(kinds[1]) == fingerprint(ft.PortChannels(square.copy(), places=list(BS_X)))
    content = str(torch.Size([1, 1])).encode() + np.array([0.0, 1, 2, 3]).tobytes()
    assert fingerprint(ft.Paths([[1j]], [[2.0]], [[3.0]])) == hashlib.sha256(content).hexdigest()
