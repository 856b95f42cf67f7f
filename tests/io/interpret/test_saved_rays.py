"""Rays under people's own names give the channel that was traced; what cannot is refused."""

import json

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import fastorch as ft
from fastorch.io.store.channels import fingerprint
from fastorch.studies.plan.study import Study
from tests import writers
from tests.helpers import close
from tests.io.containers.test_user_files import as_csv
from tests.io.formats.tracer_writers import raymobtime, winprop
from tests.writers import (
    DECIBELS,
    FREQUENCY,
    GAIN,
    LIVE,
    RAYS,
    STATION,
    USER,
    assert_channel,
    cell,
    traced_channel,
)

pytestmark = pytest.mark.filterwarnings("error::fastorch.FastorchWarning", "ignore:blocked users")
PHASE, ROW = np.angle(GAIN), np.indices(GAIN.shape)[0]
UPLINK = {"aoa": STATION[1], "zoa": STATION[0], "aod": USER[1], "zod": USER[0]}
MATLAB = {"PathLoss": -DECIBELS, "PhaseShift": -PHASE, "PropagationDelay": RAYS["tau"]}
PAIRS = {
    "AngleOfDeparture": np.stack([STATION[1], 90 - STATION[0]]),
    "AngleOfArrival": np.stack([USER[1], 90 - USER[0]]),
}


def warned(message):
    return pytest.warns(ft.FastorchWarning, match=message)


@pytest.fixture(params=["table", "npz", "struct"])
def load(request, tmp_path):
    """Reads the same quantities `[user, path]` from each kind of file."""

    def saved_and_loaded(arrays, rows=LIVE, **options):
        file = tmp_path / {"table": "a.csv", "npz": "a.npz", "struct": "a.mat"}[request.param]
        if request.param == "table":
            file.write_text(as_csv({n: a[rows] for n, a in ({"user": ROW} | arrays).items()}))
        else:
            np.savez(file, **arrays) if request.param == "npz" else savemat(file, {"rays": arrays})
        return ft.load_paths(file, **options)

    return saved_and_loaded


def named(names, vertical=np.asarray, unit=np.asarray):
    angles = STATION[1], vertical(STATION[0]), USER[1], vertical(USER[0])
    return dict(zip(names.split(), map(unit, angles), strict=True))


def from_horizon(zenith):
    return 90 - zenith


@pytest.mark.parametrize(
    "angles",
    [
        UPLINK,
        named("AoA ZoA AoD ZoD", unit=np.deg2rad),
        named("aoa_deg eoa_deg aod_deg eod_deg", from_horizon),
        named("aoaAz aoaEl aodAz aodEl", from_horizon),
        named("aoa_az_deg aoa_el_deg aod_az_deg aod_el_deg"),
        named("DoA_phi DoA_theta DoD_phi DoD_theta"),
        named("azimuth_rx zenith_rx azimuth_tx zenith_tx", unit=np.deg2rad),
        {"aoa_rad": np.deg2rad(STATION[1]), "eoa_deg": 90 - STATION[0]}
        | {"aod_deg": USER[1], "zod_deg": USER[0]},
    ],
    ids=" ".join,
)
def test_an_azimuth_with_a_vertical_angle(load, angles):
    assert_channel(load({"gain": GAIN} | angles, link="uplink"))


@pytest.mark.parametrize(
    ("gains", "options"),
    [
        ({"gain": abs(GAIN), "phases": PHASE}, {}),
        ({"gain_db": DECIBELS, "phase_deg": np.rad2deg(PHASE)}, {}),
        ({"gain_real": GAIN.real, "gain_imag": GAIN.imag}, {}),
        ({"Magnitude": abs(GAIN), "Phase": PHASE}, {"link": "uplink"}),
        ({"power": abs(GAIN) ** 2, "phase": PHASE}, {"link": "uplink"}),
        ({"path_loss_db": -DECIBELS, "phase": PHASE}, {"link": "uplink"}),
        ({"power_dbm": DECIBELS + 7, "phase": PHASE}, {"link": "uplink", "traced_power_dbm": 7}),
    ],
)
def test_each_form_of_gain_for_rays_and_for_a_line(load, gains, options):
    assert_channel(load(gains | UPLINK, **options))
    way = [np.sin(np.deg2rad(end)).prod(0) for end in (STATION, USER)]
    line = {"aoa_rad": np.arccos(-way[0]), "aod_rad": np.arccos(way[1])}
    assert_channel(load(gains | line, **{n: v for n, v in options.items() if n != "link"}))


