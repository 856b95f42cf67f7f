"""Two users in one direction, at different distances: only a wide array can tell them apart."""

import numpy as np

import fastorch as ft


def draw(batch, seed, users):
    """Lines of sight from about 20, 40, ... wavelengths in front of the aperture."""
    rng = np.random.default_rng(seed)
    ahead = 20 * np.arange(1, users + 1) + rng.uniform(-2, 2, (batch, users))
    source = np.stack([0.3 * ahead, ahead], -1)[:, :, None]
    return {"gain": np.ones((batch, users, 1), complex), "source": source}


def main(out="runs/near_field.png"):
    channel = ft.ChannelModel(ft.models.near_field, users=2, **draw(4, 0, 2))
    station = ft.FluidArray(4, size=20, min_spacing=0.5)
    problem = ft.Problem(channel, ft.FixedArray(1), station, snr_db=10, objective="mmse")
    fixed, found = ft.solve(problem, "fixed"), ft.solve(problem)
    print(fixed, found, sep="\n")
    found.plot(out)
    return fixed, found


if __name__ == "__main__":
    main()
