"""Folders of Touchstone files, written here as the specification lays them out."""

import pickle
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
        ("pos-2mm pos+0mm pos+5mm", [-0.2, 0, 0.5]),
        ("x-0mm x-2mm x-5mm", [0, 0.2, 0.5]),
        ("rail2_0mm rail2_2mm rail2_5mm", [0, 0.2, 0.5]),
        ("y0mm y2mm y5mm", [0, 0.2, 0.5]),
        ("x0mm_z0mm x0mm_z5mm x5mm_z0mm", [[0, 0], [0, 0.5], [0.5, 0]]),
        ("x1mm_y0mm_z0mm x1mm_y0mm_z5mm x1mm_y5mm_z0mm", [[0, 0], [0, 0.5], [0.5, 0]]),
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


def test_one_file_is_refused(tmp_path):
    (file := tmp_path / "pos_0mm.s2p").write_text("# Hz S RI R 50\n28e9 1 0 7 7 2 0 3 0")
    with pytest.raises(ValueError, match="name a folder"):
        ft.load_channels(file)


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


@pytest.mark.parametrize(
    ("names", "doubt", "pattern", "places"),
    [
        ("x-6mm x-4mm x-1mm", "minus sign", "x{x_mm}mm", [-0.6, -0.4, -0.1]),
        ("rail_0_5mm rail_1_0mm rail_1_25mm", "decimal", "rail_{x_mm}mm", [0.05, 0.1, 0.125]),
    ],
)
def test_a_doubtful_mark_is_settled_by_the_pattern_that_its_warning_gives(
    tmp_path, names, doubt, pattern, places
):
    with pytest.warns(ft.FastorchWarning, match=doubt) as said:
        ft.load_channels(write(tmp_path, names), HERTZ)
    assert f'file_names="{pattern}"' in str(said[0].message)
    channels = ft.load_channels(tmp_path, file_names=pattern, subcarrier=1)
    assert channels.values.tolist() == [[[1j, 2j, 3j]]]
    close(channels.places, places)
    with pytest.raises(ValueError, match="does not fit file_names"):
        ft.load_channels(tmp_path, HERTZ, file_names="other*_{port}")
    with pytest.raises(ValueError, match="needs {port} or a position"):
        ft.load_channels(tmp_path, HERTZ, file_names="*{user}mm")


def network(folder, text, suffix="s2p", ports=2, frequency=28e9):
    """Read one file's whole matrix."""
    (folder / f"port_0.{suffix}").write_text(text)
    names = ",".join(f"S{row + 1}{column + 1}" for row, column in np.ndindex(ports, ports))
    return ft.load_channels(folder, frequency, s_parameters=names).values.reshape(ports, ports)


def pairs(values):
    return " ".join(f"{value.real:.17g} {value.imag:.17g}" for value in np.ravel(values))


S = np.array([[0.1 + 0.2j, 0.3 - 0.1j], [-0.25j, 0.4]])
ROW = pairs(S.T)
TWO = "[Version] 2.0\n# GHz S RI\n[Number of Ports] 2\n[Number of Frequencies] 1\n"


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("parameter", "ZYHG")
def test_other_parameters_give_the_same_waves(tmp_path, parameter, version):
    root = np.sqrt([[50.0], [75.0]]) if version == 2 else 1.0
    volts, amps = root * (np.eye(2) + S), (np.eye(2) - S) / root  # a column for each incident wave
    mixed = np.array([volts[0], amps[1]]), np.array([amps[0], volts[1]])
    given, caused = {"Z": (amps, volts), "Y": (volts, amps), "H": mixed[::-1], "G": mixed}[
        parameter
    ]
    head = TWO.replace(" S ", f" {parameter} ") + "[Reference]\n50\n75\n[Network Data]\n"
    head = head if version == 2 else f"# GHz {parameter} RI R 50\n"
    close(network(tmp_path, f"{head}28 {pairs((caused @ np.linalg.inv(given)).T)}"), S)


@pytest.mark.parametrize(
    "text",
    [
        f"# RI R 50.0 MHz S\n28000 {ROW}",
        f"# RI\n28 {ROW}\n28 1.1 .3 40 .2\n29 1.1 .3 40 .2",
        f"# RI\n29 {pairs(S)}\n28 {ROW}\n27 {pairs(S)}",
        f"# RI\n28 {ROW}".replace(".", ","),
        f"# RI\n27 {pairs(S[0])}\n{pairs(S[1])}\n28 {pairs(S.T[0])}\n{pairs(S.T[1])}",
        f"{TWO}[Two-Port Data Order] 12_21\n[Begin Information]\n[Any] 1\n2\n[End Information]\n"
        f"[Network Data]\n28\n{pairs(S)}\n[Noise Data]\n28 1.1 .3 40 .2\n[End]",
    ],
    ids=["any order", "noise", "falling", "commas", "wrapped", "version 2"],
)
def test_the_forms_of_a_two_port_file(tmp_path, text):
    close(network(tmp_path, text), S)


@pytest.mark.parametrize("ports", [2, 3])
@pytest.mark.parametrize("half", ["Upper", "Lower"])
def test_half_a_matrix_is_mirrored(tmp_path, half, ports):
    full = np.add.outer(*[2 ** np.arange(ports)] * 2) * (0.01 + 0.02j)
    rows = (row[i:] if half == "Upper" else row[: i + 1] for i, row in enumerate(full))
    head = TWO.replace("] 2\n", f"] {ports}\n") + "[Two-Port Data Order] 21_12\n"
    text = f"{head}[Matrix Format] {half}\n[Network Data]\n28 " + "\n".join(map(pairs, rows))
    close(network(tmp_path, text, "ts", ports), full)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# RI\n28 0.1 0", "line 2: a 2-port network needs 9 numbers .* has 3"),
        ("# RI\n27 0.1 0\n28 0.2 0\n29 0.3 0", "line 2: .* has 3"),
        (f"# RI\n27 1 0 1 0 1 0\n28 {ROW}", "line 2: .* has 7"),
        (f"# RI\n28 {ROW}\n29 1 0 1 0", "line 3: .* has 5"),
        (f"{TWO}27 {ROW}\n28 {ROW}", r"Frequencies\] is 1, but it has 2"),
        (f"{TWO}[Matrix Format] Diagonal\n28 {ROW}", "must be full or lower or upper"),
        (f"# s S RI R 50\n0 {ROW}", "sweep over time"),
        (f"# GHz MHz\n28 {ROW}", "the option line has 'mhz'"),
        ("# RI\n", "no rows"),
    ],
)
def test_a_file_that_breaks_the_specification_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        network(tmp_path, text)


def test_an_unmeasured_s21_and_a_repeated_frequency_are_named(tmp_path):
    (file := tmp_path / "port_0.s2p").write_text("# DB\n28 -200 0 -200 0 -20 0 -9 0")
    with pytest.raises(ValueError, match='only S12 .* s_parameters="S12"'):
        ft.load_channels(tmp_path)
    file.write_text(f"# RI\n28 {ROW}\n28 {pairs(S)}")
    with pytest.warns(ft.FastorchWarning, match="28000000000 Hz several times"):
        close(ft.load_channels(tmp_path).values, S[None, 1:, :1])