def test_a_mask_rules_paths_out(load):
    filled = {name: np.where(LIVE, a, a[0, 0]) for name, a in ({"gain": GAIN} | UPLINK).items()}
    assert_channel(load(filled | {"mask": LIVE}, rows=ROW >= 0))
    assert_channel(load({"gain": GAIN, "valid": 1 * LIVE} | UPLINK, rows=ROW >= 0))
    with pytest.raises(ValueError, match="mask.* 1 or 0"):
        load(filled | {"mask": 2 * LIVE})


def test_what_rays_leave_open_is_said(load):
    swapped = named("aod zod aoa zoa")
    with warned("who transmits.*--link uplink"):
        assert_channel(load({"power": abs(GAIN) ** 2, "phase": PHASE} | swapped))
    upward = named("aoa aoa_el aod aod_el", lambda zenith: abs(90 - zenith))
    with warned("may be zeniths.*--angles elevation"):
        load({"gain": GAIN} | upward)
    with pytest.raises(ValueError, match="lacks the zenith or elevation of departure"):
        load({"gain": GAIN} | {name: UPLINK[name] for name in ("aoa", "zoa", "aod")})
    with warned("ignoring the .* (rays.)?zoa, (rays.)?zod"):
        paths = load({"gain": GAIN} | UPLINK, angles="axis", angle_unit="deg")
    close(paths.aoa[0, :3], np.deg2rad(STATION[1][0, :3].astype(float)), 1e-6)


def test_angles_outside_their_range_are_refused(load):
    signed = named("aoa zoa aod zod", from_horizon)
    with pytest.raises(ValueError, match="zeniths of departure.*--angles elevation"):
        load({"gain": GAIN} | signed)
    assert_channel(load({"gain": GAIN} | signed, angles="elevation"))
    with pytest.raises(ValueError, match="elevations of departure.*--angles zenith"):
        load({"gain": GAIN} | named("aoa eoa aod eod"))
    with pytest.raises(ValueError, match="swapped"):
        load({"gain": GAIN} | named("zoa aoa zod aod"))
    with pytest.raises(ValueError, match="magnitude is negative"):
        load({"magnitude": abs(GAIN) * np.where(ROW, 1, -1), "phase": PHASE} | UPLINK)


def test_a_tracers_values_outside_their_range():
    sionna, deepmimo = writers.sionna_arrays(), writers.deepmimo_arrays()
    sionna |= {name: np.pi / 2 - sionna[name] for name in ("theta_t", "theta_r")}
    signed = deepmimo | {name: 90 - deepmimo[name] for name in ("aoa_el", "aod_el")}
    for read, arrays in ((ft.from_sionna, sionna), (ft.from_deepmimo, signed)):
        with pytest.raises(ValueError, match="between 0° and 180°"):
            read(arrays)
        assert_channel(read(arrays, angles="elevation"), tolerance=0.03)
    with pytest.raises(ValueError, match="delay .* cannot be negative"):
        ft.from_deepmimo(deepmimo | {"delay": -RAYS["tau"]})
    with pytest.raises(ValueError, match="one unit"):
        ft.from_sionna(writers.sionna_arrays() | {"phi_t": np.nan_to_num(USER[1])[None]})
    with warned("points up at both ends"):
        ft.from_deepmimo(deepmimo | dict.fromkeys(("aoa_el", "aod_el"), 0 * USER[0]))
    with warned("no azimuth passes"):
        ft.from_deepmimo(deepmimo | dict.fromkeys(("aoa_az", "aod_az"), RAYS["phi_t"]))
    with warned("no passive channel"):
        ft.from_deepmimo(deepmimo | {"power": -DECIBELS})
    with warned("--phase-unit rad"):
        ft.from_deepmimo(deepmimo | {"phase": PHASE}, carrier="included")


@pytest.mark.parametrize("sign", [1, -1])
def test_matlabs_rays_in_a_table_show_their_phases_sign(tmp_path, sign):
    columns = MATLAB | {"PhaseShift": sign * PHASE, "Frequency": FREQUENCY + 0 * ROW}
    columns |= {f"{name}_{i + 1}": pair[i] for name, pair in PAIRS.items() for i in range(2)}
    columns |= {"Receiver": 10 * ROW + 5, "LineOfSight": ROW % 2}
    file = tmp_path / "rays.csv"
    file.write_text(as_csv({name: column[LIVE] for name, column in columns.items()}))
    assert_channel(ft.load_paths(file))
    chosen = ft.inspect_paths(file, users=[25, 5])
    assert chosen.users == ["25", "5"]
    assert_channel(chosen.paths, traced_channel()[[2, 0]])
    file.write_text(file.read_text().replace("Frequency", "Bandwidth"))
    with warned("programs use both signs"):
        ft.load_paths(file)


