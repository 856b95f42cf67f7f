"""The commands on channels by port."""

import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import fastorch as ft
from benchmarks.tables_reference import fama_rates
from fastorch.plots.gains import plot_gains
from tests.helpers import DATA, RAIL, close

H = np.random.default_rng(3).normal(size=(2, 2, 2, 5, 2)).view(complex)[..., 0]
X = np.array([0.4, 0, 0.7, 1.5, 1.1])
LABELLED = DATA / "channels_v1" / "channels.csv"


@pytest.fixture(autouse=True)
def files(run):
    shutil.copy(RAIL, "rail.csv")
    shutil.copy(LABELLED, "labelled.csv")
    np.savez("h.npz", H=H, x=X, bs_x=[0, 0.5])
    np.savez("one.npz", H=H[..., :1])


def answer(run, line):
    status, out, err = run(f"{line} --json")
    assert status == 0 and "warning" not in err, err
    return json.loads(out)


def test_the_rail_gives_the_optimum_found_by_trying_every_choice_in_numpy(run):
    line = "solve rail.csv --antennas 2 --min-spacing 0.5 --snr-db 110 --method exhaustive"
    got = answer(run, f"{line} --out s.mat")
    np.testing.assert_allclose(got["value"], [9.72981, 10.49674, 12.3828], atol=1e-4)
    np.testing.assert_allclose(got["fixed_value"], [7.55948, 7.88176, 10.01674], atol=1e-4)
    assert got["ports"] == [[[12, 19], [7, 21]], [[1, 16], [9, 12]], [[20, 23], [16, 19]]]
    assert got["bs_ports"] == [[0, 1, 2, 3]] * 3 and "upper_bound" not in got
    assert ft.load_solution("s.mat").ports.tolist() == got["ports"]


def test_one_choice_at_both_ends_serves_all_samples(run):
    got = answer(run, "solve h.npz --antennas 1 --bs-antennas 1 --pooled --plot s.png")
    worth = {
        (m, a, b): np.log2(1 + 10 * (abs(H[:, 0, m, a]) ** 2 + abs(H[:, 1, m, b]) ** 2)).mean()
        for m, a, b in itertools.product(range(2), range(5), range(5))
    }
    m, a, b = max(worth, key=worth.get)
    assert (got["bs_ports"], got["ports"]) == ([[m]], [[[a], [b]]])
    assert got["value"] == [pytest.approx(worth[m, a, b])] and Path("s.png").exists()


def test_the_sharp_bound_is_given_when_asked_for(run):
    got = answer(run, "solve h.npz --antennas 1 --bound sharp --method exhaustive")
    assert (np.array(got["upper_bound"]) >= np.array(got["value"]) - 1e-9).all()


@pytest.mark.parametrize("correlation", [None, "jakes", "clarke"])
def test_fama_needs_no_flags_for_its_arrays(run, correlation):
    channels, values = "h.npz", H
    if correlation:
        channels = f"--correlation {correlation} --users 3 --size 8 --ports 40 --batch 2 --seed 4"
        arrays = ft.FluidArray(1, 8, ports=40), ft.FixedArray(3)
        values = ft.rich_scattering(2, 3, *arrays, correlation, 4).values.numpy()
    got = answer(run, f"solve {channels} --objective fama --snr-db 20")
    every = fama_rates(values, 100)
    rates, ports = every.max(-1), every.argmax(-1)[..., None].tolist()
    np.testing.assert_allclose(got["rates"], rates)
    assert got["ports"] == ports and got["downlink"] and all(got["optimal"])


def test_the_answer_gives_the_files_own_names_for_ports(run):
    line = "solve labelled.csv --antennas 1 --method fixed"
    assert "user b: (0.000, 0.000)  (ports 0; in the file, 1)" in run(line)[1]
    got = answer(run, line)
    assert (got["port_labels"], got["bs_port_labels"]) == (["1", "2", "3"], ["left", "right"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("rail.csv --size 10", "leave size out"),  # a default, typed
        ("rail.csv --bs-antennas 64", "the table has 4 ports"),
        ("rail.csv --bs-size 3", "bs_size has no effect, since the base station uses all"),
        ("rail.csv --bs-antennas 2 --bs-size 3 --bs-spacing 1", "bs_spacing has no effect"),
        ("one.npz --size 2", "size has no effect, since each user has a single"),
        ("one.npz --plot s.png --plot-kind landscape", "none can move"),
        ("rail.csv --bound tight", "sharp"),
        ("rail.csv --fading", "needs paths"),
        ("rail.csv --angles cosine", "does not apply to a table of channels by port"),
        ("rail.csv --correlation jakes", "--correlation is only for random channels"),
        ("missing.csv --streams 0 --objective fama", "--streams has no effect"),
        ("--correlation jakes", "give --ports"),
        ("--correlation jakes --ports 9 --paths 5", "--paths is only for random paths"),
        ("--objective fama --antennas 4", "antenna"),
    ],
)
def test_a_flag_that_cannot_apply_is_refused_before_any_work(run, flags, message):
    status, out, err = run(f"solve {flags} --out s.npz")
    assert (status, out) == (2, "") and message in err and not Path("s.npz").exists()


def test_inspect_describes_the_file_and_what_was_assumed(run):
    got = answer(run, "inspect h.npz --snr-db 3")
    assert (got["places"], got["bs_places"], got["users"]) == (list(X), [0, 0.5], ["0", "1"])
    mean_db = 10 * np.log10((abs(H) ** 2).mean((2, 3))) + 3
    assert got["received_snr_db"] == pytest.approx([mean_db.min(), mean_db.max()])
    status, out, _ = run("inspect rail.csv --plot rail.png")
    assert status == 0 and Path("rail.png").exists()
    for words in (
        "at 0 to 4.296 wavelengths",
        "28 GHz",
        "x_mm is in mm",
        "phase_deg is in degrees",
    ):
        assert words in out


def test_the_plot_shows_the_mean_gain_along_a_line_and_over_a_plane():
    mean_db = 10 * np.log10((abs(H[1, 1]) ** 2).mean(0))
    line = plot_gains(ft.PortChannels(H, places=X), "a.svg", sample=1).axes[0].lines[1]
    np.testing.assert_allclose(line.get_xydata(), np.c_[X, mean_db][X.argsort()])
    plane = plot_gains(ft.PortChannels(H, places=np.c_[X, X**2]), "a.svg", sample=1).axes[1]
    np.testing.assert_allclose(plane.collections[0].get_array(), mean_db)


def test_convert_keeps_values_places_and_labels(run):
    for line in ("labelled.csv a.mat", "a.mat b.npz", "b.npz c.csv", "rail.csv rail.npz"):
        assert run(f"convert {line}")[0] == 0
    assert Path("c.csv").read_text() == LABELLED.read_text()
    close(ft.load_channels("rail.npz", 28e9).places, np.arange(24) * 2e-3 * 28e9 / 299_792_458)
