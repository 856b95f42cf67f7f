"""`fastorch solve` on a caller's own model, and with their own solver."""

import json
import shutil

import numpy as np
import pytest

import fastorch as ft
from tests import own_model
from tests.helpers import DATA, close

LONE = "solve --batch 2 --users 1 --antennas 1 --fixed-users --bs-antennas 1 --bs-size 2"
OWN = (
    f"{LONE} --effort fast --channel own.py:ramp --data own.py:draw --subject-to own.py:near "
    '--optimise phase={kind="phases",shape=1} --constant reach=1'
)


@pytest.fixture(autouse=True)
def files(run):
    shutil.copy(own_model.__file__, "own.py")


def answer(run, line):
    status, out, err = run(f"{line} --json --out s.npz")
    assert status == 0 and "warning" not in err, err
    return json.loads(out), ft.load_solution("s.npz").problem.paths.data


def test_the_json_has_the_closed_forms_optimum(run):
    got, data = answer(run, OWN)
    np.testing.assert_allclose(got["value"], own_model.capacity(data["gain"], 1), 1e-6)
    np.testing.assert_allclose(got["fixed_value"], own_model.capacity(data["gain"], 0), 1e-6)
    close(data["offset"][:, None], got["variables"]["phase"], 1e-3)
    np.testing.assert_allclose(got["slack"]["near"], 0, atol=1e-5)


def test_the_table_names_the_quantity_and_marks_a_broken_constraint(run):
    named = "--objective own.py:loss --minimise --quantity loss --unit times"
    status, out, err = run(f"{OWN} {named} --method own.py:placed --option at=1.5")
    assert status == 0 and "does not meet the constraint 'near'" in err
    assert out.startswith("loss in times, minimised (placed")
    assert "on 0 fixed and 2 optimised of 2 samples" in out and "near: -0.5" in out


def test_a_trained_class_is_a_method(run):
    config = {"steps": 1, "validation_size": 2, "setting": own_model.setting()}
    net = ft.train(config, "site", model="own.py:Site")
    got, _ = answer(run, f"{OWN} --method own.py:Site --option model=site")
    assert (
        got["method"] == "Site" and got["bs_positions"] == [net.place.tolist()] * 2 != [[0.3]] * 2
    )


def test_corners_place_the_arrays_and_the_readers_origin_does_not(run):
    got, _ = answer(run, f"{LONE} --bs-corner 3,10 --method fixed")
    assert got["bs_positions"] == [[3, 10]] * 2
    line = "--bs-antennas 2 --bs-size 2 --bs-origin 1,0 --snr-db 110 --method fixed"
    got, _ = answer(run, f"solve {DATA / 'munich_sionna.npz'} {line} --frequency 28e9")
    assert got["bs_positions"][0] == [0, 0.5]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method own.py:Site", "Site needs its trained weights"),
        ("--method own.py:absent", "cannot load the solver 'own.py:absent'"),
        ("--method own.py:placed --option by=1", "'placed' option"),
        ("--constant reach=2", "--constant reach is given twice"),
        ("--minimise", "--minimise has no effect"),
    ],
)
def test_a_slip_is_named(run, flags, message):
    status, _, err = run(f"{OWN} {flags}")
    assert status == 2 and message in err
