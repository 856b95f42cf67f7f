"""What an installed package offers without the clone: its samples and its help."""

import argparse
import json
import shlex
from fnmatch import fnmatch

import pytest

import fastorch as ft
from fastorch.cli import _parser
from fastorch.samples import SAMPLES
from fastorch.solvers.registry import METHODS
from tests.helpers import DATA, ROOT, close
from tests.project.test_installation import SETTINGS

COMMANDS = next(a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction)).choices


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_is_packaged_and_commands_name_it(name, run):
    file = ft.sample_file(name)
    patterns = SETTINGS["tool"]["setuptools"]["package-data"]["fastorch.samples"]
    assert all(any(fnmatch(each, p) for p in patterns) for each in (file.name, "CREDIT.txt"))
    # Released examples read the same data from these folders of the clone.
    in_clone = (DATA if file.suffix == ".npz" else ROOT / "examples") / file.name
    assert file.read_bytes() == in_clone.read_bytes()
    status, out, err = run(f"inspect {name} --snr-db 110")
    assert (status, err) == (0, "") and "OpenStreetMap" in out


def test_a_file_outranks_a_sample_and_an_unknown_name_lists_them(run, tmp_path):
    line = "solve munich --snr-db 110 --method fixed --json"
    shipped = json.loads(run(line)[1])
    results = ft.compare({"file": "munich", "setting": {"snr_db": 110}, "methods": ["fixed"]}, "a")
    close(ft.solve(results.problem(file="munich"), "fixed").value, shipped["value"])
    (tmp_path / "munich").write_text("user,gain,aoa_deg,aod_deg\n0,1e-5+0j,30,40\n")
    mine = json.loads(run(line)[1])
    assert len(mine["value"]) == 1 and "ships with" not in mine["reading"]
    with pytest.raises(ValueError, match="munich-delays"):
        ft.sample_file("berlin")


def test_a_plain_solve_notes_its_spacing_without_a_warning(run):
    status, out, err = run("solve")
    assert status == 0 and "warning" not in err and "Note: antennas end up closer" in out


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_has_help_that_needs_no_clone(name):
    assert [action.dest for action in COMMANDS[name]._actions if not action.help] == []
    assert "docs/" not in COMMANDS[name].format_help()


def test_the_help_lists_the_methods_and_its_examples_run(run):
    opening = COMMANDS["solve"].format_help().partition("positional arguments")[0]
    assert [name for name in METHODS if f"\n  {name} " not in opening] == []
    lines = (opening.replace("\\\n", "") + _parser().epilog).splitlines()
    examples = [shlex.split(line)[1:] for line in lines if line.strip().startswith("fastorch ")]
    assert len(examples) == 6
    for words in examples[:-1]:
        status, _, err = run(" ".join(words))
        assert status == 0 and "warning" not in err
