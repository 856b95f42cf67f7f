"""Arrays and tables as MATLAB, Octave, NumPy, pandas and Excel write them."""

import gzip
import sys

import numpy as np
import pytest
import torch
from openpyxl import Workbook
from pyarrow import parquet, table
from scipy.io import savemat

import fastorch as ft
from fastorch.io.store.channels import fingerprint
from tests.helpers import DATA, close
from tests.writers import cell, channel_of, save_octave, save_v73

pytestmark = pytest.mark.filterwarnings("error::fastorch.FastorchWarning")
RANDOM = np.random.default_rng(5)
GAIN = (RANDOM.normal(size=(2, 3, 5)) + 1j * RANDOM.normal(size=(2, 3, 5))) / 4
AOA, AOD = RANDOM.uniform(0, np.pi, (2, 2, 3, 5))
DELAY = RANDOM.uniform(1e-8, 1e-6, (2, 3, 5))
ARRAYS = {"gain": GAIN, "aoa": AOA, "aod": AOD, "delay": DELAY}
DB, PHASE = 20 * np.log10(abs(GAIN)), np.angle(GAIN)
SAVERS = {
    "v6": savemat,
    "v7": lambda file, variables: savemat(file, variables, do_compression=True),
    "v7.3": save_v73,
    "octave": save_octave,
}


def assert_paths(paths, pick=lambda array: array):
    for name, expected in ARRAYS.items():
        assert getattr(paths, name).shape == pick(expected).shape
        close(getattr(paths, name), pick(expected), 1e-15 if name == "delay" else 1e-9)


@pytest.fixture
def load(tmp_path):
    def saved_and_loaded(variables, save=savemat, **options):
        save(tmp_path / "own.mat", variables)
        return ft.load_paths(tmp_path / "own.mat", **options)

    return saved_and_loaded


def each(change):
    return {name: change(array) for name, array in ARRAYS.items()}


@pytest.mark.parametrize("saver", SAVERS)
def test_matlabs_containers(load, saver):
    save, counts = SAVERS[saver], np.array([5, 2, 4])
    assert_paths(load(ARRAYS, save))
    assert_paths(load({"run": {"channel": ARRAYS}, "snr": 3.0}, save))
    ragged = each(lambda a: [a[0, user, :count] for user, count in enumerate(counts)])
    structs = [{name: rows[user] for name, rows in ragged.items()} for user in range(3)]
    for variables in ({name: cell(rows) for name, rows in ragged.items()}, {"ue": cell(structs)}):
        assert_paths(load(variables, save), lambda a: a[0] * (np.arange(5) < counts[:, None]))
    assert_paths(load(each(lambda a: cell(a.reshape(6, 5, 1)).reshape(2, 3)), save))
    assert_paths(load({"sample": cell([each(lambda a, b=b: a[b]) for b in range(2)])}, save))


def test_octave_misstates_the_size_of_short_text(tmp_path):
    savemat(tmp_path / "own.mat", {"run": {"note": "ab"} | ARRAYS})
    data = (tmp_path / "own.mat").read_bytes()
    assert data.count(tag := b"\x0e\0\0\0\x30\0\0\0") == 1
    (tmp_path / "own.mat").write_bytes(data.replace(tag, b"\x0e\0\0\0\x34\0\0\0"))
    assert_paths(ft.load_paths(tmp_path / "own.mat"))


def test_a_struct_array_and_a_choice_of_structs(load):
    users = np.array(
        [tuple(a[0, u] for a in ARRAYS.values()) for u in range(3)], [(n, "O") for n in ARRAYS]
    )
    assert_paths(load({"users": users}), lambda a: a[0])
    two = {"first": each(lambda a: a[0]), "second": each(lambda a: a[1])}
    with pytest.raises(ValueError, match="--variable first"):
        load(two)
    assert_paths(load(two, variable="second"), lambda a: a[1])


@pytest.mark.parametrize("order", ["ulb", "lub", "blu", "lbu", "ubl", "bul"])
def test_the_order_of_axes_follows_from_counts_or_is_given(load, order):
    turned = each(lambda a: np.einsum(f"bul->{order}", a))
    assert_paths(load(turned | {"K": 3, "L": 5}))
    assert_paths(load(turned | {"numUsers": 3, "N_paths": 5}))
    assert_paths(load(turned, axis_order=order))


def test_one_clue_to_the_order_is_only_a_warning(load):
    column, long = each(lambda a: a[0, 0, :, None]), each(lambda a: np.tile(a, 40))
    for variables, order in (
        (each(lambda a: a[0].T) | {"K": 3}, "lu"),
        (column, "lu"),
        (long, "ulb"),
    ):
        with pytest.warns(ft.FastorchWarning, match=f"--axis-order {order}"):
            assert load(variables).shape == variables["gain"].shape
    assert_paths(load(column | {"L": 5}), lambda a: a[0, :1])
    assert_paths(load(each(lambda a: a[..., 0]), axis_order="bul"), lambda a: a[..., :1])
    with pytest.raises(ValueError, match="each of the 3 axes"):
        load(ARRAYS, axis_order="ul")