def test_matlabs_rays_in_structs(tmp_path):
    def rays(user):
        fields = MATLAB | PAIRS | {"Frequency": FREQUENCY + 0 * ROW}
        paths = np.flatnonzero(LIVE[user])
        entries = [tuple(a[..., user, i].reshape(-1, 1) for a in fields.values()) for i in paths]
        return np.array(entries, [(name, "O") for name in fields])

    joined = {name: a[..., 0, LIVE[0]] for name, a in (MATLAB | PAIRS).items()}
    for variables, users in (
        ({"rays": cell(map(rays, range(4)))}, 4),
        ({"r": rays(0)}, 1),
        (joined, 1),
    ):
        savemat(tmp_path / "a.mat", variables)
        paths = ft.load_paths(tmp_path / "a.mat", link="downlink", carrier="conjugate")
        assert_channel(paths, traced_channel()[:users])


def test_phases_are_drawn_on_request_only(load):
    powers = {"gain_db": DECIBELS} | UPLINK
    with pytest.raises(ValueError, match="no phases.*--draw-phases"):
        load(powers)
    first, again, other = (load(powers, draw_phases=seed) for seed in (0, 0, 1))
    assert fingerprint(first) == fingerprint(again) != fingerprint(other)
    close(first.gain.abs(), load({"gain": GAIN} | UPLINK).gain.abs(), 1e-12)
    assert first.gain[first.gain != 0].sgn().mean().abs() < 0.4
    close(load(powers, draw_phases=0, users=[2]).gain[0, :3], first.gain[2, :3], 0)
    with pytest.raises(ValueError, match="does not apply, since it has phases"):
        load({"gain": GAIN} | UPLINK, draw_phases=0)


def test_drawn_phases_in_python_a_command_and_a_study(run, tmp_path):
    line = {"aoa": RAYS["theta_r"], "aod": RAYS["theta_t"]}
    for gains in ({"gain": abs(GAIN)}, {"gain_db": DECIBELS}):
        np.savez("a.npz", **gains, **line)
        with warned("no phases.*--draw-phases"):
            ft.load_paths("a.npz")
    paths = ft.load_paths("a.npz", draw_phases=3)
    assert run("convert a.npz b.npz --draw-phases 3")[0] == 0
    study = Study({"name": "a", "methods": ["fixed"], "file": {"path": "a.npz", "draw_phases": 3}})
    close(ft.load_paths("b.npz").gain, paths.gain, 0)
    close(study.paths.gain[0], paths.gain, 0)
    assert "seed 3" in run("inspect a.npz --draw-phases 3")[1]


def test_a_builder_and_a_profile_are_named_and_drawn(tmp_path):
    angles = named("AoD EoD AoA EoA", from_horizon, np.deg2rad)
    power = abs(GAIN) ** 2
    savemat(tmp_path / "b.mat", angles | {"gain": power, "pow": power * 9, "taus": RAYS["tau"]})
    with pytest.raises(ValueError, match="QuaDRiGa.*--draw-phases"):
        ft.load_paths(tmp_path / "b.mat")
    drawn, traced = ft.load_paths(tmp_path / "b.mat", draw_phases=0), writers.deepmimo_arrays()
    close(drawn.gain.abs(), ft.from_deepmimo(traced).gain.abs(), 1e-12)
    close(drawn.arrival, ft.from_deepmimo(traced).arrival, 1e-6)

    profile = {"powers": [0, -20], "aod": [30, 0], "zod": [90, 90], "aoa": [0, 9], "zoa": [80, 99]}
    (tmp_path / "p.json").write_text(json.dumps(profile | {"num_clusters": 2}))
    (tmp_path / "p.csv").write_text(as_csv({"Cluster": [1, 2]} | profile))
    for name in ("p.json", "p.csv"):
        with pytest.raises(ValueError, match="CDL.*--draw-phases"):
            ft.load_paths(tmp_path / name)
    paths = ft.load_paths(tmp_path / "p.json", draw_phases=0, link="downlink")
    close(paths.gain.abs(), [[1, 0.1]])
    close(paths.arrival[0, :, 0], [-0.5, 0])
    with warned("one user's"):
        close(ft.load_paths(tmp_path / "p.csv", draw_phases=0, link="downlink").gain, paths.gain)


