from pathlib import Path

import torch

import fastorch as ft

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
MUNICH_DELAYS = ROOT / "examples" / "munich_28ghz_delays.csv"
MUNICH = ROOT / "examples" / "munich_28ghz.csv"
RAIL = ROOT / "examples" / "rail_28ghz.csv"


def make(batch=4, users=2, paths=4, array=None, station=8, snr_db=10.0, seed=0, planar=False):
    drawn = ft.random_paths(batch, users, paths, seed, planar=planar)
    station = ft.FixedArray(station) if isinstance(station, int) else station
    return ft.Problem(drawn, array or ft.FluidArray(3, 4.0), station, snr_db)


def close(actual, expected, atol=1e-9):
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual, expected.expand_as(actual), atol=atol, rtol=0)


def same_bits(a, b):
    return torch.equal(a.positions, b.positions) and torch.equal(a.capacity, b.capacity)


GEOMETRIES = {
    "line": (ft.FluidArray(3, 4.0, 0.5), ft.FixedArray(8)),
    "plane": (ft.FluidArray(3, (1.5, 1.0), 0.5), ft.FixedArray(6)),
    "vertical line": (ft.FluidArray(2, (0, 2.0), 0.5), ft.FixedArray(4)),
    "ports": (ft.FluidArray(3, 3.0, 0.45, ports=16), ft.FixedArray(4)),
    "planar ports": (ft.FluidArray(3, (1.5, 1.0), 0.5, ports=(7, 5)), ft.FixedArray(4)),
    "fluid station": (ft.FixedArray(2), ft.FluidArray(4, 5.0, 0.5)),
    "both ends": (ft.FluidArray(2, (1.5, 1.5), 0.5), ft.FluidArray(3, (2.0, 2.0), 0.5)),
    "station ports": (ft.FluidArray(2, 2.0), ft.FluidArray(3, 3.0, ports=7)),
    "unequal": (
        [ft.FluidArray(1, 2.0), ft.FluidArray(5, (2.0, 1.0), 0.3)],
        ft.FixedArray(positions=[[0, 0], [0.5, 0.2], [1.7, 1.0]]),
    ),
}


def geometry(name, batch=3, **others):
    array, station = GEOMETRIES[name]
    return make(batch, array=array, station=station, planar=True, **others)


UNEVEN = [0.9, -0.4, 0.0, 0.35, 1.6, 0.5, 2.2]
SCATTERED = [(0, 0), (0.3, 0.1), (-0.4, 0.6), (0.5, 0.5), (1.0, -0.2), (0.2, 1.0)]


def port_geometries(antennas):
    """Small enough for brute force, with this many antennas at each user."""
    line, lone = ft.FluidArray(antennas, places=UNEVEN, min_spacing=0.5), ft.FixedArray(antennas)
    return {
        "users": (line, ft.FixedArray(3)),
        "users' planes": (
            ft.FluidArray(antennas, places=SCATTERED, min_spacing=0.6),
            ft.FixedArray(3),
        ),
        "station": (lone, ft.FluidArray(3, 2.0, 0.5, ports=9)),
        "station's plane": (lone, ft.FluidArray(3, (1.0, 0.5), 0.55, ports=(4, 2))),
        "both ends": (
            ft.FluidArray(antennas, places=UNEVEN[:4], min_spacing=0.4),
            ft.FluidArray(2, places=SCATTERED[:5]),
        ),
    }


def tabled(arrays, batch=3, users=2, snr_db=10.0, seed=0, **others):
    channels = ft.rich_scattering(batch, users, *arrays, seed=seed)
    return ft.Problem(channels, *arrays, snr_db, **others)
