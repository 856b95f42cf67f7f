"""Reproduce a published outage curve of fluid antenna multiple access, and draw ours beside it.

The curve is from "A New Spatial Block Correlation Model for Fluid Antenna Systems": a million draws
of its simulation of Jakes's model, not of its block approximation. They were run with
`Core/SimOutage.m` of GitHub's preugr/Fluid-antenna-block-diagonal-model (commit a389601),
unchanged, in the setting of `Figure_7.m`. That code has no noise; our study has an SNR of 60 dB.
"""

from pathlib import Path

import numpy as np

import fastorch as ft

ROOT = Path(__file__).parent.parent


def main(draws=100_000, out="runs/fama_outage"):
    with np.load(ROOT / "benchmarks/cases/peers/fama_jakes.npz") as file:
        thresholds, published = file["threshold_db"], file["peer_outage"]
    results = ft.compare(ROOT / "train/fama_outage.toml", out, draws=draws)
    ours, low, high = (own[0, 0] for own in results.outage(thresholds, "sinr_db"))
    print("dB  published  ours (95% interval)")
    for row in zip(thresholds, published, ours, low, high, strict=True):
        print("{:2.0f}  {:9.3g}  {:.3g} ({:.3g} to {:.3g})".format(*row))

    figure = results.plot(kind="outage", threshold=thresholds, threshold_on="sinr_db")
    (axes,), seen = figure.axes, published > 0
    (theirs,) = axes.plot(thresholds[seen], published[seen], "x", color="#D55E00")
    figure.legends.clear()
    axes.legend([axes.lines[0], theirs], ["fastorch", "published code"], loc="lower right")
    figure.savefig(Path(out) / "published.png")
    return ours, published


if __name__ == "__main__":
    main()
