"""`fastorch inspect` and `convert`, and reading options outside Python."""

import io
import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import savemat

import fastorch as ft
from fastorch.cli import main
from fastorch.io import load
from fastorch.io.reading.options import Options
from fastorch.io.reading.source import Labelled
from fastorch.learning.training.curriculum import Curriculum
from fastorch.studies.plan.study import Study
from tests import writers
from tests.helpers import DATA, MUNICH, close
from tests.io.containers.test_user_files import ARRAYS, assert_paths


def test_inspect_tells_what_was_read(run, tmp_path):
    writers.deepmimo4(tmp_path, "Sionna Ray Tracing")
    facts = json.loads(run("inspect . --power-dbm 20 --noise-dbm -90 --json")[1])
    received = 110 + 10 * np.log10(np.nansum(abs(writers.GAIN) ** 2, 1))
    for name, values in (
        ("gain_db", writers.DECIBELS),
        ("received_snr_db", received),
        ("delay_ns", writers.RAYS["tau"] * 1e9),
        ("paths", writers.LIVE.sum(1)),
    ):
        np.testing.assert_allclose(facts[name], [np.nanmin(values), np.nanmax(values)], atol=1e-9)
    status, out, err = run("inspect . --bs-rotation 0,0,60 --plot p.png")
    assert (status, err) == (0, "wrote p.png\n") and (tmp_path / "p.png").stat().st_size
    for words in (
        "DeepMIMO 4",
        "4 (0, 1, 2, 3)",
        "point 0 of set 1",
        "28 GHz",
        "so it is added",
        "60.0]°",
    ):
        assert words in out


def test_the_plot_shows_each_live_path():
    paths = ft.Paths(
        [[0.1, 0], [1j, 0.01]], [[0.5, 0], [1, 2]], [[3, 0], [0, 1]], delay=[[2e-9, 0]] * 2
    )
    arrival, departure, delay = ft.plot_paths(paths, names=["$a$", "b"]).axes
    np.testing.assert_allclose(arrival.lines[1].get_xydata(), [[57.29578, 0], [114.59156, -40]])
    np.testing.assert_allclose(departure.lines[0].get_xydata(), [[171.88734, -20]])
    np.testing.assert_allclose(delay.lines[0].get_xydata(), [[2, -20]])
    assert arrival.lines[0].get_label() == r"user \$a\$"


@pytest.mark.parametrize("out", ["o.csv", "o.npz", "o.mat"])
def test_convert_keeps_paths_delays_and_labels(run, tmp_path, out):
    file = writers.nist(tmp_path)
    assert run(f"convert {file} {out} --select-users 2,4")[0] == 0
    read = ft.inspect_paths(out)
    writers.assert_channel(read.paths, writers.traced_channel()[[1, 3]])
    close(read.paths.delay, ft.load_paths(file, users=[2, 4]).delay, 0)
    assert read.users == ["2", "4"]
    before = (tmp_path / out).read_bytes()
    assert run(f"convert {out} ./{out}")[0] == run(f"convert {out} o.xyz")[0] == 2
    assert (tmp_path / out).read_bytes() == before


def test_a_label_never_becomes_a_formula(run, tmp_path):
    run(f"convert {DATA / 'v2' / 'paths.npz'} o.csv")
    assert "\nnoon,'=car," in (tmp_path / "o.csv").read_text("utf-8")


def test_options_reach_commands_studies_and_training(run, tmp_path):
    turned = {name: np.moveaxis(array, 0, -1) for name, array in ARRAYS.items()}
    savemat("own.mat", turned | {name: np.cos(turned[name]) for name in ("aoa", "aod")})
    status, out, err = run("convert own.mat o.npz --axis-order ulb --angles cosine")
    assert (status, err) == (0, "wrote o.npz\n") and "3 users × 5 paths × 2 samples" in out
    assert_paths(ft.load_paths("o.npz"))
    file = 'file = {path = "own.mat", axis_order = "ulb", angles = "cosine"}\n'
    (tmp_path / "s.toml").write_text(file + 'methods = ["fixed"]')
    assert_paths(Study("s.toml").paths)
    (tmp_path / "t.toml").write_text(file + "held_out = 0.5")
    assert Curriculum("t.toml").record["file"] == Study("s.toml").record()["file"]
    for wrong, message in (
        ({"path": "own.mat", "order": "lu"}, "axis_order"),
        ({}, "file must be"),
    ):
        with pytest.raises(ValueError, match=message):
            Study({"file": wrong, "methods": ["fixed"]})


def test_a_spacing_in_metres_is_doubted(run):
    line = f"solve {MUNICH} --snr-db 100 --method fixed --bs-spacing"
    assert "looks like metres" in run(f"{line} 0.00535")[2]
    assert "metres" not in run(f"{line} 0.25")[2]


def test_the_manual_names_every_option():
    page = ft.load_paths.__doc__ + ft.load_channels.__doc__
    assert [name for name in vars(Options()) if f"`{name}`" not in page] == []


def test_a_new_format_needs_only_its_registration(run, tmp_path, monkeypatch):
    mark, rows = b"RAYS" + bytes(12), np.array([[[1, 0.5]], [[0.3, 1.2]], [[2.0, 0.7]]])
    module = SimpleNamespace(
        NAME="rays",
        TITLE="raw rays",
        OPTIONS=(),
        recognises=lambda source: bool(source.file) and source.data.startswith(mark),
        read=lambda source: Labelled(ft.Paths(*np.frombuffer(source.data[16:]).reshape(3, 1, -1))),
    )
    (tmp_path / "a.bin").write_bytes(mark + rows.tobytes())
    assert run("inspect a.bin")[0] == 2
    monkeypatch.setattr(load, "FORMATS", (module, *load.FORMATS))

    close(ft.load_paths("a.bin").aod, rows[2])
    close(Study({"file": "a.bin", "methods": ["fixed"]}).paths.aoa[0], rows[1])
    assert json.loads(run("inspect a.bin --format rays --json")[1])["format"] == "raw rays"
    assert "does not apply to raw rays" in run("inspect a.bin --angle-unit deg")[2]
    assert run("solve a.bin --method spread")[0] == run("convert a.bin b.csv")[0] == 0
    close(ft.load_paths("b.csv").aoa, rows[1])


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "utf-8"])
def test_output_in_an_encoding_that_lacks_a_character(tmp_path, monkeypatch, encoding):
    angles = dict.fromkeys(("theta_t", "phi_t", "theta_r", "phi_r"), [1.0])
    np.savez(tmp_path / "a.npz", Sigma=[[1j]], **angles)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), encoding))
    assert main(["inspect", str(tmp_path / "a.npz"), "--angles", "zenith"]) == 0
    expected = (
        "Fᴴ Σ G with exp(+j2π(x sin θ" if encoding == "utf-8" else "F^H sigma G with exp(+j2pi"
    )
    assert expected in written.getvalue().decode(encoding)
