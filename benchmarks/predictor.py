"""The shipped predictors on unseen channels. Shares run from `spread` (0%) to `auto` (100%)."""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

import fastorch as ft
from benchmarks.common import CASES, case_problem, header, load_case, row, seconds
from fastorch.errors import CrowdingWarning

DRAWS, SEED = 2000, 2026
ROOT = Path(__file__).parent.parent


def share(values: torch.Tensor, low: torch.Tensor, high: torch.Tensor) -> str:
    """With a 95% interval from a paired bootstrap."""
    gain, whole = (values - low).numpy(), (high - low).numpy()
    picks = np.random.default_rng(0).integers(len(gain), size=(2000, len(gain)))
    lower, upper = np.percentile(gain[picks].sum(1) / whole[picks].sum(1), [2.5, 97.5])
    return f"{gain.sum() / whole.sum():.1%} ± {50 * (upper - lower):.1f}"


def shares() -> None:
    problems = {f"`{name}`": case_problem(load_case(name), DRAWS, SEED) for name in CASES}
    munich = ft.load_paths(ROOT / "examples" / "munich_28ghz.csv")
    problems["Munich (5 samples)"] = ft.Problem(
        munich, ft.FluidArray(4, 10, 0.5), ft.FixedArray(16), 110
    )
    header("Setting", "Greedy", "Untrained", "Trained", "Gap closed")
    for name, problem in problems.items():
        low, high = (ft.solve(problem, method).capacity for method in ("spread", "auto"))
        models = (ft.Predictor(passes=1), ft.Predictor(), None)
        found = [ft.solve(problem, "predictor", model=model).capacity for model in models]
        row(name, *(share(values, low, high) for values in found), share(found[2], found[1], high))


def with_errors() -> None:
    truth = case_problem(load_case("two_users"), DRAWS, SEED)
    estimate = truth.replace(paths=ft.perturb_paths(truth.paths, aod_error_deg=2, seed=SEED))
    answers = {"`auto`": ft.solve(estimate), "`spread`": ft.solve(estimate, "spread")}
    for size in (4, 6, 8):
        answers[f"`auto`, size {size}"] = ft.solve(estimate.replace(users=ft.FluidArray(4, size)))
    for name, model in (("untrained", ft.Predictor()), ("default", None), ("robust", "robust")):
        answers[f"predictor, {name}"] = ft.solve(estimate, "predictor", model=model)
    hedged = ft.Ensemble.uncertain(estimate.paths, aod_error_deg=2, seed=SEED + 1)
    answers["`auto` on `Ensemble.uncertain`"] = ft.solve(estimate.replace(paths=hedged))
    answers["`auto`, knowing the truth"] = ft.solve(truth)
    scored = {name: ft.capacity(truth, answer.positions) for name, answer in answers.items()}
    header("On the estimate", "bit/s/Hz", "Over `auto`", "Behind robust", "ms each")
    for name, values in scored.items():
        differences = (values - scored["`auto`"], scored["predictor, robust"] - values)
        row(
            name,
            f"{values.mean():.2f}",
            *(f"{d.mean():+.2f} ± {1.96 * d.std() / DRAWS**0.5:.2f}" for d in differences),
            f"{answers[name].seconds / DRAWS * 1e3:.2f}",
        )


def times() -> None:
    header("Batch", "Predictor (ms each)", '`effort="fast"` (ms each)')
    for batch in (1, 1024):
        problem = case_problem(load_case("two_users"), batch, SEED)
        works = (
            partial(ft.solve, problem, "predictor", model=ft.load_predictor()),
            partial(ft.solve, problem, effort="fast"),
        )
        row(batch, *(f"{seconds(work) / batch * 1e3:.2f}" for work in works))


if __name__ == "__main__":
    warnings.simplefilter("once", ft.FastorchWarning)
    warnings.simplefilter("ignore", CrowdingWarning)  # most settings have no spacing
    for part in (times, shares, with_errors):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
