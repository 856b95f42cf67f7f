"""Files in other programs' formats, written from the Munich rays, and the channel that they hold.

Each tracer's writer takes a folder and returns the file or folder to read.
"""

import json

import h5py
import numpy as np
from scipy.io import savemat

import fastorch as ft
from tests.helpers import DATA

SIONNA = dict(np.load(DATA / "munich_sionna.npz"))
FREQUENCY = float(SIONNA["frequency"])
RAYS = {name: SIONNA[name][:4] for name in ("a", "tau", "theta_t", "phi_t", "theta_r", "phi_r")}
LIVE = ~np.isnan(RAYS["tau"])
GAIN = RAYS["a"] * np.exp(-2j * np.pi * FREQUENCY * RAYS["tau"])
DECIBELS = 20 * np.log10(abs(GAIN))
USER, STATION = (np.rad2deg([RAYS[f"theta_{end}"], RAYS[f"phi_{end}"]]) for end in "tr")


def traced_channel(user_axis=(0, 1, 0), bs_axis=(0, 1, 0)):
    """`[user, 8, 4]` for half-wave lines, in the tracers' own convention."""

    def response(angles, axis, count):
        zenith, azimuth = np.deg2rad(np.nan_to_num(angles))
        way = [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)]
        along = (np.stack(way, -1) * np.reshape(axis, (-1, 1, 3))).sum(-1)
        return np.exp(1j * np.pi * along[..., None] * np.arange(count))

    ends = response(STATION, bs_axis, 8), response(USER, user_axis, 4)
    return np.einsum("ul,ulm,uln->umn", np.nan_to_num(GAIN), *ends)


def channel_of(paths):
    return ft.channel(ft.Problem(paths, ft.FixedArray(4), ft.FixedArray(8))).numpy()


def assert_channel(paths, expected=None, tolerance=1e-6, free_phase=False):
    """With `free_phase` each user may be off by one phase, as after shifting its delays."""
    built, expected = channel_of(paths), traced_channel() if expected is None else expected
    assert built.shape[-3:] == expected.shape[-3:]
    if free_phase:
        built = built * np.exp(
            1j * np.angle((built.conj() * expected).sum((-2, -1), keepdims=True))
        )
    error = np.linalg.norm(built - expected, axis=(-2, -1))
    assert (error <= tolerance * np.linalg.norm(expected, axis=(-2, -1))).all()


def _rows(user, *columns):
    return np.array([column[user, LIVE[user]] for column in columns])


def insite(folder):
    lines = ["# Receiver Set: Munich", "5"]
    for user in range(4):
        rows = _rows(user, DECIBELS, np.angle(GAIN, deg=True), RAYS["tau"], *USER, *STATION).T
        lines += [f"{user + 1} {len(rows)}", "-90.0 1e-07 1e-08"]
        for number, row in enumerate(rows):
            lines += [f"{number + 1} 1 {' '.join(map(str, row))}", "Tx-R-Rx ", *["1.5 2 0"] * 3]
    file = folder / "munich.paths.t001_01.r002.p2m"
    file.write_text("\n".join([*lines, "5 0", ""]))
    return file


def deepmimo3(folder, station=1):
    for first, last in ((0, 3), (3, 5)):
        cells = np.empty((1, last - first), object)
        for user in range(first, last):
            columns = np.angle(GAIN, deg=True), RAYS["tau"], DECIBELS + 5, *USER[::-1]
            p = _rows(user, *columns, *STATION[::-1], LIVE) if user < 4 else np.zeros((0, 0))
            cells[0, user - first] = {"p": p}
        savemat(folder / f"BS{station}_UE_{first}-{last}.mat", {"channels": cells})
    savemat(folder / f"BS{station}_BS.mat", {"channels": cells})
    savemat(folder / "params.mat", {"carrier_freq": FREQUENCY, "transmit_power": 5.0})
    return folder


def deepmimo_arrays(gain=GAIN):
    angles = dict(zip(("aod_el", "aod_az", "aoa_el", "aoa_az"), (*STATION, *USER), strict=True))
    power = 20 * np.log10(abs(gain))
    return angles | {"power": power, "phase": np.angle(gain, deg=True), "delay": RAYS["tau"]}


def deepmimo4(folder, tracer="Remcom Wireless Insite", stations=1):
    """Station k has k + 1 times the gains. Each also has links to the stations, set 1."""
    gain = RAYS["a"] if "Sionna" in tracer else GAIN
    for station in range(stations):
        for name, values in deepmimo_arrays(gain * (station + 1)).items():
            np.savez(folder / f"{name}_t001_tx00{station}_r000.npz", **{name: values})
            savemat(folder / f"{name}_t001_tx00{station}_r001.mat", {name: values[:stations, :1]})
    params = {
        "rt_params": {"raytracer_name": tracer, "frequency": FREQUENCY},
        "txrx_sets": {"txrx_set_0": {"is_tx": False}, "txrx_set_1": {"is_tx": True}},
    }
    (folder / "params.json").write_text(json.dumps(params))
    return folder


