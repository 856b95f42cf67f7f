"""Work on a device other than the CPU: a stand-in everywhere, and CUDA where there is one."""

import os
import subprocess
import sys

import pytest
import torch
from torch.utils import backend_registration

import fastorch as ft
from tests.helpers import ROOT
from tests.model.devices.cases import CASES, agree


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
    or torch.cuda.is_available(),
    reason="needs a torch that lets Python define its only accelerator",
)
def test_a_stand_in_gpu_gives_the_cpus_answers():
    child = subprocess.run(
        [sys.executable, "-m", "tests.model.devices.cases"],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert child.returncode == 0, child.stderr
    assert "add mixes devices" in child.stdout  # the stand-in does enforce its rules


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")
@pytest.mark.parametrize("case", CASES)
def test_cuda_gives_the_cpus_answers(case):
    agree(case("cuda"), case("cpu"))


@pytest.mark.parametrize("device", ["cuda:99", "meta", "graphics card", 0.5])
def test_a_device_that_cannot_be_used_is_refused_before_any_work(tmp_path, device):
    with pytest.raises(ValueError, match='device .*such as "cpu"'):
        ft.train({"device": device}, tmp_path / "run")
    assert not (tmp_path / "run").exists()
