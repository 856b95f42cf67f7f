"""A caller's own module: in `train`, in files, in studies, and in several processes."""

import itertools
import json
import os
import pickle
import shutil
import socket
import subprocess
import sys

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader

import fastorch as ft
from fastorch.learning.checkpoint import read_checkpoint
from fastorch.learning.training import monitor
from fastorch.learning.training.curriculum import Curriculum
from fastorch.studies.plan.study import Study
from tests.helpers import DATA, ROOT, close
from tests.learning.nets import Awkward, Constant

NETS = ROOT / "tests" / "learning" / "nets.py"
STATION = {
    "antennas": 1,
    "fixed_users": True,
    "bs_antennas": 2,
    "bs_size": 2,
    "bs_min_spacing": 0.3,
}
TINY = {"steps": 6, "batch": 4, "validate_every": 2, "validation_size": 4, "setting": STATION}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """Drawing them would take most of these tests' time."""
    monkeypatch.setattr(monitor.Log, "figure", lambda *_, **__: None)


def awkward(seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return Awkward()


def same(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), atol=0, rtol=0)


def logged(folder, tag):
    return {
        event.step: event.value for event in EventAccumulator(str(folder)).Reload().Scalars(tag)
    }


def killed(step, *arguments, **options):
    def record(self, now, **_):
        if now == step:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(monitor.Monitor, "record", record)
        ft.train(*arguments, **options)


def first_gains(problems, count=4):
    return [problem.paths.gain[0, 0, 0].item() for problem in itertools.islice(problems, count)]


def test_workers_share_one_stream_and_ranks_have_their_own(monkeypatch):
    dataset = ft.ProblemDataset(STATION, batch=3, seed=5)
    alone = first_gains(dataset)
    assert len(set(alone)) == 4
    assert first_gains(DataLoader(dataset, batch_size=None, num_workers=2)) == alone
    assert first_gains([Curriculum(TINY | {"seed": 5}).at(0)[0]]) == alone[:1]
    others = first_gains(ft.ProblemDataset(STATION, seed=6))
    monkeypatch.setenv("RANK", "1")
    assert len({*alone, *others, *first_gains(dataset)}) == 12


def test_a_dataset_reads_a_setting_as_a_study_does():
    setting = {"antennas": 1, "objective": {"name": "least-power", "rate": 2}, "gain_error": 0.1}
    told, truth = next(iter(ft.ProblemDataset(setting, 5, truth=True)))
    assert type(told) is ft.Problem and len(told) == 5 and told.objective == ft.LeastPower(2)
    assert 0 < (told.paths.gain / truth.paths.gain - 1).abs().mean() < 0.2
    varied = ft.ProblemDataset({"objective": "fama", "ports": 9}, 1, vary={"users": [2, 3]})
    assert {own.base_station.antennas for own in itertools.islice(varied, 9)} == {2, 3}
    for wrong, message in (({"sise": 3}, "did you mean 'size'"), ({"pooled": True}, "pooled")):
        with pytest.raises(ValueError, match=message):
            ft.ProblemDataset(wrong)


@pytest.mark.parametrize(
    ("changes", "sign"),
    [
        ({"objective": "zf", "downlink": True, "aoa_error_deg": 1}, 1),
        ({"objective": ft.LeastPower(1)}, -1),
        ({"objective": "zf", "correlation": "jakes", "bs_ports": 41}, 1),
        ({"objective": "mmse", "fading": True, "members": 2, "bs_size": [2, 2]}, 1),
    ],
    ids=["errors", "least power", "table", "ensemble on a plane"],
)
def test_training_parts_antennas_that_stand_too_close(tmp_path, changes, sign):
    setting = STATION | {"bs_min_spacing": 0.05, "snr_db": 20} | changes
    planar = isinstance(setting["bs_size"], list)
    net = Constant(bs_positions=[[0.95, 1.0], [1.05, 1.0]] if planar else [0.95, 1.05])
    unseen = next(iter(ft.ProblemDataset(setting, 64, seed=9)))
    with pytest.warns(ft.FastorchWarning, match="closer than"):
        before = ft.solve(unseen, net).value.mean()
    config = {"steps": 8, "batch": 16, "learning_rate": 0.06, "validation_size": 2}
    assert ft.train(config | {"setting": setting}, tmp_path, model=net) is net
    assert sign * (ft.solve(unseen, net).value.mean() - before) > 1
    auto, own = (logged(tmp_path, f"validation/value/{name}") for name in ("auto", "predictor"))
    assert list(own) == [0, 8] and sign * (auto[8] - own[8]) > 0 and own[8] > 0