def test_sionnas_a_in_parts_or_as_a_magnitude():
    arrays = {name: a for name, a in RAYS.items() if name != "a"} | {"frequency": FREQUENCY}
    parts = {"a_real": RAYS["a"].real, "a_imag": RAYS["a"].imag}
    for gains in (parts, {"a": abs(GAIN), "phase": PHASE}, {"a_abs": abs(GAIN), "a_phase": PHASE}):
        assert_channel(ft.from_sionna(arrays | gains), tolerance=0.03)
    with warned("a is real.*--draw-phases"):
        ft.from_sionna(arrays | {"a": abs(GAIN)})


def test_too_few_paths_to_show_the_carrier():
    def few(arrays):
        return {name: a[:2, :4] for name, a in arrays.items()}

    cir, deepmimo = few(RAYS | {"a": GAIN}), few(writers.deepmimo_arrays())
    with warned("too few.*lack the carrier's, so it is added.*--carrier included"):
        ft.from_sionna(cir, frequency=FREQUENCY)
    pair = {
        "a": np.stack([cir["a"].real, cir["a"].imag]),
        "tau": cir["tau"] - np.nanmin(cir["tau"], 1)[:, None],
    }
    with warned("too few"):
        ft.from_sionna(cir | pair, frequency=FREQUENCY)
    with warned("too few.*so it is added"):
        ft.from_deepmimo(deepmimo, frequency=FREQUENCY)
    with warned("too few.*none is added.*--carrier missing"):
        ft.from_deepmimo(deepmimo)
    bare = few(writers.deepmimo_arrays(RAYS["a"])) | {"carrier_frequency": FREQUENCY}
    close(ft.from_deepmimo(bare, carrier="missing").gain, np.nan_to_num(GAIN[:2, :4]), 1e-12)
    for user in range(4):  # the other users' paths are evidence too
        paths = ft.from_sionna(RAYS | {"a": GAIN}, frequency=FREQUENCY, users=[user])
        assert_channel(paths, traced_channel()[[user]])


def test_deepmimos_arrays_with_a_mask_and_an_axis_of_transmitters(tmp_path):
    filled = {n: np.where(LIVE, a, a[0, 0]) for n, a in writers.deepmimo_arrays().items()}
    filled["mask"] = LIVE
    assert_channel(ft.from_deepmimo(filled))
    assert_channel(ft.from_deepmimo({n: a * LIVE for n, a in filled.items() if n != "mask"}))
    with warned("ignoring the arrays mask"):
        ft.from_deepmimo(filled | {"mask": np.arange(4) > 0})
    both = {name: np.stack([a[::-1], a]) for name, a in filled.items()}
    np.savez(tmp_path / "a.npz", **both)
    for source in (both, tmp_path / "a.npz"):
        assert_channel(ft.from_deepmimo(source, base_station=1))
        with pytest.raises(ValueError, match="choose one station"):
            ft.from_deepmimo(source)


def test_a_dynamic_scenarios_scenes_are_samples(tmp_path):
    for name, scale, count in (("t0", 1, None), ("t1", 2, 1)):
        (tmp_path / name).mkdir()
        writers.deepmimo4(tmp_path / name)
        for field, values in writers.deepmimo_arrays(scale * GAIN).items():
            np.savez(tmp_path / name / f"{field}_t001_tx000_r000.npz", values[:, :count])
    read = ft.inspect_paths(tmp_path)
    assert read.samples == ["t0", "t1"]
    assert_channel(read.paths[0])
    close(read.paths.gain[1].sum(-1), 2 * GAIN[:, 0], 1e-12)
    assert ft.load_paths(tmp_path, link="uplink", user_set=0).shape[:2] == (2, 1)
    for field, values in writers.deepmimo_arrays().items():
        np.savez(tmp_path / "t1" / f"{field}_t001_tx000_r000.npz", values[:3])
    with pytest.raises(ValueError, match="scenes differ"):
        ft.load_paths(tmp_path)


