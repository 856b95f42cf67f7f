"""What pyproject.toml declares, against what the package imports."""

import ast
import sys
import tomllib
from importlib import metadata

import pytest
from packaging.requirements import Requirement

import fastorch as ft
from tests.helpers import ROOT

SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())
PROJECT = SETTINGS["project"]
REQUIRED = [Requirement(line) for line in PROJECT["dependencies"]]
EXTRAS = {
    name: [Requirement(line) for line in lines]
    for name, lines in PROJECT["optional-dependencies"].items()
}


def test_every_import_is_declared():
    imported = set()
    for file in (ROOT / "fastorch").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    offered = REQUIRED + [r for name in EXTRAS.keys() - {"dev", "docs"} for r in EXTRAS[name]]
    declared = {name for r in offered for name in (r.name, *r.extras)}  # as in dask[distributed]
    assert imported - sys.stdlib_module_names - declared == {"fastorch"}


@pytest.mark.parametrize(
    ("platform", "machine", "has_wheel"),
    [
        ("linux", "x86_64", True),
        ("darwin", "arm64", True),
        ("linux", "aarch64", False),
        ("win32", "AMD64", False),
    ],
)
def test_nothing_brings_in_diffcp_where_it_has_no_wheel(platform, machine, has_wheel):
    system = {"sys_platform": platform, "platform_machine": machine, "extra": ""}

    def wanted(requirements):
        return {r.name for r in requirements if not r.marker or r.marker.evaluate(system)}

    direct = wanted(REQUIRED)
    indirect = wanted(Requirement(r) for name in direct for r in metadata.requires(name) or ())
    assert ("diffcp" in direct) == ("diffcp" in indirect) == has_wheel
    assert {r.name for r in REQUIRED} - direct <= {"diffcp", "cvxpylayers"}


def test_the_pinned_versions_lie_within_the_ranges():
    ranges = {r.name: r.specifier for r in REQUIRED + EXTRAS["dev"] + EXTRAS["docs"]}
    for line in (ROOT / "constraints.txt").read_text().splitlines():
        if not line.startswith("#"):
            name, version = line.split("==")
            assert version in ranges[name]


def test_a_study_runs_without_cvxpylayers(tmp_path, monkeypatch):
    version = metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: version(name.replace("layers", "-none")))
    ft.compare({"name": "plain", "draws": 2, "methods": ["fixed"]}, tmp_path)
    assert (tmp_path / "results.npz").exists()
