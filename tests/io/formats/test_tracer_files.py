"""Each tracer's files give the channel that was traced, and say so where they cannot."""

import gzip
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import fastorch as ft
from tests import writers
from tests.helpers import close
from tests.io.formats.tracer_writers import raymobtime, winprop
from tests.writers import FREQUENCY, GAIN, LIVE, RAYS, assert_channel, traced_channel

pytestmark = pytest.mark.filterwarnings("error::fastorch.FastorchWarning", "ignore:blocked users")
SIONNAS_ROUNDING = 0.03
FIVE_USERS = np.concatenate([traced_channel(), np.zeros((1, 8, 4))])
FILES = {
    "insite": writers.insite,
    "insite folder": lambda folder: writers.insite(folder).parent,
    "deepmimo 3": writers.deepmimo3,
    "deepmimo 4 by insite": writers.deepmimo4,
    "deepmimo 4 by sionna": partial(writers.deepmimo4, tracer="Sionna Ray Tracing"),
    "deepmimo 4 by another": partial(writers.deepmimo4, tracer="Another"),
    "deepmimo 4 file": lambda folder: writers.deepmimo4(folder) / "power_t001_tx000_r000.npz",
    "nist": writers.nist,
    "nist folder": lambda folder: writers.nist(folder) and folder,
    "nist text": partial(writers.nist, form="text"),
    "nist sensing": partial(writers.nist, form="sensing", phase_output=True),
    "nist phase output": partial(writers.nist, phase_output=True),
    "nyusim text": writers.nyusim,
    "nyusim mat": partial(writers.nyusim, suffix=".mat"),
    "winprop": winprop,
    "raymobtime": raymobtime,
}


def warned(message):
    return pytest.warns(ft.FastorchWarning, match=message)


@pytest.mark.parametrize("frequency", [None, FREQUENCY])
@pytest.mark.parametrize("name", FILES)
def test_the_carrier_is_in_the_gains_once_and_delays_are_kept(tmp_path, name, frequency):
    paths = ft.load_paths(FILES[name](tmp_path), frequency=frequency)
    assert_channel(paths, FIVE_USERS if paths.shape[-2] == 5 else None)
    assert paths.shape[-2] == (5 if name.startswith(("insite", "deepmimo 3")) else 4)
    close(paths.as_batch().delay[-1, :4], np.nan_to_num(RAYS["tau"])[:, : paths.shape[-1]], 1e-15)


@pytest.mark.parametrize("kind", ["paths", "cir", "0.19"])
@pytest.mark.parametrize("squeezed", [False, True])
def test_sionnas_versions_and_cir(kind, squeezed):
    arrays = {n: np.squeeze(a) if squeezed else a for n, a in writers.sionna_arrays(kind).items()}
    assert_channel(ft.from_sionna(arrays), tolerance=SIONNAS_ROUNDING, free_phase=kind != "paths")


def test_sionnas_time_steps_are_samples_and_its_mask_is_kept():
    arrays = writers.sionna_arrays("0.19")
    arrays["a"] = arrays["a"] * [1, 2]
    arrays["mask"] = np.broadcast_to(np.arange(4)[:, None] > 0, arrays["tau"].shape)
    expected = traced_channel() * np.reshape([[0, 1, 1, 1], [0, 2, 2, 2]], (2, 4, 1, 1))
    assert_channel(ft.from_sionna(arrays), expected, SIONNAS_ROUNDING, free_phase=True)


def test_phases_that_prove_nothing_get_a_warning_and_an_option():
    arrays = {name: np.squeeze(a) for name, a in writers.sionna_arrays("cir").items()}
    arrays["a"] = arrays["a"] * np.exp(2j * np.pi * np.random.default_rng(0).random(LIVE.shape))
    with warned("--carrier included"):
        ft.from_sionna(arrays)
    close(ft.from_sionna(arrays, carrier="included").gain[0, :3], arrays["a"][0, :3])


def test_cir_alone_lacks_only_the_angles():
    arrays = writers.sionna_arrays("cir")
    with pytest.raises(ValueError, match=r"lacks theta_t, phi_t, theta_r, phi_r; cir\(\)"):
        ft.from_sionna((arrays["a"], arrays["tau"]))


def test_a_sionna_downlink_has_its_receivers_as_users():
    swap = str.maketrans("tr", "rt")
    arrays = {n[:-1] + n[-1].translate(swap): np.nan_to_num(a)[:, None] for n, a in RAYS.items()}
    traced = SimpleNamespace(**arrays, frequency=FREQUENCY)
    with warned("read as a downlink"):
        assert_channel(ft.from_sionna(traced), tolerance=SIONNAS_ROUNDING)
    assert_channel(ft.from_sionna(traced, users=[0, 1]), traced_channel()[:2], SIONNAS_ROUNDING)
    assert ft.from_sionna(traced, link="uplink").shape[0] == 1
    assert ft.from_sionna(traced, base_station=2).shape[0] == 1


