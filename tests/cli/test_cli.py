import json
import os
import subprocess
import sys

import numpy as np
import pytest

import fastorch as ft
from tests.helpers import DATA, MUNICH

MUNICH_FLAGS = f"{MUNICH} --antennas 4 --size 10 --min-spacing 0.5 --bs-antennas 16"


@pytest.mark.parametrize("power", ["--snr-db 110", "--power-dbm 20 --noise-dbm -90"])
def test_munich_reaches_the_best_known(run, power):
    status, out, _ = run(f"solve {MUNICH_FLAGS} {power} --json")
    answer = json.loads(out)
    assert status == 0 and np.shape(answer["positions"]) == (5, 4, 4)
    np.testing.assert_allclose(
        answer["fixed_capacity"], [37.1950, 32.8826, 47.2149, 25.6382, 36.2674], atol=1e-4
    )
    np.testing.assert_allclose(answer["capacity"], [43.49, 38.47, 53.14, 31.13, 40.65], atol=0.2)
    assert (np.array(answer["upper_bound"]) > answer["capacity"]).all()


@pytest.mark.parametrize(
    "flags", ["--size 4", "--size 1x1 --ports 5x5 --bs-size 2x1 --bs-antennas 3"]
)
def test_the_table_the_file_and_the_plot(run, tmp_path, flags):
    status, out, _ = run(f"solve --batch 2 --antennas 2 {flags} --out s.mat --plot new/p.png")
    solution = ft.load_solution(tmp_path / "s.mat")
    assert status == 0 and f"{solution.capacity.mean():.4f}" in out and "optimised" in out
    assert (tmp_path / "new" / "p.png").read_bytes().startswith(b"\x89PNG")
    dots = [
        line.get_xydata()
        for line in solution.plot(sample=1).axes[0].lines
        if line.get_marker() == "o"
    ]
    np.testing.assert_allclose(
        np.concatenate(dots)[:, 0], solution.positions[1, 0].reshape(2, -1)[:, 0]
    )


def test_method_options_and_ray_tracers_files(run):
    line = f"solve {DATA / 'munich_sionna.npz'} --select-users 3,7 --snr-db 100,110 --json"
    answer = json.loads(run(f"{line} --method simplified-iwf-es --option intervals=10")[1])
    assert answer["users"] == ["3", "7"] and not (np.array(answer["positions"]) % 1).any()


@pytest.mark.parametrize(
    ("line", "message"),
    [(f"solve {MUNICH_FLAGS}", "about zero"), ("solve --snr-db -20 --size 1", "half a wavelength")],
)
def test_warnings_go_to_standard_error(run, line, message):
    status, out, err = run(f"{line} --json")
    assert status == 0 and json.loads(out) and message in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve missing.csv", "no file missing.csv"),
        ("solve --size 1 --min-spacing 0.5", "cannot fit"),
        ("solve --size nan", "size must be a finite"),
        ("solve --method best", "unknown method"),
        ("solve --option speed=3", "option 'speed'"),
        ("solve --power-dbm 20", "--noise-dbm"),
        ("solve --plot p.txt", "--plot"),
        ("solve --batch 0", "samples"),
        (f"solve {MUNICH} --users 3", "--users is only for random"),
        ("train missing.toml", "no file"),
        ("compare missing.toml", "no file"),
        ("reproduce fig9", "unknown figure"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(run, tmp_path, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "") and message in err and not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", ["train", "compare"])
@pytest.mark.parametrize("text", [b"", b'draws = 3\nmethods = ["fi', b"# Gr\xf6\xdfe\ndraws = 3"])
def test_an_empty_cut_or_misencoded_configuration_is_refused(run, tmp_path, command, text):
    (tmp_path / "c.toml").write_bytes(text)
    status, _, err = run(f"{command} c.toml")
    assert status == 2 and "c.toml" in err and not (tmp_path / "runs").exists()


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "fastorch", "solve", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (
        "--min-spacing" in done.stdout
        and " torch" not in done.stderr
        and "numpy" not in done.stderr
    )


def run_unread(line, folder):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "fastorch", *line.split()]
    done = subprocess.run(command, stdout=writing, stderr=writing, cwd=folder)
    os.close(writing)
    return done.returncode


@pytest.mark.slow
def test_files_are_written_although_the_reader_of_the_output_has_gone(tmp_path):
    line = "solve --batch 1 --method fixed --out answer.npz --plot answer.png"
    assert run_unread(line, tmp_path) == 0 and (tmp_path / "answer.png").exists()
    assert ft.load_solution(tmp_path / "answer.npz").capacity.item() > 0


@pytest.mark.slow
def test_a_progress_bar_without_a_reader_does_not_stop_a_study(tmp_path):
    (tmp_path / "s.toml").write_text('draws = 2\nmethods = ["fixed"]')
    assert run_unread("compare s.toml --out s", tmp_path) == 0
    assert (ft.load_results(tmp_path / "s" / "results.npz").capacity > 0).all()
