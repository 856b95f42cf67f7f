"""Every array or column is used, known to be harmless, or named in a warning."""

import json

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import fastorch as ft
from fastorch.io.load import read_source
from tests import writers
from tests.io.containers.test_bad_files import SIGMA
from tests.io.containers.test_user_files import (
    AOA,
    ARRAYS,
    COLUMNS,
    DB,
    GAIN,
    PHASE,
    as_csv,
    assert_paths,
)
from tests.io.interpret.test_saved_rays import UPLINK, warned

pytestmark = pytest.mark.filterwarnings("error::fastorch.FastorchWarning", "ignore:blocked users")
TWIST = np.array([0.3, 0.1, 0.7])
KINDS = {
    "line": (ARRAYS, {}),
    "rays": (UPLINK | {"gain": writers.GAIN}, {}),
    "sigma": (SIGMA, {"angles": "zenith"}),
    "sionna": (writers.sionna_arrays(), {}),
    "deepmimo": (writers.deepmimo_arrays(), {}),
    "ports": ({"H": GAIN}, {}),
    "pilots": ({"measured": GAIN, "probes": np.arange(5), "pilot_snr_db": 3}, None),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_reader_of_arrays_names_the_others(tmp_path, kind):
    arrays, options = KINDS[kind]

    def read(**more):
        savemat(file := tmp_path / "a.mat", arrays | more)
        return ft.load_pilots(file) if options is None else read_source(file, options)

    read(snr_db=10, seed=1, note="third run", settings={"bandwidth": 1e8})
    with warned(r"ignoring the arrays twist, tx_power, unit, more\.scale$"):
        read(twist=TWIST, tx_power=23, unit="degrees", more={"scale": 2, "seed": 1})


def test_arrays_beside_a_struct_or_in_another_case_are_named(tmp_path):
    savemat(tmp_path / "a.mat", {"paths": ARRAYS, "mask": AOA > 1})
    with warned("ignoring the arrays mask$"):
        ft.load_paths(tmp_path / "a.mat")
    np.savez(tmp_path / "a.npz", AOA=AOA[::-1], **ARRAYS)
    with warned("aoa and AOA differ only in letter case, and aoa is read"):
        assert_paths(ft.load_paths(tmp_path / "a.npz"))
    with warned("ignoring the arrays twist$"):
        ft.from_deepmimo(writers.deepmimo_arrays() | {"twist": TWIST})


def test_a_copy_is_harmless_only_if_it_agrees(tmp_path):
    file = tmp_path / "a.npz"
    copies = {"gain_db": DB, "phase": PHASE, "aoa_deg": np.rad2deg(AOA), "n": [[5] * 3] * 2}
    np.savez(file, **ARRAYS, **copies, is_los=AOA > 1)
    read = ft.inspect_paths(file)
    assert_paths(read.paths)
    assert "not needed: the arrays gain_db, aoa_deg, n, is_los" in read.conventions
    for name, message in (
        ("gain_db", "arrays gain_db"),
        ("aoa_deg", "aoa_deg"),
        ("phase", "phase"),
    ):
        np.savez(file, **ARRAYS, **{name: copies[name] + 1})
        with warned(message):
            assert_paths(ft.load_paths(file))


def test_a_count_that_ends_early_and_a_shift_of_either_sign(tmp_path):
    np.savez(file := tmp_path / "a.npz", **ARRAYS, num_paths=np.full((2, 3), 4))
    with warned("num_paths is 4, but a user has up to 5"):
        ft.load_paths(file)
    np.savez(file, **ARRAYS | {"gain": abs(GAIN), "PhaseShift": PHASE})
    with warned("MATLAB's rays give a lag"):
        assert_paths(ft.load_paths(file))


def test_a_tables_columns(tmp_path):
    file, rows = tmp_path / "t.csv", np.arange(30)
    file.write_text(as_csv(COLUMNS | {"path": rows, "pl": -DB.ravel(), "fc": 0 * rows + 28e9}))
    assert "not needed: the columns path, pl, fc" in ft.inspect_paths(file).conventions
    for more, name in (({"fc": rows % 2}, "fc"), ({"": rows, "los": rows % 2}, "number 8")):
        file.write_text(as_csv(COLUMNS | more))
        with warned(f"ignoring the columns {name}$"):
            assert_paths(ft.load_paths(file))


def test_tracers_folders_and_records(tmp_path):
    for name in ("four", "three", "nist", "nyusim"):
        (tmp_path / name).mkdir()
    folder = writers.deepmimo4(tmp_path / "four")
    for name in ("inter", "rx_pos", "twist"):
        np.savez(folder / f"{name}_t001_tx000_r000.npz", TWIST)
    three = writers.deepmimo3(tmp_path / "three")
    part = {"channels": writers.cell([{"p": np.zeros((0, 0))}] * 2), "rx_locs": TWIST}
    savemat(three / "BS1_UE_3-5.mat", part | {"twist": TWIST})
    nist = writers.nist(tmp_path / "nist")
    nist.write_text(nist.read_text().replace('"Delay"', f'"twist": {json.dumps([1, 2])}, "Delay"'))
    rows = np.loadtxt(writers.nyusim(tmp_path / "nyusim"), skiprows=1)
    savemat(tmp_path / "nyusim" / "DirPDPInfo.mat", {"DirPDPInfo": rows, "twist": TWIST})
    for source in (folder, three, nist, tmp_path / "nyusim"):
        with warned("ignoring the arrays twist$"):
            ft.load_paths(source)


@pytest.mark.parametrize("block", [0, 512, 4096])
def test_hdf5_with_a_user_block_and_a_named_datatype(tmp_path, block):
    with h5py.File(file := tmp_path / "a.h5", "w", userblock_size=block) as root:
        root["real"] = np.dtype(float)
        for name, array in ARRAYS.items():
            root.create_dataset(name, data=array, dtype=None if name == "gain" else root["real"])
    assert_paths(ft.load_paths(file))
    with h5py.File(file, "r+") as root:
        root["records"], root["link"] = np.zeros(2, "f8,i4"), h5py.SoftLink("/aoa")
    with warned("ignoring the arrays link, records"):
        ft.load_paths(file)


def test_matlabs_classes_mean_reversed_axes_without_its_header(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        for name, array in ARRAYS.items():
            root.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
    assert_paths(ft.load_paths(tmp_path / "a.h5"))


def test_a_lines_values_outside_their_range(tmp_path):
    np.savez(file := tmp_path / "a.npz", **ARRAYS | {"delay": -ARRAYS["delay"]})
    with warned("some are negative.*--delay-unit s"):
        assert ft.load_paths(file).delay is None
    corner = np.full((*GAIN.shape, 2), 0.9)
    np.savez(file, gain=GAIN, arrival=corner, departure=corner / 2)
    with warned("cosines of arrival have a length of up to 1.27"):
        ft.load_paths(file)
    savemat(tmp_path / "s.mat", SIGMA | {"theta_t": -SIGMA["theta_t"]})
    with warned("no zenith is negative"):
        ft.load_paths(tmp_path / "s.mat", angles="zenith")


def test_an_ambiguity_is_listed_under_its_released_prefix(tmp_path):
    file = tmp_path / "rays.csv"
    file.write_text("gain,aoa_az_deg,zoa_deg,aod_az_deg,zod_deg\n1+1j,10,80,20,100\n")
    with pytest.warns(ft.FastorchWarning) as said:
        listed = ft.inspect_paths(file).conventions
    ambiguities = [line.removeprefix("in doubt: ") for line in listed if "in doubt: " in line]
    assert ambiguities and all(any(a in str(w.message) for w in said) for a in ambiguities)
