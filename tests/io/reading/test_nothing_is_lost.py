"""No path, row or option is dropped, merged or made up in silence."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import fastorch as ft
from tests import writers
from tests.helpers import close
from tests.io.interpret.test_saved_rays import warned

pytestmark = pytest.mark.filterwarnings("error::fastorch.FastorchWarning", "ignore:blocked users")
HEADER = "user,gain,aoa_deg,aod_deg"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(text):
    Path("t.csv").write_text(text)
    return ft.inspect_paths("t.csv")


def test_a_path_of_0_db_at_zero_angles_is_no_padding():
    def sizes(decibels, **more):
        live = np.array([decibels]) != 0
        angles = {"phase_deg": 40 * live, "aoa_deg": 20 * live, "aod_deg": -30 * live}
        np.savez("a.npz", gain_db=[decibels], **angles, **more)
        return ft.load_paths("a.npz", angles="broadside").gain.abs()[0]

    close(sizes([0, -20]), [1.0, 0.1])
    close(sizes([0, -20, 0, 0]), [1, 0.1, 0, 0])
    close(sizes([-20, 0, 0], mask=[[1, 1, 0]]), [0.1, 1, 0])
    close(sizes([0, -80]), [0, 1e-4])
    with warned("may be a path of 0 dB; add a mask"):
        close(sizes([-20, 0]), [0.1, 0])


@pytest.mark.parametrize("name", ["sample_name", "drop_label", "note", "channel", "tx_x"])
def test_a_label_is_harmless_only_if_each_link_has_one(name):
    rows = "{},0,1j,60,120\n{},0,2j,70,100\n3,1,3j,50,110"
    table(f"{name},{HEADER}\n{rows.format(1, 1)}")
    with warned(f"ignoring the columns {name}"):
        table(f"{name},{HEADER}\n{rows.format(1, 2)}")


def test_labels_beside_one_list_of_paths():
    np.savez("a.npz", gain=[1j, 2], aoa=[1, 2], aod=[2, 1], sample_name=["a", "b"])
    with warned("ignoring the arrays sample_name"):
        ft.load_paths("a.npz")


def test_a_commented_row_is_no_user():
    for row in ("#2,2j,70,100", "% 2,2j,70,100", "# later, perhaps"):
        assert table(f"{HEADER}\n1,1j,60,120\n{row}").users == ["1"]
    assert table(f"{HEADER}\nann,1j,60,120\n#ann,2j,70,100").users == ["ann"]
    assert table(f"{HEADER}\n#1,1j,60,120\n#2,2j,70,100").users == ["#1", "#2"]
    with warned("row 3: '#bob' is read as a name"):
        table(f"{HEADER}\nann,1j,60,120\n#bob,2j,70,100")


def test_the_delays_may_have_their_own_decimal_commas():
    header = f"{HEADER},delay_ns".replace(",", ";")
    for angle in ("60", "60.5"):
        close(table(f"{header}\n0;1j;{angle};120;12,5").paths.delay * 1e9, [[12.5]])
    with warned("delay_ns is left out; row 2: '12,500' is ambiguous"):
        assert table(f"{header}\n0;1j;60.5;120;12,500").paths.delay is None


def test_a_path_needs_its_delay_unless_it_is_padding():
    rays = dict.fromkeys(("theta_t", "phi_t", "theta_r", "phi_r"), [[1.0, 2.0]])
    rays["tau"] = [[1e-7, np.nan]]
    assert ft.from_sionna(rays | {"a": [[1e-4j, 0]]}, carrier_phase=False).shape == (1, 1)
    with pytest.raises(ValueError, match="tau is NaN, but its a is not zero"):
        ft.from_sionna(rays | {"a": [[1e-4j, 1e-5]]}, carrier_phase=False)


def test_options_that_do_not_apply_are_refused_for_mappings():
    for option in ({"sheet": "a"}, {"gain_unit": "db"}, {"variable": "rays"}):
        with pytest.raises(ValueError, match=f"{next(iter(option))} .* appl"):
            ft.from_sionna(writers.sionna_arrays(), **option)
    with pytest.raises(ValueError, match="axis_order .* does not apply"):
        ft.from_deepmimo(writers.deepmimo_arrays(), axis_order="lu")


def test_json_of_arrays_may_name_its_ends():
    record = {"tx": 1, "rx": 0, "gain_re": [[0]], "gain_im": [[2]], "aoa": [[1]], "aod": [[2]]}
    Path("a.json").write_text(json.dumps(record))
    with warned("ignoring the arrays tx, rx"):
        close(ft.load_paths("a.json").gain, [[2j]])


def test_tracers_folders_give_the_true_cause(tmp_path):
    for name in ("three", "four", "nyusim"):
        Path(name).mkdir()
    three, four = writers.deepmimo3(tmp_path / "three"), writers.deepmimo4(tmp_path / "four")
    savemat(next(three.glob("*params.mat")), {"carrier_freq": 28e9})
    with warned("params.mat has no number transmit_power"):
        ft.load_paths(three)
    for file in [*three.glob("BS1_UE*"), *four.glob("*_tx000_*")]:
        other = file.name.replace("BS1", "BS2").replace("tx000", "tx001")
        file.with_name(other).write_bytes(file.read_bytes())
    for scenario in (three, four):
        with pytest.raises(ValueError, match="is the one user, but it has . transmitters"):
            ft.load_paths(scenario, link="uplink", base_station=1)
    file = writers.nyusim(tmp_path / "nyusim")
    savemat(file.with_name("BasicParameters.mat"), {"Frequency": 28})
    with warned("BasicParameters.mat has no number TXPower"):
        ft.load_paths(file)
