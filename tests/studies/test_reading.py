"""Commands and studies show how their file was read."""

import json
from pathlib import Path

import numpy as np

import fastorch as ft
from fastorch.cli import main

COLUMNS = {"H": "G", "x_mm": "Weg"}
READING = (
    "Read as an array H of channels by port, from fc, G [3, 2] as H, Weg [3] as x_mm; the axes are "
    "3 ports × 2 samples; x_mm is in mm, at a wavelength of 0.01 m.\n"
    "That gives 2 samples × 1 user × 1 base station antenna × 3 ports; the ports span 1.2 "
    "wavelengths; 29.9792458 GHz; the users transmit from the ports."
)


def write(folder):
    file = folder / "rail.npz"
    np.savez(file, G=np.arange(6).reshape(3, 2) + 1j, Weg=[0, 5, 12], fc=29_979_245_800)
    return str(file)


def test_the_commands_print_it(tmp_path, capsys):
    flags = [write(tmp_path), "--axis-order", "nb", "--columns", "H=G", "--columns", "x_mm=Weg"]
    solve = ["solve", *flags, "--antennas", "1", "--method", "fixed"]
    for command in (solve, ["inspect", *flags], ["convert", *flags, str(tmp_path / "out.csv")]):
        assert main(command) == 0
        assert READING in capsys.readouterr().out
    assert main([*solve, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["reading"] == READING


def test_a_study_records_it_and_resumes_without_it(tmp_path):
    file = {"path": write(tmp_path), "axis_order": "nb", "columns": COLUMNS}
    study = {"file": file, "setting": {"antennas": 1}, "methods": ["fixed"]}
    first = ft.compare(study, folder := tmp_path / "out")
    assert READING in str(ft.load_results(folder))
    manifest = json.loads((record := Path(folder, "study.json")).read_text())
    assert manifest.pop("reading") == READING
    record.write_text(json.dumps(manifest))
    assert (ft.compare(study, folder).seconds == first.seconds).all()
