"""The Munich rays as WinProp and Raymobtime write them. Each takes a folder and returns a file."""

import h5py
import numpy as np

from tests.writers import DECIBELS, FREQUENCY, GAIN, LIVE, RAYS, STATION, USER


def winprop(folder, power="40 dBm", ids=True, phase=True, times=1):
    """Both powers are 10 W."""
    wavelength = 299_792_458 / FREQUENCY
    volts = abs(GAIN) * 4 * np.pi * np.sqrt(30 * 10) / wavelength
    angles = np.deg2rad([*STATION[::-1], *USER[::-1]]).astype(float)
    lines = ["LL_EDGE 0.00,0.00", f"POWER {power} OutputPower", "FREQUENCY 28000.000"]
    lines += ["INTERACTION_TYPE 1", f"POINT_PATH_ID {ids:d}", "ANGLES YES", "DOPPLER_SHIFT YES"]
    lines += [f"PHASE {'YES' if phase else 'NO'}", '* Material 1 "Béton"']
    for time, user in np.ndindex(times, 4):
        lines += [f"NEW_TIME_STEP {time}.0", f"POINT_PLANE {user}.5 0.5 1.5 {user}"]
        for path in np.flatnonzero(LIVE[user]):
            at = user, path
            row = [RAYS["tau"][at] * 1e9, 20 * np.log10(volts[at] * 1e6), 0, 1]
            row += [f'"{user}-0"', path] * ids + [-np.angle(GAIN[at]) % (2 * np.pi)] * phase
            row += [*angles[:, user, path], 0, "1.0 1.0 1.0 R"]
            lines.append(" ".join(map(str, ["PATH", *row])))
    (file := folder / "Site Rays.str").write_text("\n".join(lines), "cp1252")
    return file


def raymobtime(folder):
    scene = np.stack([DECIBELS, RAYS["tau"], *STATION, *USER, LIVE, np.angle(GAIN, deg=True)], -1)
    with h5py.File(file := folder / "munich_e0.hdf5", "w") as root:
        root["allEpisodeData"] = np.stack([scene, scene])
    return file
