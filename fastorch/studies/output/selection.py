"""What a study writes besides its chunks, and the keys that choose it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from fastorch.errors import check_choice
from fastorch.kernels.garbage import collector_paused
from fastorch.plots.saving import save_figure
from fastorch.plots.style import Look
from fastorch.studies.analysis.outages import Threshold
from fastorch.studies.figures.kinds import KINDS, OPTIONAL, plot_results, read_extras
from fastorch.studies.output.latex import latex_table
from fastorch.studies.output.tables import write_tables
from fastorch.studies.output.tensorboard_log import write_scalars
from fastorch.studies.results import Results, save_results
from fastorch.studies.run.outcomes import HISTORY, NAMED

_LOOK_KEYS = tuple(field.name for field in fields(Look))
OUTPUT_KEYS = ("plot", "threshold", "threshold_on", "xlabel", "keep", *_LOOK_KEYS)
_SUFFIXES = ("png", "pdf")


@dataclass(frozen=True)
class Outputs:
    """The figures, outages and per-draw details that a study asks for."""

    plots: list[str]
    look: Look
    threshold: Threshold | None
    xlabel: str | None
    keep: list[str]


def read_outputs(values: dict[str, Any], texts: list[str]) -> Outputs:
    """Check a study's output keys, and the mathematics in its labels `texts`, before any work."""
    look = Look(**{key: values[key] for key in _LOOK_KEYS if key in values})
    plots = _choices("plot", values.get("plot", []), KINDS)
    xlabel, on = values.get("xlabel"), values.get("threshold_on", "value")
    threshold = read_extras(plots, values.get("threshold"), on, xlabel)
    for text in {*texts, xlabel or ""}:
        look.text(text)
    keep = _choices("keep", values.get("keep", []), ("positions", "rates", *NAMED, HISTORY))
    if threshold and threshold.by_user:
        keep.append("rates")
    if "convergence" in plots:
        keep.append(HISTORY)
    return Outputs(plots, look, threshold, xlabel, keep)


def _choices(key: str, given: Any, known: Sequence[str]) -> list[str]:
    listed = given if isinstance(given, list | tuple) else [given]
    return [check_choice(key, item, known) for item in listed]


def write_outputs(results: Results, folder: Path, outputs: Outputs) -> None:
    """Write a study's results, tables, figures and TensorBoard log."""
    with collector_paused():
        save_results(results, folder)
        write_tables(results, folder, outputs.threshold)
        latex_table(results, folder / "summary.tex", outputs.look)
        write_figures(results, folder, outputs)
        write_scalars(results, folder)


def write_figures(results: Results, folder: Path, outputs: Outputs) -> None:
    """Write the main figure, that of time, and any others asked for, as PNG and PDF."""
    main = (
        "difference" if "difference" in outputs.plots and "value" not in outputs.plots else "value"
    )
    kinds = {"capacity": main, "time": "time"}
    kinds |= {kind: kind for kind in OPTIONAL if kind in outputs.plots and kind != main}
    for name, kind in kinds.items():
        threshold = outputs.threshold if kind == "outage" else None
        figure = plot_results(results, None, kind, outputs.look, threshold, outputs.xlabel, None)
        outputs.look.settle(figure)
        for suffix in _SUFFIXES:
            save_figure(figure, folder / f"{name}.{suffix}")


def remove_optional(folder: Path) -> None:
    """Delete the optional outputs, which would show old numbers after the study has changed."""
    (folder / "outage.csv").unlink(missing_ok=True)
    for name in OPTIONAL:
        for suffix in _SUFFIXES:
            (folder / f"{name}.{suffix}").unlink(missing_ok=True)
