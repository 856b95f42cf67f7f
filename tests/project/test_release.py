"""Programs written against a release keep working. Never regenerate the record of one."""

import json
import shlex
import shutil

import numpy as np
import pytest

from fastorch.cli import _parser
from fastorch.learning.training.curriculum import Curriculum
from fastorch.studies.plan.study import Study
from tests import release
from tests.helpers import DATA, ROOT

RELEASES = {
    name: json.loads((DATA / folder / "release.json").read_text())
    for name, folder in (("ef4ff92", "v1"), ("6ffa21c", "6ffa21c"), ("3ff3324", "3ff3324"))
}


@pytest.fixture(params=RELEASES)
def pinned(request):
    return RELEASES[request.param]


def since(key):
    """The records of the releases that pinned this."""
    return pytest.mark.parametrize("pinned", [own for own in RELEASES.values() if key in own])


def accepts(new, old):
    """A required argument may gain a default; nothing else may change."""
    return new == old or (new[:2] == old[:2] and old[2] is None)


def test_names_and_signatures_only_grow(pinned):
    today = release.signatures()
    assert [name for name in pinned["signatures"] if name not in today] == []
    for name, old in pinned["signatures"].items():
        if old is None:
            continue
        new = today[name]
        by_place = [p for p in old if p[1].startswith("POSITIONAL")]
        assert len(new) >= len(by_place) and all(map(accepts, new, by_place)), name
        assert [p for p in old if not any(accepts(own, p) for own in new)] == [], name
        added = [p for p in new if p not in old and not p[1].startswith("VAR")]
        assert [p for p in added if p[2] is None] == [], f"{name} has a new required argument"


def test_flags_keep_their_defaults_and_choices(pinned):
    today = release.flags()
    for flag, (default, count, choices) in pinned["flags"].items():
        assert today[flag][:2] == [default, count], flag
        assert not today[flag][2] or (choices and set(choices) <= set(today[flag][2])), flag


def test_seeds_draw_the_same_channels(pinned):
    for new, old in zip(release.draws(), pinned["draws"], strict=True):
        np.testing.assert_allclose(np.concatenate(new), np.concatenate(old), atol=1e-12)


def test_methods_keep_their_results_and_auto_may_only_gain(pinned):
    for name, values in release.capacities().items():
        old = np.array(pinned["capacities"][name])
        if name.startswith("auto"):  # other processors round the search differently
            assert np.mean(values) > old.mean() - 0.02, name
        else:
            np.testing.assert_allclose(values, old, atol=1e-6, err_msg=name)


@pytest.mark.slow
def test_the_released_manuals_examples_run(pinned, tmp_path, monkeypatch):
    """Those that today's manual still has run in `test_project`."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    shutil.copytree(DATA, "tests/data")
    current = {code for page in release.PAGES for code in release.blocks(page, "python")}
    for name, examples in pinned["manual"].items():
        scope = {}
        for code in examples if set(examples) - current else ():
            try:
                exec(code, scope)
            except Exception as error:
                pytest.fail(f"an example of {name} raises {error!r}")


@since("other_draws")
def test_seeds_draw_the_same_members_and_pilots(pinned):
    for new, old in zip(release.other_draws(), pinned["other_draws"], strict=True):
        np.testing.assert_allclose(new, old, atol=1e-12)


@since("port_draws")
def test_seeds_draw_the_same_tables_and_datasets(pinned):
    for new, old in zip(release.port_draws(), pinned["port_draws"], strict=True):
        np.testing.assert_allclose(new, old, atol=1e-5)  # tables are mixed in float32


@since("values")
def test_objectives_keep_their_values_and_auto_may_only_gain(pinned):
    for name, values in release.values().items():
        old = np.array(pinned["values"][name])
        if name.startswith("auto"):
            assert np.mean(values) > old.mean() - 0.02, name
        else:
            np.testing.assert_allclose(values, old, atol=1e-6, err_msg=name)


@since("commands")
def test_the_released_manuals_commands_and_files_are_valid(pinned, tmp_path):
    for line in pinned["commands"]:
        words = shlex.split(line, comments=True)[1:]
        assert _parser().parse_args(words).command == words[0]
        files = [w.partition(":")[0] for w in words if w.startswith(("train/", "examples/"))]
        assert all((ROOT / file).exists() for file in files)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copytree(DATA, tmp_path / "tests/data")
    for text in pinned["files"]:
        (tmp_path / "example.toml").write_text(text)
        (Study if "methods" in text else Curriculum)(tmp_path / "example.toml")