def angles(change):
    return {"aoa": change(AOA), "aod": change(AOD)}


@pytest.mark.parametrize(
    "changed",
    [
        angles(np.rad2deg),
        {"gain": DB, "phase": PHASE},
        {"gain": DB, "phase": np.rad2deg(PHASE)},
        {"gain": abs(GAIN), "phase_deg": np.rad2deg(PHASE)},
    ],
)
def test_units_that_the_values_settle(load, changed):
    assert_paths(load(ARRAYS | changed))


@pytest.mark.parametrize(
    ("changed", "option", "value"),
    [
        (angles(np.cos), "angles", "cosine"),
        (angles(lambda a: np.pi / 2 - a), "angles", "broadside"),
        (angles(lambda a: 90 - np.rad2deg(a)), "angles", "broadside"),
        ({"delay": DELAY * 1e9}, "delay_unit", "ns"),
        ({"gain": abs(GAIN), "phase_deg": PHASE}, "phase_unit", "rad"),
        ({"gain": abs(GAIN), "phase_rad": np.rad2deg(PHASE)}, "phase_unit", "deg"),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(load, changed, option, value):
    with pytest.warns(ft.FastorchWarning, match=f"--{option.replace('_', '-')} {value}"):
        load(ARRAYS | changed)
    assert_paths(load(ARRAYS | changed, **{option: value}))


@pytest.mark.parametrize(
    ("gain", "unit", "scale"), [(DB, "db", 1), (DB - 80, "db", 1e-4), (80 - DB, "loss-db", 1e-4)]
)
def test_decibels_without_a_phase(load, gain, unit, scale):
    with pytest.warns(ft.FastorchWarning, match=f"--gain-unit {unit}"):
        load(ARRAYS | {"gain": gain})
    close(load(ARRAYS | {"gain": gain}, gain_unit=unit).gain, abs(GAIN) * scale)
    close(load(ARRAYS | {"gain": abs(GAIN) ** 2}, gain_unit="power").gain, abs(GAIN))


@pytest.mark.parametrize("padding", [0, np.nan])
def test_padding_among_decibels_is_no_path(load, padding):
    used = np.arange(5) < 4
    variables = ARRAYS | {"gain": DB, "phase": PHASE}
    assert_paths(
        load({n: np.where(used, a, padding) for n, a in variables.items()}), lambda a: a * used
    )
    with pytest.raises(ValueError, match=r"aoa holds NaN at index \[0, 0, 4\]"):
        load(ARRAYS | {"aoa": np.where(used, AOA, np.nan)})


@pytest.mark.parametrize("layout", ["one", "first", "last", "cells"])
@pytest.mark.parametrize("kind", ["zenith", "elevation"])
def test_sigma_is_the_field_response_model(load, layout, kind):
    sigma = np.stack([GAIN[0], GAIN[1] * np.eye(3, 5)])
    own = {"theta_r": AOA[:, :, 0], "phi_r": AOA[:, :, 1], "theta_t": AOD[:, 0], "phi_t": AOD[:, 1]}
    expected = []
    for user in range(2):
        ends = []
        for end, count in (("r", 8), ("t", 4)):
            theta, phi = own[f"theta_{end}"][user], own[f"phi_{end}"][user]
            x = np.sin(theta) * np.cos(phi) if kind == "zenith" else np.cos(theta) * np.sin(phi)
            ends.append(np.exp(1j * np.pi * np.outer(x, np.arange(count))))
        expected.append(ends[0].conj().T @ sigma[user] @ ends[1])
    lay = {
        "one": lambda a: a[0],
        "first": np.asarray,
        "last": lambda a: np.moveaxis(a, 0, -1),
        "cells": cell,
    }
    variables = {name: lay[layout](array) for name, array in (own | {"Sigma": sigma}).items()}
    built = channel_of(load(variables, angles=kind))
    np.testing.assert_allclose(built, expected[: 1 if layout == "one" else 2], atol=1e-12)
    with pytest.warns(ft.FastorchWarning, match="papers differ"):
        load(variables)
    down = ft.Problem(
        load(variables, angles=kind, link="downlink"), ft.FixedArray(8), ft.FixedArray(4)
    )
    close(ft.channel(down).mT, built)


SAMPLE, USER = (axis.ravel() for axis in np.indices(GAIN.shape)[:2])
COLUMNS = {"sample": SAMPLE, "user": USER, "gain_db": DB.ravel(), "phase_rad": PHASE.ravel()}
COLUMNS |= {"aoa_rad": AOA.ravel(), "aod_rad": AOD.ravel(), "delay_ns": DELAY.ravel() * 1e9}
BODY = {name: column for name, column in COLUMNS.items() if name != "sample"}


def as_csv(columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def save_excel(file, **sheets):
    book = Workbook()
    book.active.append(["Notes on the users"])
    for title, columns in sheets.items():
        sheet = book.create_sheet(title)
        for row in [["Paths"], [], list(columns), *zip(*columns.values(), strict=True)]:
            sheet.append(row)
    book.save(file)


def save_merged(file):
    """As pandas writes an index of several levels."""
    book = Workbook()
    for row in [[None, *BODY], *zip(SAMPLE, *BODY.values(), strict=True)]:
        book.active.append(row)
    for cells in ("A2:A16", "A17:A31", "B2:B6"):
        book.active.merge_cells(cells)
    book.save(file)


def with_gain(spell):
    others = {name: c for name, c in COLUMNS.items() if name not in ("gain_db", "phase_rad")}
    return others | {"gain": [spell(gain) for gain in GAIN.ravel().tolist()]}


def savetxt(columns, mark=" ", **options):
    rows = np.transpose(list(columns.values()))
    return lambda file: np.savetxt(file, rows, header=mark.join(columns), **options)


TABLES = {
    "t.xlsx": lambda file: save_excel(file, paths=COLUMNS),
    "merged.xlsx": save_merged,
    "t.parquet": lambda file: parquet.write_table(table(COLUMNS), file),
    "index.parquet": lambda file: parquet.write_table(
        table(BODY | {"__index_level_0__": SAMPLE}), file
    ),
    "t.csv.gz": lambda file: file.write_bytes(gzip.compress(as_csv(COLUMNS).encode())),
    "savetxt.txt": savetxt(COLUMNS),
    "savetxt commas.txt": savetxt(COLUMNS, ",", delimiter=","),
    "savetxt mixed.txt": savetxt(COLUMNS, ", "),
    "savetxt complex.txt": savetxt(with_gain(complex)),
    "pandas.csv": lambda file: file.write_text(as_csv(with_gain(str))),
    "matlab.csv": lambda file: file.write_text(as_csv(with_gain(lambda g: f"{g.real}{g.imag:+}i"))),
    "spaced.csv": lambda file: file.write_text(
        as_csv(with_gain(lambda g: f"{g.real} + {g.imag}i"))
    ),
    "index.csv": lambda file: file.write_text(as_csv({"": SAMPLE} | BODY)),
    "read back.csv": lambda file: file.write_text(
        as_csv({"": range(30), "Unnamed: 0": SAMPLE} | BODY)
    ),
    "counter.csv": lambda file: file.write_text(as_csv({"": range(30)} | COLUMNS)),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_programs_write_them(tmp_path, name):
    TABLES[name](tmp_path / name)
    assert_paths(ft.load_paths(tmp_path / name))


def test_savetxt_labels_sort_by_value(tmp_path):
    savetxt(COLUMNS | {"user": np.choose(USER, [2, 10, 11])})(tmp_path / "t.txt")
    assert ft.inspect_paths(tmp_path / "t.txt").users == ["2", "10", "11"]


def test_what_an_unnamed_index_counts(tmp_path):
    def shape(labels, rows=slice(None), **options):
        columns = {name: np.asarray(c)[rows] for name, c in ({"": labels} | BODY).items()}
        (tmp_path / "t.csv").write_text(as_csv(columns))
        return ft.load_paths(tmp_path / "t.csv", **options).shape

    assert shape(SAMPLE, np.argsort(USER, kind="stable")) == (2, 3, 5)
    assert shape(range(30)) == shape(USER) == shape(SAMPLE, index="row") == (3, 10)
    assert shape(np.arange(30) % 5, slice(15)) == (3, 5)
    with pytest.warns(ft.FastorchWarning, match="tables were joined"):
        assert shape(np.arange(30) % 15) == (3, 10)
    mixed = np.random.default_rng(0).permutation(30)
    with pytest.warns(ft.FastorchWarning, match="--index sample"):
        shape(SAMPLE, mixed)
    assert shape(SAMPLE, mixed, index="sample") == (2, 3, 5)


def test_a_tables_units_can_be_overruled(tmp_path):
    file = tmp_path / "t.csv"
    for old, new, options in (
        ("d_rad", "d_deg", {"angle_unit": "rad"}),
        ("_ns", "_s", {"delay_unit": "ns"}),
    ):
        file.write_text(as_csv(COLUMNS).replace(old, new))
        with pytest.warns(ft.FastorchWarning, match=next(iter(options))):
            ft.load_paths(file)
        assert_paths(ft.load_paths(file, **options))
    with pytest.raises(ValueError, match="frequency.* does not apply to a path table"):
        ft.load_paths(file, frequency=1e9)


def test_a_choice_of_sheets_and_a_missing_extra(tmp_path, monkeypatch):
    save_excel(tmp_path / "t.xlsx", old=BODY, new=COLUMNS)
    with pytest.raises(ValueError, match="--sheet old"):
        ft.load_paths(tmp_path / "t.xlsx")
    assert_paths(ft.load_paths(tmp_path / "t.xlsx", sheet="new"))
    TABLES["t.parquet"](tmp_path / "t.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        ft.load_paths(tmp_path / "t.parquet")


def ordinary_file(folder, seed):
    """A random clean file. Its angles fill the half turn, or the whole."""
    random = np.random.default_rng(seed)
    shape = (random.integers(1, 4), random.integers(1, 6), random.integers(2, 13))[seed % 2 :]
    scale = 10 ** random.uniform(-7, 0)
    gain = (random.normal(size=shape) + 1j * random.normal(size=shape)) * scale
    aoa, aod = random.uniform(0, np.pi * random.integers(1, 3), (2, *shape))
    kind = seed % 5
    if kind < 3:
        file = folder / ("own.npz" if kind else "own.mat")
        own = {"gain": gain.real if kind == 2 else gain, "aoa": aoa, "aod": aod}
        np.savez(file, **own) if kind else savemat(file, own | {"K": shape[-2], "L": shape[-1]})
        return file, own["gain"]
    unit, turn = ("deg", np.rad2deg) if kind == 3 else ("rad", np.asarray)
    columns = dict(zip(("sample", "user")[seed % 2 :], np.indices(shape), strict=False))
    columns |= {"gain_db": 20 * np.log10(abs(gain)), f"phase_{unit}": turn(np.angle(gain))}
    columns |= {f"aoa_{unit}": turn(aoa), f"aod_{unit}": turn(aod)}
    (folder / "own.csv").write_text(as_csv({name: c.ravel() for name, c in columns.items()}))
    return folder / "own.csv", gain


def test_ordinary_files_get_no_warning(tmp_path):
    for seed in range(400):
        file, gain = ordinary_file(tmp_path, seed)
        np.testing.assert_allclose(ft.load_paths(file).gain.numpy(), gain)


def test_delays_follow_their_paths(tmp_path):
    paths = ft.Paths(GAIN, AOA, AOD, delay=DELAY)
    assert_paths(paths[[1, 0]].detach().to("cpu"), lambda a: a[::-1].copy())
    order = np.argsort(-abs(GAIN))[..., :2]
    assert_paths(paths.strongest(2), lambda a: np.take_along_axis(a, order, -1))
    assert paths.to(torch.float32).delay.dtype == torch.float32
    planar = ft.Paths.from_cosines(GAIN, paths.arrival, paths.departure, delay=DELAY)
    for own in (paths, planar):
        close(ft.perturb_paths(own, aod_error_deg=2, gain_error=0.1).delay, DELAY, 0)
        for name in ("p.csv", "p.npz", "p.mat"):
            ft.save_paths(own, tmp_path / name)
            close(ft.load_paths(tmp_path / name).delay, DELAY, 0)
    solution = ft.solve(ft.Problem(paths, ft.FixedArray(2), ft.FixedArray(2)), "fixed")
    solution.save(tmp_path / "s.mat")
    close(ft.load_solution(tmp_path / "s.mat").problem.paths.delay, DELAY, 0)
    assert ft.random_paths().delay is None
    with pytest.raises(ValueError, match="delay must have shape"):
        ft.Paths(GAIN, AOA, AOD, delay=DELAY[0])


def test_delays_change_a_fingerprint_only_on_request(tmp_path):
    paths, bare = ft.Paths(GAIN, AOA, AOD, delay=DELAY), ft.Paths(GAIN, AOA, AOD)
    assert fingerprint(paths) == fingerprint(bare) != fingerprint(paths, delay=True)
    (tmp_path / "t.csv").write_text(as_csv(COLUMNS | {"delay_ns": ["n/a"] * 30}))
    with pytest.warns(ft.FastorchWarning, match="delay_ns is left out"):
        assert ft.load_paths(tmp_path / "t.csv").delay is None


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
def test_version_2_paths(suffix):
    read = ft.inspect_paths(DATA / "v2" / f"paths{suffix}")
    close(read.paths.gain, [[[1j, 0.5], [-2, 0]]])
    close(read.paths.aod, [[[1.0, 2.0], [3.0, 0.0]]])
    close(read.paths.delay, [[[1e-8, 2e-7], [3e-6, 0]]], 0)
    assert (read.samples, read.users) == (["noon"], ["=car", "Zoë"])
