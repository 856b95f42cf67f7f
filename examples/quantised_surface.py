"""A reflecting surface (RIS) whose phases have only a few bits, with a fluid base station."""

from pathlib import Path

from matplotlib.figure import Figure

import fastorch as ft


def draw(batch, seed, users):
    """The paths to the surface and from it. The direct paths are blocked."""
    inward, outward = (
        ft.random_paths(batch, users, 3, [seed, 0]),
        ft.random_paths(batch, 1, 3, [seed, 1]),
    )
    return {
        "in_gain": 0.1 * inward.gain,
        "in_arrival": inward.arrival,
        "out_gain": outward.gain,
        "out_departure": outward.departure,
        "out_arrival": outward.arrival,
    }


def main(out="runs/quantised_surface.png", batch=4, elements=16, bits=(1, 2, 3), effort="balanced"):
    channel = ft.ChannelModel(ft.models.surface, users=2, **draw(batch, 0, 2))
    arrays = ft.FixedArray(1), ft.FluidArray(3, size=4, min_spacing=0.5)

    def solved(method, levels):
        phases = {"phases": ft.Phases(elements, levels=levels)}
        return ft.solve(ft.Problem(channel, *arrays, 10, variables=phases), method, effort=effort)

    figure, last = Figure(layout="constrained"), []
    axes = figure.subplots()
    # Both methods choose the phases.
    for name, method, colour in (("Half-wave array", "fixed", "C1"), ("Fluid array", "auto", "C0")):
        solutions = [solved(method, 2**count) for count in bits]
        rates = [solution.value.mean().item() for solution in solutions]
        continuous = solved(method, None).value.mean().item()
        print(f"{name}:", *(f"{rate:.2f}" for rate in rates), f"and {continuous:.2f} if continuous")
        axes.plot(bits, rates, "o-", color=colour, label=name)
        axes.axhline(continuous, color=colour, linestyle=":", label=f"{name}, continuous phases")
        last.append(solutions[-1])
    axes.set(xlabel="Bits for each phase", ylabel="Sum capacity (bit/s/Hz)", xticks=bits)
    axes.margins(y=0.15)
    axes.legend()
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out)
    return tuple(last)


if __name__ == "__main__":
    main()
