"""The manual's table of what covers what is true, cell by cell."""

import re

import pytest
import torch

import fastorch as ft
from fastorch.bounds.upper import KINDS
from fastorch.solvers.registry import METHODS
from tests.helpers import ROOT
from tests.solvers.test_hard_input import SHORT

pytestmark = pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")

PATHS = ft.random_paths(1, 2, 1, planar=True)  # one path and one antenna, which every method takes
USUAL = ft.Problem(PATHS, ft.FluidArray(1, 2.0), ft.FixedArray(2))
STATION = ft.FluidArray(2, 1.0, 0.5)
LISTED = ft.FluidArray(1, places=[0.7, 0, 2])
TWO = torch.tensor([[1j], [2]])
CHANGES = {
    "Downlink": [{"downlink": True}],
    "`zf`, `mmse`, weights": [
        {"objective": wanted} for wanted in ("zf", "mmse", ft.SumRate("capacity", [1, 2]))
    ],
    "`min-rate`, least power, `fama`, a function": [
        {"objective": wanted, "downlink": wanted == "fama"}
        for wanted in ("min-rate", ft.LeastPower(0.5), "fama", lambda g: g.abs().sum((-3, -2, -1)))
    ],
    "An ensemble": [{"paths": ft.Ensemble.fading(PATHS, 2)}],
    "Coupled users": [{"users": ft.FluidArray(2, 1.0, 0.5, coupling=ft.Coupling())}],
    "Coupled base station¹": [{"base_station": ft.FixedArray(2, 0.3, coupling=ft.Coupling())}],
    "Ports": [{"users": ft.FluidArray(1, 2.0, ports=5)}],
    "Listed places": [{"users": LISTED}],
    "A table of ports": [
        {"paths": ft.rich_scattering(1, 2, LISTED, USUAL.base_station), "users": LISTED}
    ],
    "Planes": [{"users": ft.FluidArray(1, (0.5, 0.5))}],
    "Only the base station moves": [{"users": ft.FixedArray(1), "base_station": STATION}],
    "Both ends move²": [{"base_station": STATION}],
    "A `ChannelModel`": [
        {"paths": ft.ChannelModel(lambda positions: positions[:, :, None] + TWO, 2)},
    ],
    "Variables": [
        {"objective": lambda channel, turn: turn[:, 0].sin(), "variables": {"turn": ft.Phases(1)}}
    ],
    "Constraints": [{"subject_to": [lambda positions: 3 - positions[:, 0, 0]]}],
}


def table():
    """Whether each method or bound is said to cover each change."""
    text = (ROOT / "docs" / "methods.md").read_text().split("## What covers what")[1]
    lines = re.search(r"(^\|.*\n)+", text, re.M)[0].splitlines()
    columns, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    cells = [dict(zip(columns, row, strict=True)) for row in rows]
    return {
        name: {row["Change"]: row[column] == "✓" for row in cells}
        for column, names in re.findall(r"^- \*\*(.*):\*\* (.*)", text, re.M)
        for name in re.findall("`(.*?)`", names)
    }


def covers(name, problem):
    try:
        if name in KINDS:
            return bool(ft.upper_bound(problem, name).isfinite().all())
        solution = ft.solve(problem, name, effort="fast", **SHORT.get(name, {}))
        return bool(solution.value.isfinite().all())
    except ft.NotApplicableError:
        return False


@pytest.mark.parametrize("name", [*METHODS, *KINDS])
def test_a_column_is_true(name):
    claimed = table()[name]
    assert covers(name, USUAL) and list(claimed) == list(CHANGES)
    for row, changes in CHANGES.items():
        for change in changes:
            assert covers(name, USUAL.replace(**change)) == claimed[row], row
