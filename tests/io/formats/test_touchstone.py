"""Folders of Touchstone files, written here as the specification lays them out."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest

import fastorch as ft
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("error::fastorch.FastorchWarning")

HERTZ = 29_979_245_800
"""A wavelength of 10 mm."""


def write(folder, names):
    """File k has S21 = (k + 1)j at `HERTZ`, and other values everywhere else."""
    for k, name in enumerate(names.split(), 1):
        rows = f"2.99e4 1 0 7 7 2 0 3 0\n{HERTZ / 1e6} 1 0 0 {k} 2 0 3 0\n"
        (folder / f"{name}.s2p").write_bytes(
            f"! at 23 °C\n# MHz S RI R 50\n{rows}".encode("cp1252")
        )
    return folder


@pytest.mark.parametrize(
    ("names", "places"),
    [
        ("pos_0mm pos_2mm pos_10mm", [0, 0.2, 1]),
        ("pos_-12mm pos_-2.5mm pos_1p5mm", [-1.2, -0.25, 0.15]),
        ("x-4mm x0mm x4mm", [-0.4, 0, 0.4]),
        ("rail-2cm rail-10cm rail-11cm", [2, 10, 11]),
        ("28GHz_at3m_007_0.01m 28GHz_at3m_002_0.02m 28GHz_at3m_005_0.04m", [1, 2, 4]),
        ("x0mm_y0mm x0mm_y5mm x5mm_y0mm", [[0, 0], [0, 0.5], [0.5, 0]]),
        ("port1_9mm port2_5mm port3_0mm", [0.9, 0.5, 0]),
        ("sweep9 sweep10 sweep11", None),
    ],
)
def test_names_give_positions_or_numbers(tmp_path, names, places):
    (tmp_path / "notes.txt").write_text("not a network")
    channels = ft.load_channels(write(tmp_path, names), HERTZ)
    assert channels.values.tolist() == [[[1j, 2j, 3j]]]
    if places is None:
        assert channels.places is None
    else:
        close(channels.places, places)


def test_names_give_users_and_networks_give_antennas(tmp_path):
    write(tmp_path, "user1_pos0 user1_pos5 user2_pos0 user2_pos5")
    channels = ft.load_channels(tmp_path, HERTZ, length_unit="mm", s_parameters="S21,s1_2")
    assert channels.values.tolist() == [[[1j, 2j], [2, 2]], [[3j, 4j], [2, 2]]]
    close(channels.places, [0, 0.5])


def test_a_larger_network_needs_its_parameters_named(tmp_path):
    rows = "# GHz S DB R 50\n28 0 0 0 0 0 0\n-20 90 0 0 0 0\n-40 180 0 0 0 0\n"
    (tmp_path / "pos_0mm.s3p").write_text(rows)
    with pytest.raises(ValueError, match='3-port network; .* s_parameters="S21,S31"'):
        ft.load_channels(tmp_path)
    close(ft.load_channels(tmp_path, s_parameters="S21,S31").values, np.array([[0.1j], [-0.01]]))
    with pytest.raises(ValueError, match="has no 'S41'"):
        ft.load_channels(tmp_path, s_parameters="S41")


@pytest.mark.parametrize(
    ("names", "frequency", "message"),
    [
        ("pos_0mm pos_2mm", None, "2 frequencies, from 29900000000 to 29979245800 Hz; choose"),
        ("pos_0mm pos_2mm", 29.91e9, "the nearest is 29900000000"),
        ("pos_0 pos_2", HERTZ, "no unit; give length_unit"),
        ("pos_0mm thru", HERTZ, "thru.s2p is not named as pos_0mm.s2p is"),
        ("pos_02mm pos_2mm", HERTZ, "pos_2mm.s2p: .* x_mm = 2 is doubled, as pos_02mm.s2p"),
        ("user0_0mm user0_2mm user1_0mm", HERTZ, "user 1, port at x_mm = 2 is missing"),
        ("a1_b2 a2_b1", HERTZ, "gives no port or position"),
    ],
)
def test_a_bad_folder_is_refused_with_the_cause(tmp_path, names, frequency, message):
    with pytest.raises(ValueError, match=message):
        ft.load_channels(write(tmp_path, names), frequency)


def test_one_file_a_cut_file_and_a_missing_package_are_named(tmp_path, monkeypatch):
    file = write(tmp_path, "pos_0mm pos_2mm") / "pos_2mm.s2p"
    file.write_text("# Hz S RI R 50\n28e9 1 0 7 7 2")
    with pytest.raises(ValueError, match="name a folder"):
        ft.load_channels(file)
    with pytest.raises(ValueError, match=r"pos_2mm\.s2p: cannot be read as Touchstone"):
        ft.load_channels(tmp_path, HERTZ)
    monkeypatch.setitem(sys.modules, "skrf.io.touchstone", None)
    with pytest.raises(ValueError, match="pip install scikit-rf .the extra `touchstone`"):
        ft.load_channels(tmp_path, HERTZ)


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "unpickled",)

    content = pickle.dumps(Marker(), 0)
    (tmp_path / "pos_0mm.s2p").write_bytes(content)
    with pytest.raises(ValueError, match="cannot be read as Touchstone"):
        ft.load_channels(tmp_path)
    assert not (tmp_path / "unpickled").exists()
    pickle.loads(content)
    assert (tmp_path / "unpickled").exists()
