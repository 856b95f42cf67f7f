"""The training loop, for the built-in predictors and for the user's networks alike."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn
from tqdm import tqdm

from fastorch.channels.draws import derive_seed
from fastorch.config.tables import differences, refuse_changes, run_folder
from fastorch.errors import warn
from fastorch.io.files import PathLike, claim
from fastorch.learning.checkpoint import (
    MODEL_FILE,
    USER_FORMAT,
    Checkpoint,
    decode,
    read_checkpoint,
)
from fastorch.learning.modules import code_digest, keeping_modes, seeded
from fastorch.learning.training.curriculum import Config, Curriculum
from fastorch.learning.training.losses import Loss
from fastorch.learning.training.monitor import Monitor, layouts_of
from fastorch.learning.training.processes import Processes
from fastorch.model.probes import changes, probe
from fastorch.solvers.display.jupyter import watched

CHECKPOINT_FILE = "checkpoint.safetensors"


@watched
def train(
    config: PathLike | Mapping[str, Any],
    out: PathLike | None = None,
    *,
    progress: bool = False,
    model: nn.Module | str | None = None,
) -> Any:
    """Train a network, write it to `model.safetensors` in the run's folder, and return it.

    The same call resumes a run that was killed, and returns the model of one that has finished.
    With more `steps` it extends that one. A folder that holds anything else is refused. Under
    `torchrun` each process draws its own channels, and the first logs and writes.

    **The keys of a configuration**

    - `name`, `seed` (default: The file's name, 0).
    - `steps`, `learning_rate` (default: 1000, 0.003): Adam, with a warm-up and a cosine decay.
    - `batch`, `rollouts` (default: 32, 8): Channels in a step; layouts drawn for each.
    - `penalty` (default: 10): What a unit of a constraint's violation costs, in mean sizes of the
      objective.
    - `validate_every`, `validation_size` (default: 100, 256): Also how often a checkpoint is
      written.
    - `file`, `held_out` (default: none, 0.2): Train on your channels (docs/channels.md), paths or
      tables, and validate on this fraction of them.
    - `model` (default: The built-in one for the setting): Your own (docs/networks.md), as
      `"file.py:Class"`; or `"fastorch:CandidatePredictor"`.
    - `start` (default: none): Begin with the weights of a stored model: a run's folder, a file, or
      a shipped name.
    - `[network]` `width`, `passes` (default: 32, 2): For pilots the width is 64, and there are
      `slots` (7 paths) and `layouts` (8). For your own class, its arguments.
    - `[setting]`: The problem, as in `compare`, which validation uses as it is. `probes` or
      `pilot_snr_db` train the pilot predictor (docs/pilots.md) where it applies, and other models
      on estimated paths. `pooled` is refused, and a key without effect gets a warning: `csi` has
      none, nor has `aware` on `Predictor` and `PilotPredictor`.
    - `[vary]`: Lists of values for any setting; each step draws one from each.

    **What it does with a module**

    - `loss(problem)`: If the module has one, that is minimised. It gets `truth`, `rollouts`,
      `penalty` and `seed` too, if it names them. It returns a scalar, or that and a dict of metrics
      to log.
    - Errors, fading, pilots: As in a study: `problem` is what a method is told, and the objective
      is taken on `truth`.
    - Tables of ports: They have no gradient, so without a `loss` it is estimated from `rollouts`
      layouts nearby.
    - Variables and constraints: A module returns variables through `feasible`; those that it leaves
      out are searched for. A broken constraint costs `penalty`, and the end of a run warns if the
      model meets them less often than `auto`.
    - Failures: Samples on which the objective cannot be met are left out of a step, and
      `train/served` logs the fraction that remains. An infeasible layout at validation is an error.
    - Modes: Steps run in training mode, and validation in evaluation mode, in which the module is
      left. Parts of it that you set to `eval()` beforehand stay so. `solve(problem, net)` calls it
      in the mode that it is in.
    - Randomness: Torch's generator is seeded for each step and then put back, so dropout resumes
      exactly. NumPy's and Python's are not.
    - Checkpoints: The `state_dict` and Adam's state, without code or pickle. Resuming overwrites
      the module's weights, and warns if its code has changed.
    - Devices: Problems are drawn on the CPU; the module moves what it needs.

    Args:
        config: a TOML file, or a dict with the same keys.
        out: the run's folder; by default runs/NAME.
        progress: show a bar on standard error. In Jupyter that is the default.
        model: a module, which is trained in place and left in evaluation mode; or "file.py:Class".
            Training maximises the objective at the layout that it returns for a problem, or
            minimises its `loss(problem)` if it has one. By default it is a `Predictor`, or for
            pilots a `PilotPredictor`, where those cover the setting, and a `CandidatePredictor`
            elsewhere.

    Raises:
        ValueError: for an unknown key, a setting that the model does not cover, or such a folder.

    Examples:
        >>> from tempfile import mkdtemp
        >>> config = {"steps": 1, "validation_size": 2, "setting": {"min_spacing": 0.5}}
        >>> type(ft.train(config, mkdtemp())).__name__
        'Predictor'
    """
    with torch.inference_mode(False), torch.enable_grad(), ExitStack() as stack:
        curriculum = Curriculum(config, model)
        model, folder = curriculum.model, run_folder(curriculum.config.name, out)
        loss = Loss(model, curriculum.config.rollouts, curriculum.config.penalty)
        _check_trainable(curriculum)
        processes = Processes()

        def opened() -> bytes:
            stack.enter_context(claim(folder, CHECKPOINT_FILE))
            return _open_run(curriculum, folder).encode()

        state = decode(processes.from_first(opened), folder / CHECKPOINT_FILE)
        state.restore(model)
        if state.step < curriculum.config.steps:
            try:
                with keeping_modes(model):
                    _run_steps(curriculum, loss, state, folder, processes, progress)
            except Exception:
                if not (state.step or loss.has_succeeded or processes.rank):
                    _remove_run_files(folder)
                raise
        # Every process ends with rank 0's buffers, and only once rank 0's files are complete.
        last = processes.from_first(lambda: _finish(curriculum, folder, state.step).encode())
        return decode(last, folder / MODEL_FILE).restore(model).eval()


def _check_trainable(curriculum: Curriculum) -> None:
    """Refuse a network that cannot be trained or stored, before its folder is made."""
    model, (truth, known) = curriculum.model, curriculum.validation
    if curriculum.record["model"]:
        with seeded(curriculum.config.seed):  # which also gives lazy layers their weights
            layouts_of(model, truth[:2], known[:2])
        Checkpoint.of(model, 0, {}).encode()
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError(f"{type(model).__name__} has no parameter that requires a gradient")


def _open_run(curriculum: Curriculum, folder: Path) -> Checkpoint:
    """Return the checkpoint to continue from, first writing one if the run is new.

    Its notes say at which step the learning-rate schedule `began`, and which modules are `held` in
    evaluation mode. A run whose configuration has changed is refused, unless it is being extended.
    """
    model, record, file = curriculum.model, curriculum.record, folder / CHECKPOINT_FILE
    probed = probe(curriculum.validation[0]) if curriculum.setting.has_user_model else {}
    if not file.exists():
        if curriculum.start:
            curriculum.start.restore(model)
        in_eval_mode = [
            name for name, part in model.named_modules() if model.training > part.training
        ]
        Checkpoint.of(
            model, 0, record, held=in_eval_mode, code=code_digest(model), probe=probed
        ).write(file)
    state = read_checkpoint(file)
    stored = {"model": None, "start": None} | state.config  # earlier releases have neither
    changed = [name for key in stored for name in differences(stored[key], record.get(key), key)]
    if changed in ([], ["steps"]):
        changed += changes(state.about.get("probe", {}), probed)
    if changed == ["steps"] and state.step == stored["steps"] < record["steps"]:
        return replace(state, about=state.about | {"began": state.step}, config=record)
    remedy = f"let it finish its {stored['steps']} steps and then ask for more, or "
    refuse_changes(folder, changed, remedy * (changed == ["steps"]))
    if state.format == USER_FORMAT and state.about["code"] != code_digest(model):
        warn(
            f"the code of {record['model']} has changed since the run in {folder} began, and it "
            "gets that run's weights; choose another folder to train it afresh"
        )
    return state


def _remove_run_files(folder: Path) -> None:
    """Delete the files of a run that failed at its first step, so a corrected one is accepted."""
    for file in [*folder.glob("events.out.tfevents.*"), folder / CHECKPOINT_FILE]:
        file.unlink()


def _finish(curriculum: Curriculum, folder: Path, resumed_at: int) -> Checkpoint:
    """Return the final checkpoint, and write it as the model's file unless that is up to date."""
    final = Checkpoint.of(curriculum.model, curriculum.config.steps, curriculum.record)
    file = folder / MODEL_FILE  # a killed extension may have left this at an earlier step
    if resumed_at < final.step or not file.exists() or read_checkpoint(file).step != final.step:
        final.write(file)
    return final


def _learning_rate(config: Config, step: int, began: int) -> float:
    """Return a step's rate: warm-up, then cosine decay. An extension restarts this at `began`."""
    step, steps = step - began, config.steps - began
    warm = min(1, 20 * step / steps)
    return config.learning_rate * warm * (1 + math.cos(math.pi * (step - 1) / steps)) / 2


def _optimiser(model: nn.Module, state: Checkpoint) -> torch.optim.Optimizer:
    """Return Adam, with any state that the checkpoint holds."""
    optimiser = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99))
    moments: dict[int, dict[str, Any]] = {}
    for key, tensor in state.optimiser.items():
        index, name = key.split(".")
        moments.setdefault(int(index), {})[name] = tensor
    optimiser.load_state_dict(optimiser.state_dict() | {"state": moments})
    return optimiser


