"""What would be written unreadably, or ignored in silence, is refused."""

import numpy as np
import pytest
import torch

import fastorch as ft
from fastorch.io.containers.cells import scalar
from fastorch.io.store.archives import write_arrays
from fastorch.learning.training.curriculum import Curriculum
from fastorch.tensors import as_array


def test_a_variable_too_large_for_matlab_leaves_the_old_file(tmp_path):
    file = tmp_path / "paths.mat"
    ft.save_paths(ft.random_paths(2), file)
    before = file.read_bytes()
    with pytest.raises(ValueError, match=r"gain takes 2\.00 GiB.*use \.npz"):
        write_arrays(file, {"gain": np.broadcast_to(0j, 2**27)}, "fastorch-paths", 1)
    assert file.read_bytes() == before and list(tmp_path.iterdir()) == [file]


def test_tensors_that_numpy_refuses_are_read():
    """A graph stands in for a GPU: a plain `.numpy()` refuses both."""
    assert scalar(torch.tensor(28e9, dtype=torch.float64, requires_grad=True)) == 28e9
    assert as_array(torch.tensor([1j], requires_grad=True).conj()).tolist() == [-1j]


@pytest.mark.parametrize(
    "table", [{"setting": {"pooled": True}}, {"vary": {"pooled": [False, True]}}]
)
def test_training_refuses_pooled_before_it_writes(tmp_path, table):
    with pytest.raises(ValueError, match="pooled cannot be set in training"):
        ft.train({"name": "site", "steps": 1} | table, tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("key", "value"), [("aware", True), ("subcarriers", 8)])
def test_training_names_a_setting_that_it_does_not_read(key, value):
    with pytest.warns(ft.FastorchWarning, match=f"{key} is set, but has no effect"):
        Curriculum({"name": "site", "validation_size": 1, "setting": {key: value}})


def test_the_command_refuses_a_mat_file_that_is_too_large_before_it_solves(run, monkeypatch):
    monkeypatch.setattr("fastorch.io.store.archives._MAT_BYTES", 1000)
    monkeypatch.setattr("fastorch.cli.solve.work.solve", None)
    status, out, err = run("solve --out s.mat")
    assert (status, out) == (2, "") and "the covariances" in err and ".npz" in err