def test_a_blocked_channel_is_left_out_of_the_loss(tmp_path):
    paths = ft.random_paths(10, 2, 3)
    paths = ft.Paths(paths.gain * (torch.arange(10) % 3 > 0)[:, None, None], paths.aoa, paths.aod)
    config = TINY | {"file": paths, "steps": 2, "batch": 16, "held_out": 0.5}
    config["setting"] = STATION | {"objective": ft.LeastPower(1)}
    net = ft.train(config, tmp_path, model=Constant(bs_positions=[0.5, 1.0]))
    assert 0 < logged(tmp_path, "train/served")[1] < 1 and net.raw["bs_positions"].isfinite().all()


def test_a_loss_of_its_own_is_minimised_and_gets_what_it_names(tmp_path):
    class Pulled(Constant):
        def loss(self, problem, truth):
            error = (problem.paths.gain - truth.paths.gain).abs().mean()
            return (self.raw["bs_positions"] - 9).square().sum(), {"error": error}

    config = TINY | {"learning_rate": 0.1, "setting": STATION | {"gain_error": 0.1}}
    net = ft.train(config, tmp_path, model=Pulled(bs_positions=[0.0, 1.0]))
    assert (net.raw["bs_positions"] > torch.tensor([0.3, 1.3])).all()
    assert 0 < logged(tmp_path, "train/error")[1] < 0.1


@pytest.mark.filterwarnings("error:the code of")
def test_a_killed_run_resumes_to_the_same_bits_and_a_finished_one_grows(tmp_path, monkeypatch):
    net, state = awkward(), torch.get_rng_state()
    whole = ft.train(TINY, tmp_path / "whole", model=net)
    assert torch.equal(state, torch.get_rng_state())
    assert not any(part.training for part in whole.modules()) and whole.calls == 6
    assert (whole.norm.num_batches_tracked, whole.held.num_batches_tracked) == (6, 0)
    same(whole.frozen, awkward().frozen)
    assert not torch.equal(whole.twin.weight, awkward().twin.weight) and whole.turn.imag != 0

    killed(5, TINY, tmp_path / "broken", model=awkward())
    longer = TINY | {"steps": 10}
    with pytest.raises(ValueError, match="different steps.*finish its 6"):
        ft.train(longer, tmp_path / "broken", model=awkward())
    resumed = ft.train(TINY, tmp_path / "broken", model=awkward(1))
    same(resumed, whole)
    assert resumed.tied.weight is resumed.twin.weight

    ft.train(longer, tmp_path / "whole", model=whole)
    assert whole.calls == 10 and whole.held.num_batches_tracked == 0
    assert not torch.equal(whole.twin.weight, resumed.twin.weight)
    killed(9, longer, tmp_path / "broken", model=awkward())
    ft.train(longer, tmp_path / "broken", model=awkward())
    same(ft.load_predictor(tmp_path / "broken", model=awkward(2)), whole)
    with pytest.raises(ValueError, match="different steps"):
        ft.train(TINY, tmp_path / "whole", model=awkward())


def test_a_new_run_starts_from_a_stored_model(tmp_path):
    slow = {"steps": 1, "batch": 2, "learning_rate": 1e-9, "validation_size": 1}
    start = DATA / "network_v1" / "model.safetensors"
    net = ft.train(TINY | slow | {"start": str(start)}, tmp_path / "own", model=awkward(3))
    close(net.first.weight, ft.load_predictor(start, model=Awkward()).first.weight, 1e-6)
    tuned = ft.train(slow | {"start": "robust", "setting": {"size": 20}}, tmp_path / "ours")
    close(tuned._out.weight, ft.load_predictor("robust")._out.weight, 1e-6)
    assert tuned.ranges["size"] == (ft.load_predictor("robust").ranges["size"][0], 20)
    with pytest.raises(ValueError, match="differs from that of start"):
        ft.train({"start": "robust", "network": {"width": 3}}, tmp_path / "wide")


