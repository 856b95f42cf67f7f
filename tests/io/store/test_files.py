import dataclasses
import pickle
import random

import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat

import fastorch as ft
from fastorch.io.files import atomic_write
from tests.helpers import DATA, GEOMETRIES, MUNICH, close, geometry, make

CLEAN = """sample,user,gain_db,phase_deg,aoa_deg,aod_deg
2,1,-20.0,90.0,60.0,120.5
2,1,-40.0,0.0,10.0,20.0
2,2,0.0,180.0,30.0,45.0
10,1,-6.5,0.0,90.0,0.0
10,2,-20.0,-90.0,180.0,1.0
"""
HEADER, *ROWS = CLEAN.splitlines()
SAVED_AS = {
    "clean": CLEAN.encode(),
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "decimal commas": ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ",")).encode(),
    "spelt out": CLEAN.replace(
        HEADER, "Sample, USER ,Gain (dB),Phase [deg],AoA deg,AoD-Deg"
    ).encode(),
    "title": ('Paths, by user and sample: "Munich\n\n' + CLEAN).encode(),
    "empty rows": CLEAN.replace("\n", ",,\n,,,,,\n\n").encode(),
    "named users": CLEAN.replace(",1,", ",UE 9,").replace(",2,", ',"ue 10",').encode(),
    "typographic minus": CLEAN.replace("-", "\N{MINUS SIGN}").encode(),
    "users reversed": "\n".join([HEADER, *ROWS[:1:-1], *ROWS[:2]]).encode(),
    "joined tables": "\n".join([HEADER, *ROWS[:3], HEADER, *ROWS[3:]]).encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_tables_as_people_save_them(tmp_path, form):
    (tmp_path / "t.csv").write_bytes(SAVED_AS[form])
    paths = ft.load_paths(tmp_path / "t.csv")
    close(paths.gain, [[[0.1j, 0.01], [-1, 0]], [[10 ** (-6.5 / 20), 0], [-0.1j, 0]]])
    close(paths.aod.rad2deg(), [[[120.5, 20], [45, 0]], [[0, 0], [1, 0]]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header"),
        (HEADER, "no paths"),
        (CLEAN.replace("-40.0", "abc"), "row 3: gain_db is 'abc'"),
        (CLEAN.replace("-40.0", "NaN"), "row 3: gain_db"),
        ("title\n\n" + CLEAN.replace("-40.0", ""), "row 5: gain_db is empty"),
        (CLEAN[:-8], "row 6: 5 cells"),
        (CLEAN.replace("-40.0", "-40,0"), "row 3: 7 cells.*semicolons"),
        (CLEAN.replace(",", ";").replace("-40.0", "-1,040"), "row 3.*decimal mark"),
        (CLEAN.replace("aod_deg", "aod_rad"), "row 2: aod_rad.*degrees"),
        (CLEAN.replace("aod_deg", "aod"), "aod_deg or aod_rad"),
        (CLEAN.replace("aod_deg", "aoa_deg"), "aoa_deg appears twice"),
        (CLEAN.replace("2,2,", "2,,"), "row 4: user is empty"),
    ],
)
def test_a_bad_table_names_the_row_and_the_cause(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        ft.load_paths(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CLEAN.replace("sample", "drop").encode(), "ignoring the columns drop"),
        (CLEAN.replace(",1,", ",Zoë,").encode("cp1252"), "Windows-1252"),
        (CLEAN.replace(",1,", ",Al.,", 1).replace(",1,", ",Al,").encode(), "row 2: user 'Al.'"),
        ("\n".join([HEADER, *ROWS[:-1]]).encode(), "user 2 in sample 10"),
    ],
)
def test_what_might_be_a_slip_is_reported(tmp_path, data, message):
    (tmp_path / "t.csv").write_bytes(data)
    with pytest.warns(ft.FastorchWarning, match=message):
        ft.load_paths(tmp_path / "t.csv")


