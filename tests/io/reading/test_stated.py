"""The user states a reading, and is asked where two readings fit."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import fastorch as ft
from tests import writers
from tests.helpers import close
from tests.io.formats.test_port_files import MM, H, X, arrays, same
from tests.io.interpret.test_saved_rays import warned

pytestmark = pytest.mark.filterwarnings("error::fastorch.FastorchWarning")

LINK = np.array([[[0.1j, -0.01]]])
ANGLES = {"aoa": [[1.0, 2.0]], "aod": [[0.5, 2.5]]}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(text, load=ft.load_channels, **options):
    Path("t.csv").write_text(text, encoding="utf-8")
    return load("t.csv", **options)


def test_columns_go_by_name_or_number_and_replace_their_namesakes():
    rows = f"0;28;-20;90;7\n{MM};28;-40;180;8\n"
    ours = ("x_mm", "frequency_ghz", "gain_db", "phase_deg")
    columns = dict(zip(ours, ("Weg", "Kanal", "dB(S(1,2))", "Winkel"), strict=True))
    text = f"Messung 3\nWeg;Kanal;dB(S(1,2));Winkel;gain\n{rows}"
    same(table(text, columns=columns), LINK, [0, 1])
    with warned("ignoring the columns number 5"):
        same(table(rows, columns=dict(zip(ours, range(1, 5), strict=True))), LINK, [0, 1])
    for given, message in (
        (None, "has weg, kanal, db_s_1_2, winkel, gain.*--columns"),
        (columns | {"x_mm": "Ort"}, "'Ort', but it has no such column; .* weg, kanal"),
        ({"Weg": "x_mm"}, "'Weg' is none of ours"),
        ({"x": "Weg", "y": "Weg"}, "names 'Weg' twice"),
        (["Weg"], "columns must map"),
    ):
        with pytest.raises(ValueError, match=message):
            table(text, columns=given)


def test_columns_name_paths_in_tables_structs_and_mappings():
    columns = {"user": "Wer", "gain": "A", "aoa_rad": "Ein", "aod_rad": "Aus"}
    paths = table("Wer,A,Ein,Aus\n0,0.1j,1,0.5\n0,-0.01,2,2.5", ft.load_paths, columns=columns)
    savemat("a.mat", {"run": {"A": LINK[0], "Ein": ANGLES["aoa"]}, "Aus": ANGLES["aod"]})
    other = ft.load_paths("a.mat", columns={"gain": "run.A", "aoa": "Ein", "aod": "Aus"})
    for read in (paths, other):
        close(read.gain, LINK[0])
        close(read.aod, ANGLES["aod"])
    with pytest.raises(ValueError, match="'a', but it has no such arrays; it holds run.A"):
        ft.load_paths("a.mat", columns={"gain": "a"})
    rays = writers.sionna_arrays()
    expected = ft.from_sionna(rays).gain
    rays["Laufzeit"] = rays.pop("tau")
    close(ft.from_sionna(rays, columns={"tau": "Laufzeit"}).gain, expected)


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("power_db,phase_deg", "-20,90", "-40,180"),
        ("path_loss,phase", f"20,{np.pi / 2}", f"40,{np.pi}"),
        ("power,Phase (degrees)", "0.01,90", "0.0001,180"),
        ("|S21| (dB),S21 (°)", "-20,90", "-40,180"),
        ("S21(DB),S21(DEG)", "-20,90", "-40,180"),
        ('"dB(S(2,1)) []","ang_deg(S(2,1)) [deg]"', "-20,90", "-40,180"),
        ("re:Trc1_S21,im:Trc1_S21", "0,0.1", "-0.01,0"),
        ("Real,Imaginary,gain_db", "0,0.1,-20", "-0.01,0,-40"),
    ],
)
def test_paths_and_ports_share_the_names_of_gains(header, first, second):
    same(table(f"port,{header}\n0,{first}\n1,{second}"), LINK)
    text = f"user,aoa_deg,aod_deg,{header}\n0,50,60,{first}\n0,70,80,{second}"
    close(table(text, ft.load_paths).gain, LINK[0])


def test_a_power_beside_the_channel_is_not_its_gain():
    with warned("ignoring the columns power_db"):
        same(table("port,power_db,mag,phase_deg\n0,9,0.1,90\n1,9,0.01,180"), LINK)


def test_axes_of_parts_of_length_one_and_of_subcarriers():
    stacked = np.stack([H.real, H.imag], 1)
    same(arrays(options={"axis_order": "bcumn"}, H=stacked), H)
    for order in ("b1um1n", "bumn"):
        same(arrays(options={"axis_order": order}, H=H[:, None, :, :, None]), H)
    same(arrays(options={"axis_order": "fumn", "subcarrier": 1}, H=H), H[1])
    with warned("real and imaginary parts, name it c"):
        arrays(H=stacked[0])
    for options, message in (
        ({"axis_order": "fumn"}, "2 subcarriers.*--subcarrier"),
        ({"axis_order": "fumn", "subcarrier": 2}, "it has only 2"),
        ({"axis_order": "bcmn"}, "has length 3"),
        ({"axis_order": "cumn"}, "the gains are complex"),
    ):
        with pytest.raises(ValueError, match=message):
            arrays(options=options, H=H)
    np.savez("p.npz", gain=np.stack([LINK[0].real, LINK[0].imag], -1), **ANGLES)
    close(ft.load_paths("p.npz", axis_order="ulc").gain, LINK[0])
    text = "port,subcarrier,H\n0,7,1j\n1,7,2j\n0,9,0.1j\n1,9,-0.01"
    same(table(text, subcarrier=1), LINK)
    same(table("0+0.1i\n-0.01+0i", axis_order="nm"), LINK)


def test_a_grid_is_asked_for_and_then_read_from_axes_or_matrices():
    x, y = X[:4], 2 * X[:4]
    grid = H[0, ..., :4]
    places = [(a, b) for a in x for b in y]
    with pytest.raises(ValueError, match='grid of 4 × 4 ports, or 4 .* diagonal.*"mxy"'):
        arrays(H=grid, x=x, y=y)
    same(arrays(options={"axis_order": "umn"}, H=grid, x=x, y=y), grid, np.c_[x, y])
    flat = grid.reshape(1, 3, 16)
    same(arrays(".mat", {"axis_order": "mxy"}, H=grid, x=x, y=y), flat, places)
    across, down = np.meshgrid(x, y)
    same(arrays(options={"axis_order": "myx"}, H=grid.mT, x=across, y=down), flat, places)
    same(arrays(H=flat, places=places), flat, places)


def test_a_sweep_beside_its_carrier():
    options, content = {"frequency": 28.001e9}, {"H": H.transpose(1, 2, 3, 0), "fc": 28e9}
    for sweep in ({"frequencies": [27.999e9, 28.001e9]}, {"f": [-1e6, 1e6]}):
        same(arrays(options=options, **content, **sweep), H[1])
    with pytest.raises(ValueError, match="offset"):
        arrays(options=options, **content, f=[0, 1e6])
    options["columns"] = {"frequency_offset_mhz": "f"}
    same(arrays(options=options, **content, f=[0, 1]), H[1])


@pytest.mark.parametrize(
    ("more", "message", "options", "places"),
    [
        ({"lambda": 0.1}, "may be in metres", {"length_unit": "m"}, 10 * X),
        ({"fc": 599_584_916}, "may be in metres", {"length_unit": "m"}, 2 * X),
        ({"num_subcarriers": 3}, "may count subcarriers", {"axis_order": "bumn"}, X),
        ({"h": H[0, 0, 0]}, "H and h differ only in letter", {"columns": {"H": "H"}}, X),
        ({"phase": X + 1}, "ignoring the arrays phase", {"columns": {"phase": None}}, X),
        ({"F": H[0, 0]}, "ignoring the arrays F", {"columns": {"frequency": ""}}, X),
    ],
)
def test_what_may_change_the_reading_is_named_until_it_is_settled(more, message, options, places):
    with warned(message):
        same(arrays(".mat", H=H, x=X, **more), H, X)
    same(arrays(".mat", options, H=H, x=X, **more), H, places)


def test_a_path_response_matrix_under_any_name_with_direction_cosines():
    rng = np.random.default_rng(0)
    sigma = H[0, 0, :3, :2]
    ends = {
        f"{name}_{end}": rng.uniform(-0.7, 0.7, count)
        for end, count in (("r", 3), ("t", 2))
        for name in ("theta", "phi")
    }
    savemat("a.mat", ends | {"Sigma": sigma, "sigma": 0.1})
    with warned("Sigma and sigma differ only in letter case"):
        paths = ft.load_paths("a.mat", angles="cosine")
    close(paths.gain, sigma.reshape(1, -1))
    close(paths.arrival[0], np.repeat(np.c_[ends["theta_r"], ends["phi_r"]], 2, 0))
    savemat("a.mat", ends | {"PRM": sigma})
    for options in ({"variable": "PRM"}, {"columns": {"Sigma": "PRM"}}):
        close(ft.load_paths("a.mat", angles="cosine", **options).gain, paths.gain)