def test_units_that_a_tracer_cannot_have_written():
    arrays = writers.sionna_arrays()
    degrees = {n: np.rad2deg(a) if n.endswith(("_t", "_r")) else a for n, a in arrays.items()}
    with warned("read in degrees"):
        assert_channel(ft.from_sionna(degrees), tolerance=SIONNAS_ROUNDING)
    assert_channel(ft.from_sionna(degrees, angle_unit="deg"), tolerance=SIONNAS_ROUNDING)
    for wrong, options in ((arrays | {"frequency": 28.0}, {}), (arrays, {"frequency": 28})):
        with pytest.raises(ValueError, match="looks like GHz.*28e9"):
            ft.from_sionna(wrong, **options)
    assert_channel(ft.from_sionna(arrays | {"frequency": 28}, frequency=28e9), None, 0.03)
    with warned("traced at 2.8e.10 Hz"):
        ft.from_sionna(arrays, frequency=3.5e9)

    arrays = writers.deepmimo_arrays()
    radians = {n: np.deg2rad(a) if n.startswith("ao") else a for n, a in arrays.items()}
    with warned("read in radians"):
        assert_channel(ft.from_deepmimo(radians))
        assert_channel(ft.from_deepmimo(radians | {"phase": np.angle(GAIN)}))
    with warned("--delay-unit ns"):
        ft.from_deepmimo(arrays | {"delay": RAYS["tau"] * 1e9})
    with pytest.raises(ValueError, match="watts"):
        ft.from_deepmimo(arrays | {"power": abs(GAIN) ** 2})


def test_without_metadata_the_phases_show_whether_they_hold_the_carrier(tmp_path):
    bare = writers.deepmimo_arrays(RAYS["a"])
    assert_channel(ft.from_deepmimo(writers.deepmimo_arrays(), frequency=FREQUENCY))
    assert_channel(ft.from_deepmimo(bare, frequency=FREQUENCY))
    with warned("lack the carrier"):
        ft.from_deepmimo(bare)
    alone = writers.nist(tmp_path, phase_output=True).rename(tmp_path / "alone.json")
    assert_channel(ft.from_nist_qd(alone, frequency=FREQUENCY))


def test_base_station_counts_deepmimos_stations(tmp_path):
    assert_channel(ft.load_paths(writers.deepmimo4(tmp_path), base_station=1))  # by its set
    writers.deepmimo4(tmp_path, stations=2)
    with pytest.raises(ValueError, match="--base-station.*1: set 1 point 1"):
        ft.load_paths(tmp_path)
    assert_channel(ft.load_paths(tmp_path, base_station=0))
    assert_channel(ft.load_paths(tmp_path, base_station=1), 2 * traced_channel())
    with warned("stations or sets of links"):
        assert_channel(ft.load_paths(tmp_path, base_station=2), 2 * traced_channel())
    with warned("look like stations"):
        ft.load_paths(tmp_path / "power_t001_tx000_r001.mat", carrier="included")


@pytest.mark.parametrize("clue", ["txrx", "positions"])
def test_a_dataset_of_several_stations(clue):
    parts = []
    for station, receivers in np.ndindex(2, 2):
        arrays = writers.deepmimo_arrays(RAYS["a"] * (station + 1))
        part = {name: values[: 2 if receivers else 4] for name, values in arrays.items()}
        if clue == "txrx":
            part["txrx"] = {"tx_set_id": 1, "tx_idx": station, "rx_set_id": receivers}
        else:
            part |= {"tx_pos": np.eye(3)[station], "rx_pos": np.eye(3)[:2] * (2 - receivers)}
        parts.append(part)
    dataset = SimpleNamespace(**{name: [part[name] for part in parts] for name in parts[0]})
    dataset.rt_params = SimpleNamespace(raytracer_name="Sionna Ray Tracing", frequency=FREQUENCY)
    with pytest.raises(ValueError, match="choose one station"):
        ft.from_deepmimo(dataset)
    assert_channel(ft.from_deepmimo(dataset, base_station=1), 2 * traced_channel())


