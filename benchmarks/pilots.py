"""The routes from pilots to positions. Shares run from `fixed` to `auto` on the true paths."""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import fastorch as ft
from benchmarks.common import case_problem, header, load_case, row
from benchmarks.predictor import share

DRAWS, SEED = 1000, 2026
SETS = ("noisy", "faint", "few")
EXAMPLES = Path(__file__).parent.parent / "examples"
Route = Callable[[ft.Problem, ft.Pilots], torch.Tensor]


def solving(paths: int | None = None, draws: int | None = None) -> Route:
    return lambda truth, pilots: (
        ft.solve(truth.replace(paths=ft.estimate_paths(pilots, paths, draws))).positions
    )


def predicting(model: ft.PilotPredictor) -> Route:
    return lambda truth, pilots: ft.predict_positions(
        pilots, truth.users, truth.snr_db, model=model
    )


def narrowed() -> ft.PilotPredictor:
    """The shipped weights, building one layout only."""
    model = ft.PilotPredictor(layouts=1)
    model.load_state_dict(ft.load_predictor("pilots").state_dict())
    return model


ROUTES = {
    "Estimate, then `auto`": solving(),
    "32 draws, told L, then `auto`": solving(5, 32),
    "32 draws, then `auto`": solving(None, 32),
    "Predictor": predicting(ft.load_predictor("pilots")),
    "Predictor, one layout": predicting(narrowed()),
    "Predictor, untrained": predicting(ft.PilotPredictor()),
}


def compare(
    settings: dict[str, tuple[ft.Problem, ft.Pilots]], routes: list[str], repeats: int = 1
) -> None:
    """Each route's share, its points over the first route's, and its CPU time.

    `repeats` consecutive samples are one channel with new noise, and count as one in the intervals.
    """

    def pooled(values: torch.Tensor) -> torch.Tensor:
        return values.view(-1, repeats).mean(1)

    header("Setting", "Route", "Share", "Over the estimate", "ms each")
    for name, (truth, pilots) in settings.items():
        low, high = (pooled(ft.solve(truth, method).capacity) for method in ("fixed", "auto"))
        found = []
        for label in routes:
            ROUTES[label](truth[:2], pilots[:2])
            began = time.process_time()
            positions = ROUTES[label](truth, pilots)
            each = (time.process_time() - began) / len(truth) * 1e3
            found.append(pooled(ft.capacity(truth, positions)))
            over = share(found[-1] - found[0] + low, low, high)
            row(name, label, share(found[-1], low, high), over, f"{each:.2f}")


def sounded(name: str, draws: int) -> tuple[ft.Problem, ft.Pilots]:
    case = load_case(f"pilots/{name}")
    truth = case_problem(case, draws, SEED)
    return truth, ft.sound(truth, case["probes"], case["pilot_snr_db"], SEED)


def fresh() -> None:
    compare({f"`{name}`": sounded(name, DRAWS) for name in SETS}, list(ROUTES))


def cases() -> None:
    """The sets' own 128 channels, beside the NumPy pursuit and Gibbs sampler stored with them."""
    routes = [list(ROUTES)[number] for number in (0, 1, 3)]
    header("Set", "Stored estimate", "Stored draws", *routes)
    for name in SETS:
        case = load_case(f"pilots/{name}")
        truth = case_problem(case)
        pilots = ft.Pilots(
            case["measured"], case["probes"], truth.base_station, case["pilot_snr_db"]
        )
        found = [ft.capacity(truth, ROUTES[label](truth, pilots)).numpy() for label in routes]
        low, high = case["fixed"].mean(), case["best"].mean()
        values = (case["plug_in"], case["posterior"], *found)
        row(name, *(f"{(own.mean() - low) / (high - low):.1%}" for own in values))


def munich(repeats: int = 12) -> None:
    """Each user's gains are scaled to a total power of 1, so that the sets' SNRs mean the same."""
    files = [ft.load_paths(EXAMPLES / f"munich_28ghz{end}.csv") for end in ("", "_delays")]
    width = max(paths.shape[-1] for paths in files)
    gain, arrival, departure = (
        np.concatenate(
            [
                np.pad(a, [(0, width - a.shape[2] if axis == 2 else 0) for axis in range(a.ndim)])
                for a in arrays
            ]
        ).repeat(repeats, 0)
        for name in ("gain", "arrival", "departure")
        for arrays in [[getattr(paths, name).numpy() for paths in files]]
    )
    paths = ft.Paths.from_cosines(
        gain / np.linalg.norm(gain, axis=-1, keepdims=True), arrival, departure
    )
    truth = ft.Problem(paths, ft.FluidArray(4, 10, 0.5), ft.FixedArray(16))
    settings = {
        f"Munich, `{name}`": (truth, ft.sound(truth, case["probes"], case["pilot_snr_db"], SEED))
        for name in SETS
        for case in [load_case(f"pilots/{name}")]
    }
    compare(settings, [list(ROUTES)[number] for number in (0, 2, 3, 5)], repeats)


def probes() -> None:
    truth = sounded("noisy", 600)[0]
    low, high = (ft.solve(truth, method).capacity for method in ("fixed", "auto"))
    header("Probes", "Pilot SNR", "Default", "The set's", "Even", "Half-wave")
    for name in ("noisy", "few"):
        case = load_case(f"pilots/{name}")
        count, snr_db = len(case["probes"]), case["pilot_snr_db"]
        choices = (count, case["probes"], np.linspace(0, 10, count), np.arange(count) / 2)
        placed = [ROUTES["Predictor"](truth, ft.sound(truth, p, snr_db, SEED)) for p in choices]
        row(count, f"{snr_db:g} dB", *(share(ft.capacity(truth, x), low, high) for x in placed))


def noiseless() -> None:
    """How often the channel along the whole line comes out right."""
    truth, places = sounded("noisy", 200)[0], torch.linspace(0, 10, 21).expand(2, -1)
    dense = truth.replace(users=ft.FluidArray(21, 10))
    header("Probes", "Users whose channel is recovered")
    for count in (6, 8, 16):
        found = ft.estimate_paths(ft.sound(truth, count, 100))
        error = ft.channel(dense.replace(paths=found), places) - ft.channel(dense, places)
        row(count, f"{(error.abs().amax((-2, -1)) < 1e-3).double().mean():.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ft.FastorchWarning)
    for part in (fresh, cases, munich, probes, noiseless):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