def test_stored_networks_predict_as_when_they_were_written(tmp_path):
    folder = DATA / "network_v1"
    problem = next(iter(ft.ProblemDataset(STATION, 12)))
    models = {
        "own": ft.load_predictor(folder, model=Awkward()),
        "candidates": ft.load_predictor(folder / "candidates.safetensors"),
    }
    for name, expected in json.loads((folder / "predicted.json").read_text()).items():
        close(ft.solve(problem, models[name]).bs_positions, expected, 1e-5)
    with pytest.raises(ValueError, match=r"no code.*model=Awkward\(\)"):
        ft.load_predictor(folder)
    with pytest.raises(ValueError, match=r"does not fit.*is \[3, 1\] there, and \[4, 1\] here"):
        ft.load_predictor(folder, model=Awkward(4))
    shutil.copy(folder / "checkpoint.safetensors", tmp_path)
    with pytest.warns(ft.FastorchWarning, match="the code of Awkward has changed"):
        changed = type("Awkward", (Awkward,), {"extra": lambda self: 1})()
        assert ft.train(TINY, tmp_path, model=changed).calls == 6


class Raw(Constant):
    def forward(self, problem):
        return None, None, self.raw["bs_positions"]


class Searching(Constant):
    def forward(self, problem):
        return ft.solve(problem, "spread")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Awkward, "must be a torch.nn.Module"),
        (f"{NETS}:Missing", "cannot load the network"),
        (Raw(bs_positions=[0.0, 7.0]), "infeasible.*feasible\\(problem"),
        (Constant(bs_positions=[0.0, 1.0, 2.0]), "bs_positions must have shape"),
        (Constant(bs_positions=[0.0, 1.0]).requires_grad_(False), "no parameter"),
        (type("Fit", (Constant,), {"loss": nn.MSELoss()})(), "Fit.loss must take the problem"),
        (ft.PilotPredictor(), "without pilots"),
    ],
)
def test_a_bad_network_is_refused_before_any_work(tmp_path, model, message):
    with pytest.raises(ValueError, match=message):
        ft.train(TINY, tmp_path / "run", model=model)
    assert not (tmp_path / "run").exists()


def test_a_network_without_a_gradient_or_in_anothers_folder_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no gradient in the weights of Searching"):
        ft.train(TINY, tmp_path, model=Searching(bs_positions=[0.0, 1.0]))
    ft.train(TINY, tmp_path, model=Constant(bs_positions=[0.0, 1.0]))  # that left nothing behind
    with pytest.raises(ValueError, match="different model"):
        ft.train(TINY, tmp_path, model=Raw(bs_positions=[0.0, 1.0]))


def test_a_class_in_a_file_is_trained_and_compared(run, tmp_path):
    shutil.copy(NETS, tmp_path)
    setting = "[setting]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in STATION.items())
    (tmp_path / "t.toml").write_text(f"steps = 2\nbatch = 4\n[network]\nwidth = 5\n{setting}")
    line = "train t.toml --model nets.py:Awkward"
    assert "Training has finished" in run(line)[1] and "already finished" in run(line)[1]

    stored = {"method": "nets.py:Awkward", "model": "runs/t"}
    net = ft.load_predictor("runs/t", model=Awkward(5)).train()
    study = {"draws": 3, "setting": STATION, "methods": [stored, {"method": net, "label": "live"}]}
    (from_file, live), *_ = ft.compare(study, "study").capacity
    assert from_file.tolist() == live.tolist() and live.min() > 0 and net.training
    plan = Study(study)
    sent = pickle.loads(pickle.dumps(plan.task(0, 0, 0, 3)))  # as to a worker
    assert sent.run().capacity.tolist() == live.tolist()

    (tmp_path / "t.toml").write_text(f"steps = 3\nbatch = 4\n[network]\nwidth = 5\n{setting}")
    assert "Training has finished" in run(line)[1]
    assert Study(study).record()["methods"][0] != plan.record()["methods"][0]
    with pytest.raises(ValueError, match="needs its trained weights"):
        Study(study | {"methods": ["nets.py:Awkward"]})


