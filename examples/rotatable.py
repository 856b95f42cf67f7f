"""Directional antennas that slide and turn, against the same ones on a fixed line that turn too."""

import math

import fastorch as ft


def main(out="runs/rotatable.png"):
    paths = ft.random_paths(batch=4, users=3, paths=4, seed=0)
    turn = ft.Box(4, low=-math.pi / 3, high=math.pi / 3, of="base_station")
    problem = ft.Problem(
        ft.ChannelModel(ft.models.rotatable, users=3, gain=paths.gain, arrival=paths.arrival),
        ft.FixedArray(1),
        ft.FluidArray(4, size=4, min_spacing=0.5),
        snr_db=10,
        variables={"boresight": turn},
    )
    fixed, found = ft.solve(problem, "fixed"), ft.solve(problem)
    print(fixed, found, sep="\n")
    print("boresights in degrees:", found.variables["boresight"][0].rad2deg().round().tolist())
    found.plot(out)
    return fixed, found


if __name__ == "__main__":
    main()
