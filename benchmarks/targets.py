"""The time of the costlier kinds of work, in multiples of the baseline's, beside their quality.

Name rows to run only those: `python -m benchmarks.targets gradient auto`.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import fastorch as ft
from benchmarks import reference
from benchmarks.common import case_problem, header, peer_problem, real_problem, row
from benchmarks.objectives import repeated
from benchmarks.race import CASE, USUAL, race


class Trial(NamedTuple):
    work: Callable[[], list[ft.Solution]]
    repeats: int
    quality: Callable[[np.ndarray], str]
    """Of the values that `work` finds."""


def _share(values: np.ndarray, case: dict) -> str:
    return f"{reference.share(values, case):.2%} share"


def penalty_mm() -> Trial:
    def quality(values: np.ndarray) -> str:
        native = ft.solve(USUAL[:4], "penalty-mm", backend="torch").value.numpy()
        return f"within {np.abs(values - native).max():.3f} bit of the `torch` back end"

    return Trial(lambda: [ft.solve(USUAL[:4], "penalty-mm")], 3, quality)


def coupling() -> Trial:
    problem, case = real_problem("coupling/weak")
    batch = repeated(problem, 64)
    return Trial(lambda: [ft.solve(batch)], 3, lambda v: _share(v[: len(problem)], case))


def f_wmmse() -> Trial:
    problem, case = peer_problem("f_wmmse")
    peer = case["peer_rate"].mean()
    return Trial(
        lambda: [ft.solve(problem)], 3, lambda v: f"{v.mean() - peer:.2f} bit/s/Hz over the peer"
    )


def many_users() -> Trial:
    arrays = ft.FixedArray(1), ft.FluidArray(30, 30, 0.5)
    problem = ft.Problem(ft.random_paths(8, 20, 5), *arrays, 20, objective="zf", downlink=True)
    return Trial(lambda: [ft.solve(problem)], 5, lambda v: f"{v.mean():.2f} bit/s/Hz")


def gradient() -> Trial:
    return Trial(
        lambda: [ft.solve(USUAL[0], "gradient")],
        9,
        lambda _: _share(ft.solve(USUAL, "gradient").value.numpy(), CASE),
    )


def auto() -> Trial:
    fresh = case_problem(CASE, 1024)
    return Trial(
        lambda: [ft.solve(fresh)], 21, lambda _: _share(ft.solve(USUAL).value.numpy(), CASE)
    )


TRIALS = {
    "penalty-mm": (penalty_mm, "`penalty-mm` on cvxpylayers, 4 channels of `two_users`"),
    "coupling": (coupling, "Coupled users, `coupling/weak`, a batch of 64"),
    "f_wmmse": (f_wmmse, "Downlink MMSE to users with several antennas, `peers/f_wmmse`"),
    "many-users": (many_users, "Downlink zero forcing, 20 users, 30 antennas, a batch of 8"),
    "gradient": (gradient, "`gradient` on one channel of `two_users`"),
    "auto": (auto, "`auto` on `two_users`, a batch of 1,024"),
}


def _shown(baselines: float) -> str:
    return f"1/{1 / baselines:.0f}" if baselines < 0.1 else f"{float(f'{baselines:.3g}'):g}"


def main(names: list[str]) -> None:
    if unknown := [name for name in names if name not in TRIALS]:
        sys.exit(f"no row is named {', '.join(unknown)}; choose from {', '.join(TRIALS)}")
    warnings.simplefilter("ignore", ft.FastorchWarning)  # the table counts the unconverged
    header("Work", "ms per channel", "Baselines", "Quality", "Unconverged")
    for build, label in map(TRIALS.__getitem__, names or TRIALS):
        trial = build()
        timed = race(trial.work, trial.repeats)
        cost = f"{timed.seconds * 1e3:.4g}", _shown(timed.baselines)
        row(label, *cost, trial.quality(timed.values), timed.unconverged)


if __name__ == "__main__":
    main(sys.argv[1:])