def _run_steps(
    curriculum: Curriculum,
    loss: Loss,
    state: Checkpoint,
    folder: Path,
    processes: Processes,
    progress: bool,
) -> None:
    """Train from `state` to the last step, with periodic validation and checkpoints."""
    config, model = curriculum.config, curriculum.model
    notes = {
        key: state.about[key] for key in ("began", "held", "code", "probe") if key in state.about
    }
    model.train()
    for name in notes.get("held", ()):
        model.get_submodule(name).training = False
    optimiser, averaged_loss = _optimiser(model, state), processes.averaging(loss)
    with ExitStack() as stack:
        monitor = (
            None if processes.rank else stack.enter_context(Monitor(folder, curriculum, state.step))
        )
        hidden = not (progress and monitor)
        bar = tqdm(total=config.steps, initial=state.step, unit="step", disable=hidden)
        stack.enter_context(bar)
        if monitor and state.step == 0:
            monitor.validate(model, 0)
        for step in range(state.step + 1, config.steps + 1):
            optimiser.param_groups[0]["lr"] = rate = _learning_rate(
                config, step, notes.get("began", 0)
            )
            truth, known, seed = curriculum.at(step - 1, processes.rank)
            optimiser.zero_grad()
            with seeded(derive_seed(seed)):  # so that dropout resumes too
                value, metrics = averaged_loss(truth, known, seed)
                value.backward()
            norm = nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            if not (norm.isfinite() and value.isfinite()):
                raise ValueError(
                    f"training diverged at step {step}: the loss or its gradient is not finite; "
                    "lower learning_rate"
                )
            optimiser.step()
            if monitor:
                standard = {
                    "loss": value.item(),
                    "learning_rate": rate,
                    "gradient_norm": norm.item(),
                }
                monitor.record(step, **metrics | standard)
            bar.update()
            if step % config.validate_every and step < config.steps:
                continue
            processes.merge_ranges(model)
            if monitor:
                bar.set_postfix(share=f"{monitor.validate(model, step):.1%}")
                moments = optimiser.state_dict()["state"]
                flat = {f"{i}.{name}": t for i in moments for name, t in moments[i].items()}
                reached = Checkpoint.of(model, step, curriculum.record, **notes)
                replace(reached, optimiser=flat).write(folder / CHECKPOINT_FILE)
    optimiser.zero_grad()
