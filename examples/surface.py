"""A reflecting surface's phases and a base station's positions, chosen together."""

import fastorch as ft


def draw(batch, seed, users):
    """Weak direct paths, and those to and from the surface."""
    direct, inward, outward = (
        ft.random_paths(batch, count, 3, seed=[seed, hop])
        for hop, count in enumerate([users, users, 1])
    )
    return {
        "gain": 0.2 * direct.gain,
        "arrival": direct.arrival,
        "in_gain": 0.1 * inward.gain,
        "in_arrival": inward.arrival,
        "out_gain": outward.gain,
        "out_departure": outward.departure,
        "out_arrival": outward.arrival,
    }


def main(out="runs/surface.png"):
    problem = ft.Problem(
        ft.ChannelModel(ft.models.surface, users=2, **draw(4, 0, 2)),
        ft.FixedArray(1),
        ft.FluidArray(3, size=4, min_spacing=0.5),
        snr_db=10,
        variables={"phases": ft.Phases(16)},
    )
    fixed, found = ft.solve(problem, "fixed"), ft.solve(problem)  # both choose the phases
    print(fixed, found, sep="\n")
    found.plot(out)
    return fixed, found


if __name__ == "__main__":
    main()
