import json
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import savemat

import fastorch as ft
from tests.helpers import DATA, close

SIONNA = dict(np.load(DATA / "munich_sionna.npz"))
CENTRED = {"user_origin": 0.75, "bs_origin": 1.75}
pytestmark = pytest.mark.filterwarnings("ignore:blocked users")


def assert_rebuilds_sionnas_channel(paths, users=slice(None)):
    built = ft.channel(ft.Problem(paths, ft.FixedArray(4), ft.FixedArray(8))).numpy()
    expected = SIONNA["channel_8x4"][users]
    error = np.linalg.norm(built - expected, axis=(-2, -1))
    assert (error <= 1e-5 * np.linalg.norm(expected, axis=(-2, -1))).all()


def test_sionnas_arrays_rebuild_its_own_channel():
    gains = SIONNA | {"a": SIONNA["gain"]}
    assert_rebuilds_sionnas_channel(ft.from_sionna(gains, carrier_phase=False, **CENTRED))
    assert_rebuilds_sionnas_channel(ft.from_sionna(DATA / "munich_sionna.npz", **CENTRED))
    groups = [[0, 5], [22, 3]]
    assert_rebuilds_sionnas_channel(
        ft.from_sionna(SIONNA, users=groups, **CENTRED), np.array(groups)
    )


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_sionnas_own_shapes_in_either_direction(link):
    def shaped(name, pad=0.0):
        values = np.nan_to_num(SIONNA[name], nan=pad)
        return np.stack([0 * values, values], 0 if link == "uplink" else 1)

    sent, received = "tr" if link == "uplink" else "rt"
    a = shaped("a")[:, None, :, None]
    traced = SimpleNamespace(
        a=(a.real, a.imag),
        tau=shaped("tau", -1),
        theta_t=shaped(f"theta_{sent}"),
        phi_t=shaped(f"phi_{sent}"),
        theta_r=shaped(f"theta_{received}"),
        phi_r=shaped(f"phi_{received}"),
    )
    paths = ft.from_sionna(
        traced, link=link, base_station=1, frequency=SIONNA["frequency"], **CENTRED
    )
    assert_rebuilds_sionnas_channel(paths)
    with pytest.raises(ValueError, match="frequency is needed"):
        ft.from_sionna(traced, link=link)


def deepmimo_arrays():
    """The same rays as a downlink in DeepMIMO's units."""
    angles = {"aod_el": "theta_r", "aod_az": "phi_r", "aoa_el": "theta_t", "aoa_az": "phi_t"}
    gain = SIONNA["gain"].astype(complex)
    return {name: np.rad2deg(SIONNA[own].astype(float)) for name, own in angles.items()} | {
        "power": 20 * np.log10(abs(gain)),
        "phase": np.angle(gain, deg=True),
        "delay": SIONNA["tau"],
    }


@pytest.mark.parametrize("source", ["object", "npz", "mat"])
def test_deepmimo_objects_and_files(tmp_path, source):
    arrays = deepmimo_arrays()
    for name, values in arrays.items():
        file = tmp_path / f"{name}_t001_tx000_r000.{source}"
        savemat(file, {name: values}) if source == "mat" else np.savez(file, **{name: values})
    given = SimpleNamespace(**arrays) if source == "object" else tmp_path
    assert_rebuilds_sionnas_channel(ft.from_deepmimo(given, **CENTRED))


def test_blocked_users_are_reported_and_add_nothing():
    arrays = deepmimo_arrays()
    arrays = {
        name: np.concatenate([values[:1], np.nan * values[:1]]) for name, values in arrays.items()
    }
    with pytest.warns(ft.FastorchWarning, match="blocked.*user 1"):
        both = ft.from_deepmimo(arrays)
    pair, alone = (
        ft.solve(ft.Problem(paths, ft.FluidArray(2, 3), ft.FixedArray(4), 110), "spread")
        for paths in (both, ft.from_deepmimo(arrays, users=[0]))
    )
    close(pair.capacity, alone.capacity)


def test_axes_orient_the_arrays_and_strongest_prunes():
    live = ~np.isnan(SIONNA["tau"][0])
    zenith, azimuth = SIONNA["theta_t"][0, live], SIONNA["phi_t"][0, live]
    paths = ft.from_sionna(SIONNA, users=[0], user_axes="-zx")
    close(
        paths.departure[0], np.stack([-np.cos(zenith), np.sin(zenith) * np.cos(azimuth)], -1), 1e-6
    )
    close(
        ft.from_sionna(SIONNA, users=[0], user_axes=[[0, 0, -2], [1, 0, 0]]).departure,
        paths.departure,
    )
    close(ft.from_sionna(SIONNA, users=[0], strongest=1).gain.abs(), paths.gain.abs().max())
    for bad, message in (
        ({"user_axes": "xx"}, "right angles"),
        ({"users": [99]}, "users has 99"),
        ({"axes": "y"}, "unknown"),
    ):
        with pytest.raises(ValueError, match=message):
            ft.from_sionna(SIONNA, **bad)


def nist_lines():
    """The same rays for two users, to and from node 0, at two times."""
    for user, down in np.ndindex(2, 2):
        live = ~np.isnan(SIONNA["tau"][user])
        own = {
            name: SIONNA[name][user, live].astype(complex if name == "a" else float)
            for name in ("a", "tau", "theta_t", "phi_t", "theta_r", "phi_r")
        }
        sent, received = "rt" if down else "tr"
        values = {
            "Gain": 20 * np.log10(abs(own["a"])),
            "Phase": np.angle(own["a"]),
            "Delay": own["tau"],
            "AODEL": np.rad2deg(own[f"theta_{sent}"]),
            "AODAZ": np.rad2deg(own[f"phi_{sent}"]),
            "AOAEL": np.rad2deg(own[f"theta_{received}"]),
            "AOAAZ": np.rad2deg(own[f"phi_{received}"]),
        }
        ends = {"TX": 0, "RX": user + 1} if down else {"TX": user + 1, "RX": 0}
        yield json.dumps(ends | {name: [v.tolist(), v[0]] for name, v in values.items()})


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_nist_qd(tmp_path, link):
    file = tmp_path / "qd.json"
    file.write_text("\r\n".join(nist_lines()), "utf-16")
    paths = ft.from_nist_qd(file, link=link, frequency=SIONNA["frequency"], **CENTRED)
    exact = SIONNA | {"a": SIONNA["a"] * np.exp(-2j * np.pi * SIONNA["frequency"] * SIONNA["tau"])}
    expected = ft.from_sionna(exact, users=[0, 1], carrier_phase=False, **CENTRED)
    close(paths.gain[0], expected.gain, 1e-13)
    close(paths.arrival[0], expected.arrival, 1e-6)
    assert (paths.gain[1] != 0).sum(-1).tolist() == [1, 1]
    with pytest.warns(ft.FastorchWarning, match="carrier phase"):
        ft.from_nist_qd(file, users=[2])
    file.write_text("\n".join(nist_lines())[:-30])
    with pytest.raises(ValueError, match="line 4"):
        ft.from_nist_qd(file)
