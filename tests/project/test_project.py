"""The documentation's examples run, and the package keeps its shape."""

import ast
import re
import runpy
import shlex
import shutil
import types
from graphlib import TopologicalSorter
from unittest import mock

import pytest
import torch

import fastorch as ft
from fastorch.cli import _parser, main
from fastorch.learning.training.curriculum import Curriculum
from fastorch.solvers.auto import method
from fastorch.solvers.registry import METHODS, options_of, resolve
from fastorch.studies.paper.reproduce import _STUDIES, _study
from fastorch.studies.plan.study import Study
from tests.helpers import DATA, ROOT, close, make
from tests.release import PAGES, blocks

LAYERS = [
    "errors",
    "declarations",
    "interrupts",
    "limits",
    "transforms",
    "tensors",
    "functional",
    "models",
    "calls",
    "kernels",
    "geometry",
    "channels",
    "objectives",
    "model",
    "io",
    "config",
    "bounds",
    "plots",
    "solvers",
    "estimation",
    "learning",
    "studies",
    "cli",
]


@pytest.mark.parametrize("page", [p for p in PAGES if "```" in p.read_text()], ids=lambda p: p.name)
@pytest.mark.slow
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    shutil.copytree(DATA, "tests/data")
    scope = {}
    for code in blocks(page, "python"):
        exec(code, scope)
    for text in blocks(page, "toml"):
        (tmp_path / "example.toml").write_text(text)
        (Study if "methods" in text else Curriculum)(tmp_path / "example.toml")
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        words = shlex.split(line, comments=True)
        if words[:2] == ["fastorch", "solve"] and not any(w.endswith(".json") for w in words):
            assert main(words[1:]) == 0
        elif words[:1] == ["fastorch"]:
            assert _parser().parse_args(words[1:]).command == words[1]


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_docs_name_every_method_and_option():
    methods = (ROOT / "docs" / "methods.md").read_text()
    assert [name for name in METHODS if f"`{name}`" not in methods] == []
    for name in METHODS:
        explained = ft.solve.__doc__ + resolve(name).__doc__
        explained += resolve("alternating").__doc__ * ("are those of `alternating`" in explained)
        assert [own for own in options_of(name) if f" {own}: " not in explained] == [], name


@pytest.mark.parametrize(
    "script", ["weighted_sum_rate", "train_through_layer", "estimator_through_solve"]
)
def test_an_example_improves_its_objective(script):
    before, after = runpy.run_path(str(ROOT / "examples" / f"{script}.py"))["main"]()
    assert after > before + 0.05


@pytest.mark.slow
def test_the_ready_configurations_are_valid():
    files = sorted((ROOT / "train").glob("*.toml"))
    checked = [(Study if "methods" in file.read_text() else Curriculum)(file) for file in files]
    checked += [Study(_study(file.stem, False, None, "torch")) for file in _STUDIES.glob("*.toml")]
    assert len(checked) >= 3 + 8


def test_imports_point_one_way():
    for file in (ROOT / "fastorch").glob("*/**/*.py"):
        own = LAYERS.index(file.relative_to(ROOT).parts[1])
        for node in ast.walk(ast.parse(file.read_text())):
            names = [a.name for a in node.names] if isinstance(node, ast.Import) else []
            for name in (
                [f"{node.module}.{a.name}" for a in node.names]
                if isinstance(node, ast.ImportFrom)
                else names
            ):
                if name.startswith("fastorch.solvers.paper"):
                    assert file.parent.name == "paper", f"{file} leans on a baseline, {name}"
                if name.startswith("fastorch.") and name != "fastorch.__version__":
                    assert LAYERS.index(name.split(".")[1]) <= own, f"{file} imports {name}"
                assert not name.startswith("cvxpy") or file.name == "conic.py"


def test_no_imports_go_in_a_circle():
    """Those inside functions count, and so do modules that are named in a string."""
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "fastorch").glob("*/**/*.py")
    }
    graph = {module: set() for module in files}
    for module, file in files.items():
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                named = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in files else node.module for name in named}
            elif isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.Constant) and node.value in files:
                graph[module].add(node.value)
    assert len(list(TopologicalSorter(graph).static_order())) > len(files)


def test_only_the_model_reads_a_problems_private_members():
    for file in (ROOT / "fastorch").glob("*/**/*.py"):
        if file.parent.name not in ("model", "channels", "geometry"):
            assert not re.findall(r"\b(?:problem|work|truth)\._\w+", file.read_text()), file


def test_the_manuals_own_channel_and_engine_need_nothing_else(monkeypatch):
    own = types.ModuleType("own")
    for code in blocks(ROOT / "docs" / "architecture.md", "python"):
        exec(code, vars(own))
    gain = torch.tensor([[3 + 1j, 2j], [1, -4]], dtype=torch.complex128, requires_grad=True)
    point = torch.tensor([[[0.7, 1.0], [0.2, 1.5]], [[1.1, 0.8], [2.5, 2.0]]], dtype=torch.float64)
    channel = own.Scatterer(gain, point)
    problem = ft.Problem(channel, ft.FluidArray(1, 2.0), ft.FixedArray(3))
    for wanted in ("capacity", "zf", lambda g: g.abs().sum((1, 2, 3))):
        # Only a user's strength depends on their place, so each stands nearest to their scatterer.
        found = ft.solve(problem.replace(objective=wanted))
        close(found.positions[..., 0], point[..., 0].clamp(0, 2), 0.02)
    assert torch.autograd.grad(ft.capacity(problem, found.positions).sum(), gain)[0].all()
    twice = problem.replace(paths=ft.Ensemble([channel, channel.to(torch.float32)]))
    close(ft.solve(twice[1], "spread").value, ft.solve(problem, "spread").value[1], 1e-5)
    with pytest.raises(ft.NotApplicableError, match="needs paths"):
        ft.upper_bound(problem, "sharp")

    lone = make(3, 1, 5, ft.FluidArray(1, 4.0))
    usual, calls = ft.solve(lone).value, mock.Mock(wraps=own)
    monkeypatch.setattr(method, "SEARCHES", [calls, *method.SEARCHES])
    close(ft.solve(lone).value, usual, 1e-3)
    assert calls.search.call_count == 1
