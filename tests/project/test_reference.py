"""Every public name has an example that is true, and a place on a site that needs no network."""

import doctest
import inspect
import os
import re
import subprocess
import sys
import tempfile
from functools import cache
from html.parser import HTMLParser
from urllib.parse import urlsplit

import pytest
import torch

import fastorch as ft
from fastorch.solvers.registry import METHODS
from tests.helpers import ROOT

NOT_FOR_CALLERS = {
    "Channel": "matrix check plane_waves",
    "Objective": (
        "check allocate score transmit adapts follow rule rule_covers is_global smoothed "
        "rate_weights reads_variable decoding_order delivered describe"
    ),
    "Variable": "bounded owners decode encode allowed drawn usual",
    "Module": "forward get_extra_state set_extra_state",
    "Scene": "detach named beneath",
    "Layout": "fluid where_feasible ends join order",
    "Placement": "proven",
    "Findings": "unit_at own_quantity style_of",
}
"""The methods, of these classes and their subclasses, that only the package calls."""


@cache
def public():
    """Every function, class and method by its name. A method counts where it is first defined."""
    named = {name: getattr(ft, name) for name in ft.__all__}
    for home, module in list(named.items()):
        if inspect.ismodule(module):
            named |= {f"{home}.{name}": getattr(module, name) for name in named.pop(home).__all__}
    classes = {name: kind for name, kind in named.items() if inspect.isclass(kind)}
    for name, kind in classes.items():
        hidden = {own for c in kind.__mro__ for own in NOT_FOR_CALLERS.get(c.__name__, "").split()}
        hidden |= {own for c in kind.__mro__[1:] if c in classes.values() for own in dir(c)}
        for member, method in inspect.getmembers(kind, inspect.isroutine):
            ours = getattr(method, "__module__", None) or ""
            if ours.startswith("fastorch") and callable(method) and member[0] != "_":
                named |= {} if member in hidden else {f"{name}.{member}": method}
    return named


@pytest.mark.filterwarnings("error::fastorch.FastorchWarning")
@pytest.mark.parametrize("name", public())
def test_a_name_has_an_example_that_is_true(name, tmp_path, monkeypatch):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    scope = {"ft": ft, "torch": torch, "__name__": __name__}
    test = doctest.DocTestParser().get_doctest(public()[name].__doc__ or "", scope, name, None, 0)
    assert any(example.want for example in test.examples), "it has no example with an output"
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(test, out=report.append).failed, "".join(report)
    assert not list(here.iterdir()), "it writes outside a temporary folder"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.ids, self.links, self.loads = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        own = dict(attributes)
        self.ids.add(own.get("id"))
        (self.links if tag == "a" else self.loads).extend(
            filter(None, map(own.get, ("href", "src")))
        )


@pytest.mark.slow
def test_the_site_builds_has_every_name_and_stands_alone(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(tmp_path)]
    quiet = os.environ | {"NO_MKDOCS_2_WARNING": "1"}
    built = subprocess.run(command, cwd=ROOT, env=quiet, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    texts = {file: file.read_text() for file in tmp_path.rglob("*.html") if file.stem != "404"}
    pages = {file: Page(text) for file, text in texts.items()}

    ids = set().union(*(page.ids for page in pages.values()))
    wanted = {*ft.__all__, *public(), *(own.target.replace(":", ".") for own in METHODS.values())}
    assert sorted(name for name in wanted if f"fastorch.{name}" not in ids) == []
    for notebook in ROOT.glob("examples/*.ipynb"):
        assert f"examples/{notebook.name}.html" in pages[tmp_path / "tutorial.html"].links

    for file, page in pages.items():
        for url in map(urlsplit, page.loads):
            assert not url.netloc, f"{file.name} loads from {url.netloc}"
        for url in map(urlsplit, page.links + page.loads):
            assert url.scheme or (file.parent / url.path).exists(), f"{file.name}: {url.path}"
        assert not re.search('class="arithmatex"|<autoref', texts[file]), file.name
        loose = re.search("<p>(Args|Returns|Raises|Warns|Examples):", texts[file])
        assert not loose, f"{file.name}: a section is not indented, and shows as plain text"
    assert "<math" in texts[tmp_path / "reference" / "values.html"]
    assert "fastorch.Ensemble.wideband" in (tmp_path / "search" / "search_index.json").read_text()
