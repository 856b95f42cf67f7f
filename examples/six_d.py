"""6D antennas: surfaces of 2 x 2 elements move and turn to the users, against fixed sectors."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import fastorch as ft

CORNERS = 0.5 * np.array([[0, -1, -1], [0, -1, 1], [0, 1, 1], [0, 1, -1]])


def draw(batch, seed, users):
    """One path from each user. They crowd on one side of the mast, mostly below it."""
    rng = np.random.default_rng(seed)
    azimuth, elevation = rng.uniform([-2.5, -0.7], [0.5, 0.2], (batch, users, 2)).transpose(2, 0, 1)
    level = np.cos(elevation)
    arrival = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], -1)
    return {"gain": np.ones((batch, users, 1)), "arrival": arrival[:, :, None]}


def show(axes, solution, title, arrival):
    centre = solution.variables["centre"][0].numpy()
    rotation = ft.models.rotation(solution.variables["turn"][0]).numpy()
    surfaces = centre[:, None] + CORNERS @ rotation.mT
    axes.add_collection3d(Poly3DCollection(surfaces, facecolor="C0", edgecolor="k", alpha=0.6))
    axes.quiver(*centre.T, *rotation[..., 0].T, color="C0", label="Surfaces' normals")
    for direction in arrival:
        axes.plot(*np.outer(direction, [0, 3]), color="C1", linestyle=":", linewidth=0.8)
    axes.scatter(*3 * arrival.T, color="C1", depthshade=False, label="Users' directions")
    axes.set(
        xlim=(-3, 3), ylim=(-3, 3), zlim=(-3, 3), xlabel="x (λ)", ylabel="y (λ)", zlabel="z (λ)"
    )
    axes.set_title(f"{title}: {solution.value.item():.1f} bit/s/Hz")
    axes.set_box_aspect((1, 1, 1), zoom=0.9)


def main(out="runs/six_d.png", surfaces=4, users=6, effort="balanced"):
    data = draw(1, 0, users)
    centre, turn = ft.models.fixed_sectors(surfaces, radius=1.5)
    problem = ft.Problem(
        ft.ChannelModel(ft.models.six_d, users, **data),
        ft.FixedArray(1),
        ft.FixedArray(4 * surfaces),  # a row of the channel for each element
        snr_db=0,
        variables={
            "centre": ft.Box((surfaces, 3), -2.5, 2.5, baseline=centre),
            "turn": ft.Phases((surfaces, 3), baseline=turn),
        },
        subject_to=[ft.models.six_d_clearance],
    )
    fixed, found = ft.solve(problem, "fixed"), ft.solve(problem, effort=effort)
    print(fixed, found, sep="\n")

    figure = Figure((10, 5), layout="constrained")
    left, right = figure.subplots(1, 2, subplot_kw={"projection": "3d"})
    show(left, fixed, "Fixed sectors", data["arrival"][0, :, 0])
    show(right, found, "6D antennas", data["arrival"][0, :, 0])
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out)
    return fixed, found


if __name__ == "__main__":
    main()
