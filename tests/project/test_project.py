"""The documentation's examples run, and the package keeps its shape."""

import ast
import re
import runpy
import shlex
import shutil
import textwrap
import types
from collections import defaultdict
from graphlib import TopologicalSorter
from unittest import mock

import pytest
import torch

import fastorch as ft
from fastorch.cli import _parser, main
from fastorch.learning.training.curriculum import Curriculum
from fastorch.solvers.auto.engines import registry
from fastorch.solvers.registry import METHODS, options_of, resolve
from fastorch.studies.paper.reproduce import _STUDIES, _study
from fastorch.studies.plan.study import Study
from tests.helpers import ROOT, close, make
from tests.manual import EXAMPLE, agrees, printed
from tests.release import PAGES, blocks

LAYERS = [
    "errors",
    "samples",
    "declarations",
    "interrupts",
    "limits",
    "transforms",
    "tensors",
    "functional",
    "models",
    "failures",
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
NAMED_TUPLE_MEMBERS = ("_asdict", "_field_defaults", "_fields", "_make", "_replace")


@pytest.mark.parametrize("page", [p for p in PAGES if "```" in p.read_text()], ids=lambda p: p.name)
@pytest.mark.slow
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    scope = {}
    for example in EXAMPLE.finditer(page.read_text()):
        output = printed(example[1], scope)
        assert example[2] is None or agrees(example[2], output), output
    for text in blocks(page, "toml"):
        (tmp_path / "example.toml").write_text(text)
        (Study if "methods" in text else Curriculum)(tmp_path / "example.toml")
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        words = shlex.split(line, comments=True)
        if words[:2] == ["fastorch", "solve"] and not any(w.endswith(".json") for w in words):
            assert main(words[1:]) == 0
        elif words[:1] == ["fastorch"]:
            assert _parser().parse_args(words[1:]).command == words[1]


def test_a_stale_output_is_noticed():
    assert agrees("fixed: 12.3 [1, 2]\n", "fixed: 12.4 [1, 2]")
    assert not any(agrees("fixed: 12.3 [1]", new) for new in ("fixed: 12.5 [1]", "fixed: 12.3 [2]"))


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
    "script",
    ["weighted_sum_rate", "train_through_layer", "estimator_through_solve", "pixel_antenna"],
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


def _is_private(name):
    return name.startswith("_") and not name.endswith("__")


def _names_defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            # Writing to another package's object does not make the name one's own.
            yield from [node.attr] * _is_own_object(node.value)


def _is_own_object(node):
    return ast.unparse(node) in ("self", "cls", "super()")


def _members_used(node):
    """The names that this node reads from, or writes to, an object other than its own."""
    if isinstance(node, ast.Attribute) and not _is_own_object(node.value):
        return [node.attr]
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr", "hasattr"):
        holder, name = node.args[:2]
        return [name.value] if isinstance(name, ast.Constant) and not _is_own_object(holder) else []
    return []


def private_uses(root):
    """Each "file: name" where a package of `root` uses a private name that only others define.

    A module at the top level counts as a package. Importing another's private name always counts.
    """
    trees = {file.relative_to(root): ast.parse(file.read_text()) for file in root.rglob("*.py")}
    packages = {file: file.parts[0].removesuffix(".py") for file in trees}
    homes, found = defaultdict(set), set()
    for file, tree in trees.items():
        for name in _names_defined(tree):
            homes[name].add(packages[file])
    for file, tree in trees.items():
        for node in ast.walk(tree):
            used = [name for name in _members_used(node) if name not in NAMED_TUPLE_MEMBERS]
            names = [name for name in used if homes[name] and packages[file] not in homes[name]]
            for first, *rest in _imported(node, [root.name, *file.parent.parts]):
                names += rest if first == root.name and rest[:1] != [packages[file]] else []
            found |= {f"{file.as_posix()}: {name}" for name in names if _is_private(name)}
    return sorted(found)


def _imported(node, folder):
    """The parts of each absolute name that this node imports."""
    if isinstance(node, ast.Import):
        return [alias.name.split(".") for alias in node.names]
    if not isinstance(node, ast.ImportFrom):
        return []
    start = folder[: len(folder) + 1 - node.level] if node.level else []
    module = node.module.split(".") if node.module else []
    return [[*start, *module, alias.name] for alias in node.names]


def test_no_package_uses_anothers_private_names():
    assert private_uses(ROOT / "fastorch") == []


def test_planted_uses_of_private_names_are_found(tmp_path):
    sources = {
        "top.py": "_LIMIT = 1",
        "low/base.py": """
            _TABLE = {}
            class Base:
                _flag = False
                def __init__(self):
                    self._state = self._count = 0
                def _step(self): ...
                def _hook(self): ...
                def _replace(self): ...
        """,
        "low/inner/friend.py": """
            from package.low.base import _TABLE
            from ..base import _TABLE
            anything._step()
        """,
        "high/fair.py": """
            from elsewhere import _theirs
            class Child(Base):
                def _hook(self):
                    return self._state, super()._step(), getattr(self, "_flag")
                @classmethod
                def make(cls):
                    return cls._flag
            child._hook(), row._replace(x=1), Row._make([]), tensor._version, child.__class__
        """,
        "high/unfair.py": """
            from package.low.base import _TABLE
            from ..top import _LIMIT
            import package.low._hidden
            def use(self, anything):
                anything._count = 1
                return anything.part[0]._step(), self.part._state, getattr(anything, "_flag")
        """,
    }
    for name, source in sources.items():
        (file := tmp_path / "package" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(textwrap.dedent(source))
    names = "_LIMIT", "_TABLE", "_count", "_flag", "_hidden", "_state", "_step"
    assert private_uses(tmp_path / "package") == [f"high/unfair.py: {name}" for name in names]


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
    usual, engine = ft.solve(lone).value, own.RandomSearch()
    monkeypatch.setattr(engine, "search", mock.Mock(wraps=engine.search))
    monkeypatch.setattr(registry, "ENGINES", [engine, *registry.ENGINES])
    close(ft.solve(lone).value, usual, 1e-3)
    assert engine.search.call_count == 1
    ft.solve(make(1), effort="fast")  # it does not cover several antennas
    assert engine.search.call_count == 1