def test_what_deepmimo_leaves_out_of_its_paths_is_said():
    arrays = writers.deepmimo_arrays()

    def read(pattern, **more):
        antennas = {"ue_antenna": {"radiation_pattern": pattern}}
        return ft.from_deepmimo(arrays | {"ch_params": antennas} | more)

    read("isotropic")
    with warned("ue_antenna.radiation_pattern is halfwave-dipole"):
        assert_channel(read("halfwave-dipole"))
    with warned("bs field of view"):
        read("isotropic", bs_fov=[120, 90])


def test_a_scenario_converted_from_aodt():
    arrays = writers.deepmimo_arrays()
    arrays |= {"aod_el": 90 - STATION[0], "aoa_el": USER[0] - 90, "aoa_az": USER[1] + 180}
    arrays["rt_params"] = {"raytracer_name": "Aerial Omniverse Digital Twin", "frequency": 28e9}
    with warned("along the ray.*--user-axes=-y-z"):
        ft.from_deepmimo(arrays, angles="elevation")
    assert_channel(ft.from_deepmimo(arrays, angles="elevation", user_axes="-y-z"), tolerance=1e-5)


@pytest.mark.parametrize("suffix", [".txt", ".mat"])
def test_nyusims_paths_below_the_threshold(tmp_path, suffix):
    file = writers.nyusim(tmp_path, suffix)
    rows = np.loadtxt(tmp_path / "DirPDPInfo.txt", skiprows=1)
    lost = np.c_[[2, 5], [9, 9], np.full((2, 9), np.nan)]
    rows = np.r_[rows[:3], lost, rows[3:]]
    savemat(file, {"DirPDPInfo": rows}) if suffix == ".mat" else np.savetxt(file, rows)
    assert_channel(ft.load_paths(file), np.r_[traced_channel(), np.zeros((1, 8, 4))])


def test_winprops_switches_powers_and_times(tmp_path):
    assert_channel(ft.load_paths(winprop(tmp_path, "10 W", ids=False)))
    file = winprop(tmp_path, times=2)
    assert_channel(paths := ft.load_paths(file))
    assert paths.shape[:2] == (2, 4)
    file.write_bytes(file.read_bytes().replace(b"DOPPLER_SHIFT YES", b"DOPPLER_SHIFT NO"))
    with pytest.raises(ValueError, match="header's switches"):
        ft.load_paths(file)
    with pytest.raises(ValueError, match="WinProp wrote no phases"):
        ft.load_paths(file := winprop(tmp_path, phase=False))
    close(ft.load_paths(file, draw_phases=0).gain.abs(), paths.gain[0].abs(), 1e-12)


def test_older_layouts_without_phases_are_drawn(tmp_path):
    episode, insite = raymobtime(tmp_path), writers.insite(tmp_path)
    sizes = [ft.load_paths(file).gain.abs() for file in (episode, insite)]
    with h5py.File(episode, "r+") as root:
        root["allEpisodeData"] = root.pop("allEpisodeData")[..., :7]
    rows = [line.split() for line in insite.read_text().splitlines()]
    insite.write_text("\n".join(" ".join(r[:3] + r[4:] if len(r) == 9 else r) for r in rows))
    for file, expected in zip((episode, insite), sizes, strict=True):
        with pytest.raises(ValueError, match="no phase.*--draw-phases"):
            ft.load_paths(file)
        close(ft.load_paths(file, draw_phases=0).gain.abs(), expected, 1e-12)


def test_what_is_not_read_is_named(tmp_path):
    savemat(tmp_path / "c.mat", {"c": {"coeff": GAIN, "delay": RAYS["tau"]}})
    with pytest.raises(ValueError, match="QuaDRiGa channel"):
        ft.load_paths(tmp_path / "c.mat")
    with pytest.raises(ValueError, match="name one file, such as c.mat"):
        ft.load_paths(tmp_path)
    savemat(tmp_path / "city.1.CIR.mat", {"CIR_array_full": np.zeros(9)})
    for source in (tmp_path, tmp_path / "city.1.CIR.mat"):
        with pytest.raises(ValueError, match="DeepMIMO version 1 or 2"):
            ft.load_paths(source)


def test_nyusims_layout_with_zeniths_takes_the_option_that_its_refusal_names(tmp_path):
    rows = np.loadtxt(file := writers.nyusim(tmp_path), skiprows=1)
    rows[:, [6, 8]] = 90 - rows[:, [6, 8]]
    np.savetxt(file, rows)
    with pytest.raises(ValueError, match="--angles zenith"):
        ft.load_paths(file)
    assert_channel(ft.load_paths(file, angles="zenith"))
