"""The entry point: paths, or an ensemble of them, from pilots."""

from typing import Any

import numpy as np

from fastorch import limits
from fastorch.channels.ensemble import Ensemble
from fastorch.errors import check_integer
from fastorch.estimation.checks import warn_if_unexplained, warn_if_unreliable
from fastorch.estimation.frame import NormalisedPilots
from fastorch.estimation.pilots import Pilots, check_pilots
from fastorch.estimation.posterior import draw_paths
from fastorch.estimation.pursuit import MOST_PATHS, fit_paths
from fastorch.tensors import read_seed

_UNDETECTED_PATHS = 1
"""The number of paths that a draw adds to those found, to stand for the ones below the noise."""


def estimate_paths(
    pilots: Pilots, paths: int | None = None, draws: int | None = None, seed: Any = 0
) -> Any:
    """The paths that explain the pilots best, in least squares; or an ensemble of likely ones.

    Angles are found off any grid, by a local search. Paths are planar if the probes or the base
    station are, and a direction's cosine is 0 along an axis that they do not span.

    It adds one path at a time, at the best match on a grid, and refines all gains and angles
    together by Levenberg-Marquardt. It stops when a path would explain no more than noise could,
    and then tries to replace or drop each.

    The search is local. Paths that arrive together are told apart by the probes alone, and may be
    fitted by wrong or surplus ones even without noise.

    Without `paths`, a draw has one path more than the estimate, to stand for those below the noise.
    Sixteen Markov chains start at the estimate, with the gains integrated out, and give a draw
    every 12 sweeps. They are not checked for convergence: so short a run suffices for choosing
    positions, but it favours the estimate where distant angles fit alike, so do not read credible
    intervals from it.

    Args:
        pilots: what was measured.
        paths: each user's number of paths, up to 32. By default it is read from the pilots; users
            who have fewer than others are padded with zero gains, and one who has none is
            `blocked`.
        draws: return this many draws from the posterior, on which `solve` finds a design that is
            robust to the pilots' uncertainty. The prior is that of `random_paths`, scaled to the
            pilots' power.
        seed: of the draws; a whole number.

    Returns:
        `Paths` `[B, U, L]`, strongest first; or with `draws`, an `Ensemble` of them.

    Warns:
        FastorchWarning: if the probes confuse directions, a user's pilots look like noise, or the
            paths found leave far more than the stated noise.

    Examples:
        >>> paths = ft.Paths(gain=[[1]], aoa=[[1.0]], aod=[[2.0]])
        >>> fluid = ft.FluidArray(2, size=3)
        >>> pilots = ft.sound(ft.Problem(paths, fluid, ft.FixedArray(4)), snr_db=60)
        >>> found = ft.estimate_paths(pilots, paths=1)
        >>> round(found.aoa.item(), 2), round(found.aod.item(), 2)
        (1.0, 2.0)
    """
    check_pilots(pilots)
    paths = None if paths is None else check_integer("paths", paths, 1, MOST_PATHS)
    draws = None if draws is None else check_integer("draws", draws, 1, limits.MEMBERS)
    seed, frame = read_seed(seed), NormalisedPilots(pilots)
    warn_if_unreliable(frame, "their paths are a guess")
    fit = fit_paths(frame, paths)
    if paths is None:
        warn_if_unexplained(frame, fit)
    if draws is None:
        return frame.paths(fit.paths)
    counts = np.full(len(frame.rows), paths) if paths else fit.counts + _UNDETECTED_PATHS
    found = draw_paths(frame, fit, counts, draws, seed)
    return Ensemble([frame.paths(found[:, draw]) for draw in range(draws)])
