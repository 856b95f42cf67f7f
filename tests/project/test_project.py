"""The documentation's examples run, and the package keeps its shape."""

import ast
import re
import runpy
import shlex
import shutil

import pytest

import fastorch as ft
from fastorch.cli import _parser, main
from fastorch.learning.config import Curriculum
from fastorch.solvers.registry import METHODS, options_of
from fastorch.studies.reproduce import _STUDIES, _study
from fastorch.studies.study import Study
from tests.helpers import DATA, ROOT
from tests.release import PAGES, blocks

LAYERS = [
    "errors",
    "interrupts",
    "limits",
    "tensors",
    "kernels",
    "geometry",
    "channels",
    "objectives",
    "model",
    "io",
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


def test_the_docs_name_every_export_method_and_option():
    api, methods = ((ROOT / "docs" / name).read_text() for name in ("api.md", "methods.md"))
    assert [name for name in ft.__all__ if f"`{name}" not in api or not getattr(ft, name)] == []
    words = {*METHODS, *(option for method in METHODS for option in options_of(method))}
    assert [word for word in words if f"`{word}`" not in methods] == []


@pytest.mark.parametrize("script", ["weighted_sum_rate", "train_through_layer"])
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
