"""The paper's seven result figures, as studies that ship with the package."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fastorch.config.tables import run_folder
from fastorch.errors import check_choice, check_integer, check_table
from fastorch.io.files import PathLike, write_bytes
from fastorch.io.text import read_toml
from fastorch.solvers.display.jupyter import watched
from fastorch.studies.output.selection import OUTPUT_KEYS
from fastorch.studies.paper.claims import claims_table
from fastorch.studies.results import Results
from fastorch.studies.run.runner import compare

_STUDIES = Path(__file__).parent
_QUICK_DRAWS = 4


@watched
def reproduce(
    figures: Sequence[str] | None = None,
    out: PathLike | None = None,
    *,
    quick: bool = False,
    draws: int | None = None,
    backend: str = "torch",
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **outputs: Any,
) -> dict[str, Results]:
    """Run the paper's studies, each in its own folder, and judge its claims in claims.md.

    Args:
        figures: "fig2" to "fig8", numbered as in the paper; by default all seven. "planar" is the
            two-ended study after Ma, Zhu and Zhang.
        out: by default runs/paper, or runs/paper-quick.
        quick: four draws, and only the first, middle and last point of each sweep.
        draws: for each point, in place of the study's own number.
        backend: penalty-MM's back end. "cvxpylayers" takes hundreds of times as long.
        workers: as for `compare`.
        scheduler: as for `compare`.
        progress: as for `compare`.
        outputs: a study's keys for its figures and files, such as `style="column"`.

    Returns:
        Each figure's `Results`, by its name.

    Examples:
        >>> from tempfile import mkdtemp
        >>> ft.reproduce(["fig4"], mkdtemp(), quick=True)["fig4"].methods
        ['Fixed', 'ES', 'Upper bound', 'Tight bound', 'auto']
    """
    known = sorted(file.stem for file in _STUDIES.glob("*.toml"))
    chosen = (
        [figures] if isinstance(figures, str) else figures or [n for n in known if n != "planar"]
    )
    names = [check_choice("figure", name, known) for name in chosen]
    check_choice("backend", backend, ("torch", "cvxpylayers"))
    check_table("reproduce", outputs, OUTPUT_KEYS)
    if draws is not None:
        check_integer("draws", draws)
    folder = paper_folder(quick, out)
    results = {
        name: compare(
            _study(name, quick, draws, backend),
            folder / name,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            **outputs,
        )
        for name in names
    }
    if table := claims_table(results):
        write_bytes(folder / "claims.md", table.encode())
    return results


def paper_folder(quick: bool, out: PathLike | None) -> Path:
    """Return the folder that `reproduce` writes to."""
    return run_folder("paper-quick" if quick else "paper", out)


def _study(name: str, quick: bool, draws: int | None, backend: str) -> dict[str, Any]:
    study: dict[str, Any] = read_toml(_STUDIES / f"{name}.toml") | {"name": name}
    if quick:
        study["draws"] = _QUICK_DRAWS
        axis, values = next(iter(study["sweep"].items()))
        study["sweep"][axis] = [values[0], values[len(values) // 2], values[-1]]
    if draws:
        study["draws"] = draws
    for method in study["methods"]:
        if method["method"] == "penalty-mm":
            method["backend"] = backend
    return study
