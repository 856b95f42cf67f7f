"""Compare a solver of your own with the built-in ones: `python train/compare_own_solver.py`."""

import torch

import fastorch as ft


def best_of_many(problem: ft.Problem, seed: int, tries: int = 50) -> torch.Tensor:
    """Draw random layouts, and keep each channel's best."""
    with torch.no_grad():
        layouts = ft.FeasiblePositions(problem, starts=tries, seed=seed)()
        return layouts[ft.capacity(problem, layouts).argmax(0), torch.arange(len(problem))]


if __name__ == "__main__":  # worker processes import this file, so the guard matters
    study = {
        "name": "own-solver",
        "draws": 200,
        "setting": {"min_spacing": 0.5},
        "sweep": {"size": [2, 4, 6, 8, 10]},
        "methods": ["fixed", best_of_many, "simplified-iwf-es", "auto"],
    }
    print(ft.compare(study, progress=True))
