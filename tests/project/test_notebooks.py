"""The notebooks, and what fastorch shows in one, in a real Jupyter kernel."""

import base64
import io
import re

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook
from PIL import Image

from tests import notebooks
from tests.notebooks import NOTEBOOKS

SOLVED = """
import io, sys, time, fastorch as ft
problem = ft.Problem(ft.random_paths(2), ft.FluidArray(1, 1), ft.FixedArray(2))
solution = ft.solve(problem, "spread")
"""


def of(*cells):
    return new_notebook(cells=[new_code_cell(code) for code in cells])


def pictures(cell):
    return [own.data["image/png"] for own in cell.outputs if "image/png" in own.get("data", ())]


def _figures_show_once_in_their_style(run):
    shown = 'solution.plot(style="column", dpi=40)'
    cells = run(
        of(
            SOLVED,
            shown,
            "ft.plot_paths(problem.paths, dpi=30)",
            'assert "matplotlib.pyplot" not in sys.modules',
            "%matplotlib inline\nimport matplotlib.pyplot as plt\nplt.close(plt.figure())",
            shown,
        )
    )
    assert notebooks.faults(cells) == []
    _, plain, paths, _, _, beside_pyplot = map(pictures, cells.cells)
    assert len(plain) == len(paths) == 1 and beside_pyplot == plain
    assert Image.open(io.BytesIO(base64.b64decode(plain[0]))).width == 3.5 * 40


def _a_long_solve_shows_its_bar_in_its_own_cell(run):
    slow = "ft.solve(problem, lambda _: time.sleep(1.5) or solution)"
    _, cell = run(of(SOLVED, slow)).cells
    assert "0/2 [00:01" in "".join(own.text for own in cell.outputs if notebooks.on_stderr(own))
    assert "<table>" in cell.outputs[-1].data["text/html"]


def _the_check_finds_each_fault(run):
    found = notebooks.faults(run(of("import warnings; warnings.warn('odd')", "solution")))
    assert len(found) == 3 and re.match("cell 1 warned: .*odd", found[0])
    assert found[1].startswith("cell 2 raised NameError") and "no picture" in found[2]


@pytest.mark.slow
def test_in_a_kernel():
    """One test, so that only one worker starts a kernel."""
    with notebooks.kernel() as run:
        _figures_show_once_in_their_style(run)
        _a_long_solve_shows_its_bar_in_its_own_cell(run)
        _the_check_finds_each_fault(run)
        assert NOTEBOOKS and notebooks.check(run, NOTEBOOKS) == []


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_a_notebook_is_stored_with_clean_outputs(file):
    notebook = nbformat.read(file, 4)
    nbformat.validate(notebook)
    assert notebooks.faults(notebook) == [] and file.stat().st_size < notebooks.MOST_BYTES
    outputs = [own for cell in notebook.cells for own in cell.get("outputs", ())]
    assert not any(map(notebooks.on_stderr, outputs))
    for own in outputs:
        own.get("data", {}).pop("image/png", None)
    assert not re.findall(r"/(?:home|tmp|Users|work)/|\d\d:\d\d:\d\d|0x[0-9a-f]{8}", str(notebook))
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    assert not re.findall(r"(?:from|import) fastorch\.|\._[a-z]", code)  # the public interface only