def test_a_datasets_rotations_turn_its_arrays():
    def turned_y(x, y, z):
        x, y, z = np.deg2rad([x, y, z])
        tilted = np.sin(x) * np.sin(y) + 1j * np.cos(x)  # in the horizontal plane, before z's turn
        return [
            (tilted * np.exp(1j * z)).real,
            (tilted * np.exp(1j * z)).imag,
            np.sin(x) * np.cos(y),
        ]

    each = np.random.default_rng(0).uniform(-90, 90, (4, 3))
    turns = {"bs_antenna": {"rotation": [10, 20, 60]}, "ue_antenna": {"rotation": each}}
    dataset = writers.deepmimo_arrays() | {"ch_params": turns}
    expected = traced_channel([turned_y(*own) for own in each], turned_y(10, 20, 60))
    assert_channel(ft.from_deepmimo(dataset), expected)
    groups = [[3, 0], [1, 2]]
    assert_channel(ft.from_deepmimo(dataset, users=groups), expected[np.array(groups)])
    assert_channel(ft.from_deepmimo(dataset, user_axes="y", bs_rotation=[0, 0, 0]))
    turns["ue_antenna"]["rotation"] = [[0, 30]] * 3
    with pytest.raises(ValueError, match="--user-rotation"):
        ft.from_deepmimo(dataset)


def test_deepmimo_3_stations_parts_and_power(tmp_path):
    writers.deepmimo3(tmp_path)
    assert_channel(ft.load_paths(tmp_path / "BS1_UE_0-3.mat"), traced_channel()[:3])
    with pytest.raises(ValueError, match="no users"):
        ft.load_paths(tmp_path / "BS1_BS.mat")
    writers.deepmimo3(tmp_path, station=7)
    with pytest.raises(ValueError, match="from 1, 7"):
        ft.load_paths(tmp_path)
    (tmp_path / "params.mat").unlink()
    with warned("--traced-power-dbm"):
        ft.load_paths(tmp_path, base_station=7)
    paths = ft.load_paths(tmp_path, base_station=7, users=[3], traced_power_dbm=5)
    assert_channel(paths, traced_channel()[3:])


def test_a_transmitter_that_is_the_user(tmp_path):
    paths = ft.load_paths(writers.insite(tmp_path), link="uplink", base_station=2)
    built = ft.channel(ft.Problem(paths, ft.FixedArray(8), ft.FixedArray(4)))
    close(built, traced_channel()[1].T[None], 1e-12)


def test_insite_without_phases_and_packed(tmp_path):
    file = writers.insite(tmp_path)
    (tmp_path / "rays.gz").write_bytes(gzip.compress(file.read_bytes()))
    assert ft.inspect_paths(tmp_path / "rays.gz").users == ["1", "2", "3", "4", "5"]
    rows = [line.split() for line in file.read_text().splitlines()]
    file.write_text("\n".join(" ".join(r[:3] + r[4:] if len(r) == 9 else r) for r in rows))
    with pytest.raises(ValueError, match="line 5: .*no phase column"):
        ft.load_paths(file)


@pytest.mark.parametrize("mark", [",", ";", '"\t"'])
def test_tracers_text_as_a_spreadsheet_saves_it(tmp_path, mark):
    scenario, table = writers.nist(tmp_path, phase_output=True), writers.nyusim(tmp_path)
    for file in (tmp_path / "Input" / "paraCfgCurrent.txt", table):
        file.write_text(file.read_text().replace("\t", mark), "utf-16", newline="\r\n")
    assert_channel(ft.load_paths(scenario))
    assert_channel(ft.load_paths(table))


def test_a_nist_nodes_arrays(tmp_path):
    file = writers.nist(tmp_path, arrays=2)
    with warned("several arrays.*--bs-array"):
        assert_channel(ft.from_nist_qd(file))
    assert_channel(ft.from_nist_qd(file, bs_array=1), 2 * traced_channel())
    with pytest.raises(ValueError, match="array 1 of node 1"):
        ft.from_nist_qd(file, user_array=1)


def test_one_nist_text_file_in_either_direction(tmp_path):
    file = writers.nist(tmp_path, form="text") / "Tx2Rx0.txt"
    file.write_text("0\n" + file.read_text())
    expected = traced_channel()[1:2] * np.reshape([0, 1, 1], (3, 1, 1, 1))
    assert_channel(ft.from_nist_qd(file), expected)
    reversed_ = ft.Problem(
        ft.from_nist_qd(file, base_station=2), ft.FixedArray(8), ft.FixedArray(4)
    )
    close(ft.channel(reversed_).mT, expected, 1e-12)
    with (tmp_path / "Input" / "paraCfgCurrent.txt").open("a") as settings:
        settings.write("numberOfTimeDivisions\t1\n")
    with warned("several arrays"):
        ft.from_nist_qd(file)