def sionna_arrays(kind="paths"):
    """An uplink in Sionna's shapes: "paths", "cir" or "0.19". The last two start delays at 0."""
    tau = RAYS["tau"] - (0 if kind == "paths" else np.nanmin(RAYS["tau"], 1, keepdims=True))
    a = RAYS["a"] * np.exp(-2j * np.pi * FREQUENCY * tau) if kind == "cir" else RAYS["a"]
    arrays = {name: np.nan_to_num(values)[None] for name, values in RAYS.items()}
    arrays["tau"] = np.nan_to_num(tau, nan=-1)[None]
    a = np.nan_to_num(a)[None, None, :, None]
    arrays["a"] = np.stack([a.real, a.imag]) if kind == "paths" else a[..., None]
    if kind == "0.19":
        arrays = {name: values[None] for name, values in arrays.items()}
    return arrays | {"frequency": FREQUENCY}


def sionna(folder, kind="paths"):
    np.savez(folder / "sionna.npz", **sionna_arrays(kind))
    return folder / "sionna.npz"


def nist(folder, form="json", phase_output=False, arrays=1):
    """Users 1 to 4 send to node 0 at two times. Its array k has k + 1 times the gains."""
    out = folder / "Output" / "Ns3" / "QdFiles"
    out.mkdir(parents=True)
    (folder / "Input").mkdir()
    (folder / "Input" / "paraCfgCurrent.txt").write_text(
        "ParameterName\tParameterValue\ncarrierFrequency\t28e9\n"
        f"enablePhaseOutput\t{phase_output:d}\n"
    )
    keys = "TX RX PAA_TX PAA_RX Delay Gain Phase AODEL AODAZ AOAEL AOAAZ"
    if form == "sensing":
        keys = "tx rx paaTx paaRx delay gain phase aodEl aodAz aoaEl aoaAz"
    lines = []
    for user, array in np.ndindex(4, arrays):
        phase = -np.angle(GAIN) if phase_output else np.angle(RAYS["a"])
        rows = _rows(user, RAYS["tau"], DECIBELS + 20 * np.log10(array + 1), phase, *USER, *STATION)
        values = [user + 1, 0, 0, array, *([row, row] for row in rows.tolist())]
        lines.append(json.dumps(dict(zip(keys.split(), values, strict=True))))
        if form == "text":
            step = [str(rows.shape[1]), *(",".join(map(str, row)) for row in rows)]
            (out / f"Tx{user + 1}Rx0.txt").write_text("\n".join(step * 2) + "\n")
    if form == "text":
        return out
    (out / "qdOutput.json").write_text("\n".join(lines))
    return out / "qdOutput.json"


def nyusim(folder, suffix=".txt"):
    run = np.arange(1, 5)[:, None] + 0 * DECIBELS
    ends = STATION[1], 90 - STATION[0], USER[1], 90 - USER[0]
    columns = run, run, RAYS["tau"] * 1e9, DECIBELS + 30, np.angle(GAIN), *ends, run, run
    rows = np.concatenate([_rows(user, *columns).T for user in range(4)])
    header = "Simulation Run Number\tT-R Separation Distance (m)\tTime Delay (ns)"
    np.savetxt(folder / "DirPDPInfo.txt", rows, "%.9f", "\t", header=header, comments="")
    savemat(folder / "DirPDPInfo.mat", {"DirPDPInfo": rows})
    savemat(folder / "BasicParameters.mat", {"BasicParameters": {"TXPower": 30, "Frequency": 28}})
    return folder / f"DirPDPInfo{suffix}"


def cell(entries):
    return np.fromiter(entries, object)[None]


def save_v73(file, variables):
    """As MATLAB lays out its HDF5: reversed axes, real and imag fields, and cells by reference."""

    def put(group, name, value):
        if isinstance(value, dict):
            struct = group.create_group(name)
            for field, own in value.items():
                put(struct, field, own)
            return struct
        value = np.atleast_2d(value).T
        if value.dtype == object:
            store = group.file.require_group("#refs#")
            refs = [put(store, str(len(store)), entry).ref for entry in value.flat]
            return group.create_dataset(
                name, data=np.reshape(refs, value.shape), dtype=h5py.ref_dtype
            )
        if np.iscomplexobj(value):
            value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        return group.create_dataset(name, data=value)

    with h5py.File(file, "w", userblock_size=512) as root:
        for name, value in variables.items():
            put(root, name, value)
    with open(file, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_octave(file, variables):
    def lines(name, value):
        yield f"# name: {name}"
        if isinstance(value, dict):
            yield f"# type: scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}"
            for item in value.items():
                yield from lines(*item)
            return
        value = np.atleast_2d(value)
        kind = {"O": "cell", "c": "complex matrix"}.get(value.dtype.kind, "matrix")
        yield f"# type: {kind}"
        if value.ndim > 2:
            yield f"# ndims: {value.ndim}\n {' '.join(map(str, value.shape))}"
        else:
            yield f"# rows: {value.shape[0]}\n# columns: {value.shape[1]}"
        if kind == "cell":
            for entry in value.T.flat:
                yield from lines("<cell-element>", entry)
            return
        for row in value.T.reshape(-1, 1) if value.ndim > 2 else value:
            yield "".join(f" ({v.real},{v.imag})" if "complex" in kind else f" {v}" for v in row)
        yield "\n"

    body = [line for item in variables.items() for line in lines(*item)]
    file.write_text("\n".join(["# Created by Octave 8.4.0", *body]))
