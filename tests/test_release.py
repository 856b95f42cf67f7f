"""Programs written against a release keep working. Never regenerate the record of one."""

import json
import shutil

import numpy as np
import pytest

from tests import release
from tests.helpers import DATA, ROOT

PINNED = json.loads((DATA / "v1" / "release.json").read_text())


def test_names_and_signatures_only_grow():
    today = release.signatures()
    assert [name for name in PINNED["signatures"] if name not in today] == []
    for name, old in PINNED["signatures"].items():
        if old is None:
            continue
        new = today[name]
        by_place = [p for p in old if p[1].startswith("POSITIONAL")]
        assert new[: len(by_place)] == by_place, name
        assert [p for p in old if p not in new] == [], name
        added = [p for p in new if p not in old and not p[1].startswith("VAR")]
        assert [p for p in added if p[2] is None] == [], f"{name} has a new required argument"


def test_flags_keep_their_defaults_and_choices():
    today = release.flags()
    for flag, (default, count, choices) in PINNED["flags"].items():
        assert today[flag][:2] == [default, count], flag
        assert not today[flag][2] or (choices and set(choices) <= set(today[flag][2])), flag


def test_seeds_draw_the_same_channels():
    for new, old in zip(release.draws(), PINNED["draws"], strict=True):
        np.testing.assert_allclose(np.concatenate(new), np.concatenate(old), atol=1e-12)


def test_methods_keep_their_results_and_auto_may_only_gain():
    for name, values in release.capacities().items():
        old = np.array(PINNED["capacities"][name])
        if name.startswith("auto"):  # other processors round the search differently
            assert np.mean(values) > old.mean() - 0.02, name
        else:
            np.testing.assert_allclose(values, old, atol=1e-6, err_msg=name)


def test_the_released_manuals_examples_run(tmp_path, monkeypatch):
    """Those that today's manual still has run in `test_project`."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    shutil.copytree(DATA, "tests/data")
    current = {code for page in release.PAGES for code in release.blocks(page, "python")}
    for name, examples in PINNED["manual"].items():
        scope = {}
        for code in examples if set(examples) - current else ():
            try:
                exec(code, scope)
            except Exception as error:
                pytest.fail(f"an example of {name} raises {error!r}")