def test_the_order_of_rows_does_not_change_the_answer(tmp_path):
    header, *rows = MUNICH.read_text().splitlines()
    random.Random(0).shuffle(rows)
    (tmp_path / "t.csv").write_text("\n".join([header, *rows]))
    clean, shuffled = (
        ft.solve(ft.Problem(ft.load_paths(file), ft.FluidArray(4, 10, 0.5), ft.FixedArray(16), 110))
        for file in (MUNICH, tmp_path / "t.csv")
    )
    assert torch.equal(clean.positions, shuffled.positions)


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
@pytest.mark.parametrize(
    ("batch", "count", "planar"), [(None, 3, False), (1, 1, False), (3, [1, 4], True)]
)
def test_paths_survive_a_round_trip(tmp_path, suffix, batch, count, planar):
    paths = ft.random_paths(batch, 2, count, planar=planar)
    ft.save_paths(paths, tmp_path / f"p{suffix}")
    loaded = ft.load_paths(tmp_path / f"p{suffix}")
    assert all(
        torch.equal(getattr(loaded, n), getattr(paths, n)) for n in ("gain", "arrival", "departure")
    )


def test_a_users_own_arrays_are_read(tmp_path):
    arrays = {
        "gain": np.array([[1j, 2]]),
        "AoA": np.array([[1, 2]]),
        "aod": np.array([[0.5, 1]], ">f8"),
    }
    savemat(tmp_path / "own.mat", arrays)
    np.savez(tmp_path / "own.npz", **arrays)
    for name in ("own.mat", "own.npz"):
        assert ft.load_paths(tmp_path / name).aod.tolist() == [[0.5, 1]]


def assert_same_solution(a, b):
    for field in dataclasses.fields(a):
        ours, theirs = getattr(a, field.name), getattr(b, field.name)
        if field.name == "problem":
            assert (ours.users, ours.base_station) == (theirs.users, theirs.base_station)
            assert torch.equal(ours.power, theirs.power)
        elif isinstance(ours, str):
            assert ours == theirs
        else:
            torch.testing.assert_close(ours, theirs, atol=0, rtol=0)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_solutions_survive_a_round_trip(tmp_path, suffix):
    solutions = [ft.solve(geometry(name), "random") for name in GEOMETRIES]
    solutions.append(ft.solve(make(None, 1, 2), "penalty-mm", backend="torch"))
    for solution in solutions:
        solution.save(tmp_path / f"s{suffix}")
        assert_same_solution(solution, ft.load_solution(tmp_path / f"s{suffix}"))
        assert torch.equal(ft.load_paths(tmp_path / f"s{suffix}").gain, solution.problem.paths.gain)
    if suffix == ".mat":
        assert loadmat(tmp_path / "s.mat")["capacity"].item() == solution.capacity.item()


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_truncated_files_are_refused(tmp_path, suffix):
    file = tmp_path / f"s{suffix}"
    ft.solve(make(), "fixed").save(file)
    whole = file.read_bytes()
    for length in range(0, len(whole) - 8, 97):
        file.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=file.name):
            ft.load_solution(file)


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.savez(tmp_path / "p.npz", gain=np.array([Trap()], object))
    for name in ("q.npz", "m.safetensors"):
        (tmp_path / name).write_bytes(pickle.dumps(Trap()))
    for load, name in (
        (ft.load_paths, "p.npz"),
        (ft.load_paths, "q.npz"),
        (ft.load_predictor, "m.safetensors"),
    ):
        with pytest.raises(ValueError, match=name):
            load(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    arrays = dict(np.load(DATA / "v1" / "paths.npz"))
    arrays["header"] = str(arrays["header"]).replace('"version": 1', '"version": 99')
    np.savez(tmp_path / "p.npz", **arrays)
    with pytest.raises(ValueError, match="upgrade"):
        ft.load_paths(tmp_path / "p.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "f").write_text("old")
    with pytest.raises(OSError, match="full"), atomic_write(tmp_path / "f") as file:
        file.write(b"new")
        raise OSError("disk full")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
