"""What a checkpoint keeps of a module, and which stored model a name means."""

import functools
import shutil
from collections import OrderedDict, defaultdict

import numpy as np
import pytest
import torch
from torch import nn

import fastorch as ft
from fastorch.learning.checkpoint import Checkpoint, beside, decode, model_path
from fastorch.learning.code_digests import code_digest, full_code_digest
from tests.helpers import close


def stored(model):
    return decode(Checkpoint.of(model, 0, {}).encode(), "file")


class Remembering(nn.Linear):
    def __init__(self, state=None):
        super().__init__(1, 1)
        self.state = state

    def get_extra_state(self):
        return self.state

    def set_extra_state(self, state):
        self.state = state


@pytest.mark.parametrize(
    "state",
    [
        {2: 1.0, "2": [None, True], (1, "a"): (0.5, ["tuple", ()])},
        OrderedDict(best=np.float64(0.1), worst=-np.inf),
        ["tuple", [1]],
    ],
)
def test_an_extra_state_comes_back_with_its_types(state):
    assert repr(stored(Remembering(state)).restore(Remembering()).state) == repr(state)


def test_an_extra_state_that_would_change_is_refused():
    with pytest.raises(ValueError, match="_extra_state cannot be stored.*holds a defaultdict"):
        stored(Remembering([defaultdict(list)]))


@pytest.mark.parametrize("kind", [ft.Predictor, ft.PilotPredictor, ft.CandidatePredictor])
def test_a_built_in_model_with_more_state_is_stored_as_the_users(kind):
    def extended(value):
        model = kind(4)
        model.register_buffer("scale", torch.tensor(value))
        return model

    assert type(stored(kind(4)).restore()) is kind
    assert stored(extended(3.0)).restore(extended(0.0)).scale == 3
    with pytest.raises(ValueError, match=rf"give that network too.*model={kind.__name__}\(\)"):
        stored(extended(3.0)).restore()


def test_compiled_and_plain_modules_load_each_others_weights():
    def compiled(module):
        return torch.compile(module, backend="eager")

    forms = [
        lambda: nn.Sequential(nn.Linear(1, 1)),
        lambda: compiled(nn.Sequential(nn.Linear(1, 1))),
        lambda: nn.Sequential(compiled(nn.Linear(1, 1))),
    ]
    for source in (form() for form in forms):
        for form in forms:
            close(next(stored(source).restore(form()).parameters()), next(source.parameters()), 0)
    assert type(stored(compiled(ft.Predictor(4))).restore()) is ft.Predictor


def test_only_a_stored_model_hides_a_shipped_one(tmp_path):
    (tmp_path / "pilots").mkdir()
    (tmp_path / "default").write_text("notes, and no model")
    for name in ("pilots", "default"):
        assert model_path(beside(tmp_path, name)) == model_path(name)
    for file in ("pilots/model.safetensors", "default"):
        shutil.copy(model_path("robust"), tmp_path / file)
        assert model_path(beside(tmp_path, file.partition("/")[0])) == tmp_path / file


def unwrapping(function):
    return lambda *arguments: function(*arguments)


def network(source):
    names = {"__name__": "nets", "nn": nn, "torch": torch, "unwrapping": unwrapping}
    exec(f"class Net(nn.Module):\n {source}", names | vars(functools) | names, found := {})
    return found["Net"]()


@pytest.mark.parametrize(
    "source",
    [
        "@torch.no_grad()\n def f(self): return {}",
        "@unwrapping\n def f(self): return {}",
        "@staticmethod\n @cache\n def f(): return {}",
        "@classmethod\n def f(cls): return {}",
        "@property\n def f(self): return {}",
        "@cached_property\n def f(self): return {}",
        "def f(self, scale={}, marker=object()): return scale",
        "def f(self, *, sides=(0, {})): return sides",
    ],
)
def test_an_edit_changes_the_full_digest_and_not_the_one_that_studies_store(source):
    first, same, edited = (network(source.format(value)) for value in (1, 1, 2))
    assert full_code_digest(first) == full_code_digest(same) != full_code_digest(edited)
    assert code_digest(first) == code_digest(edited)