RANKS = """
import json, os, sys, torch, fastorch as ft
from fastorch.learning.training import monitor
from fastorch.learning.training.processes import Processes
from tests.learning.nets import Awkward
monitor.Log.figure = lambda *_, **__: None
rank, config, seen = os.environ["RANK"], json.loads(sys.argv[1]), []
# On a build for an accelerator, torch starts only that one's backend unless it is told otherwise.
accelerator, torch._C._get_accelerator = torch._C._get_accelerator, lambda *_: torch.device("mps")
Processes()
torch._C._get_accelerator = accelerator

def watched(stop=None):
    def watch(net, given):
        if net.calls == stop and net.training:
            raise KeyboardInterrupt
        seen.extend([given[0].paths.gain[0, 0, 0].real.item()] * net.training)
    torch.manual_seed(int(rank))
    net = Awkward()
    net.register_forward_pre_hook(watch)
    return net

def fail(net, _):
    if rank == culprit and net.calls == 1 + (not training) and net.training == training:
        raise ValueError("no luck")

errors = []
for culprit, training in (("0", False), ("1", True)):  # in validation, and in a step
    failing = watched()
    failing.register_forward_pre_hook(fail)
    try:
        ft.train(config, f"failed{culprit}", model=failing)
    except ValueError as error:
        errors.append(str(error))
seen.clear()

net = ft.train(config, "own", model=watched())
try:
    ft.train(config, "broken", model=watched(3))
except KeyboardInterrupt:
    resumed = ft.train(config, "broken", model=watched())
torch.testing.assert_close(resumed.state_dict(), net.state_dict(), atol=0, rtol=0)
ours = ft.train(config | {"steps": 3}, "ours")
try:
    ft.train(config | {"seed": 1}, "ours")
except ValueError as error:
    refusal = str(error)
weights = [t.tolist() for t in (net.twin.weight, net.norm.running_mean, ours._out.weight)]
with open(f"{rank}.json", "w") as file:
    found = {"seen": seen, "model": [weights, ours.ranges], "refusal": refusal, "errors": errors}
    json.dump(found, file)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_two_processes_train_one_model_on_their_own_draws(tmp_path):
    (tmp_path / "ranks.py").write_text(RANKS)
    # What torchrun does, but its store would listen on every interface.
    listener = socket.create_server(("127.0.0.1", 0))
    host, port = listener.getsockname()
    store = torch.distributed.TCPStore(
        host, port, is_master=True, master_listen_fd=listener.detach()
    )
    shared = {"MASTER_ADDR": host, "MASTER_PORT": str(store.port), "WORLD_SIZE": "2"}
    shared |= {"TORCHELASTIC_USE_AGENT_STORE": "True", "GLOO_SOCKET_IFNAME": "lo"}
    children = [
        subprocess.Popen(
            [sys.executable, "ranks.py", json.dumps(TINY)],
            cwd=tmp_path,
            env=os.environ | shared | {"RANK": rank, "PYTHONPATH": str(ROOT)},
        )
        for rank in "01"
    ]
    try:
        assert [child.wait(600) for child in children] == [0, 0]
    finally:
        for child in children:
            child.kill()
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert len({*first["seen"], *second["seen"]}) == 12 and first["model"] == second["model"]
    assert all("different seed" in own["refusal"] for own in (first, second))
    assert first["errors"] == ["no luck", "in the process of rank 1: no luck"]
    assert second["errors"] == ["in the first process: no luck", "no luck"]
    assert len(list((tmp_path / "own").glob("events.*"))) == 1
    assert list(logged(tmp_path / "own", "train/loss")) == [1, 2, 3, 4, 5, 6]
    assert read_checkpoint(tmp_path / "own" / "model.safetensors").step == 6

    # The second process's gradients and ranges count too.
    alone = ft.train(TINY | {"steps": 3}, tmp_path / "alone")
    (*_, weights), ranges = first["model"]
    assert weights != alone._out.weight.tolist()
    low, high = alone.ranges["snr_db with path gains"]
    both = ranges["snr_db with path gains"]
    assert both[0] <= low and high <= both[1] and both != [low, high]
