"""The training loop, for the built-in predictors and for the user's networks alike."""

import math
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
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
from fastorch.learning.code_digests import code_digest, full_code_digest
from fastorch.learning.modules import keeping_modes, plain_name, seeded, uncompiled
from fastorch.learning.training.curriculum import Config, Curriculum
from fastorch.learning.training.losses import Loss
from fastorch.learning.training.monitor import Monitor, layouts_of
from fastorch.learning.training.processes import Processes
from fastorch.model.probes import Probe, changes, probe
from fastorch.solvers.display.jupyter import watched

CHECKPOINT_FILE = "checkpoint.safetensors"
_CODE_DIGESTS = {"code": code_digest, "full_code": full_code_digest}
"""The notes by which a run notices an edit. A checkpoint of an earlier release lacks the second."""


@dataclass
class _Reached:
    """The last step that a run has taken, and the last that its checkpoint holds."""

    taken: int
    saved: int


@watched
def train(
    config: PathLike | Mapping[str, Any],
    out: PathLike | None = None,
    *,
    progress: bool = False,
    model: nn.Module | str | None = None,
    device: str | torch.device | None = None,
) -> Any:
    """Train a network, write it to `model.safetensors` in the run's folder, and return it.

    The same call resumes a run that was killed, and returns the model of one that has finished.
    With more `steps` it extends that one. A folder that holds anything else is refused. Under
    `torchrun` each process draws its own channels, and the first logs and writes. A run that
    has failed before its first checkpoint gives way to a corrected one in the same folder.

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
    - `device` (default: none): As the argument, which takes its place. A run may resume on another.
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
    - Devices: Problems are drawn on the CPU. With `device`, they and the module are moved there.
      Without it, both stay where they are, and the module moves what it needs, as ours do.
    - `torch.compile`: A compiled module is stored as the plain one, and either loads the weights.

    Args:
        config: a TOML file, or a dict with the same keys.
        out: the run's folder; by default runs/NAME.
        progress: show a bar on standard error. In Jupyter that is the default.
        model: a module, which is trained in place and left in evaluation mode; or "file.py:Class".
            Training maximises the objective at the layout that it returns for a problem, or
            minimises its `loss(problem)` if it has one. By default it is a `Predictor`, or for
            pilots a `PilotPredictor`, where those cover the setting, and a `CandidatePredictor`
            elsewhere.
        device: where the model trains and is left, such as "cuda". Under `torchrun` that name
            means each process's own GPU. Training has not been run on a real GPU.

    Raises:
        ValueError: for an unknown key, a setting that the model does not cover, or such a folder.

    Examples:
        >>> from tempfile import mkdtemp
        >>> config = {"steps": 1, "validation_size": 2, "setting": {"min_spacing": 0.5}}
        >>> type(ft.train(config, mkdtemp())).__name__
        'Predictor'
    """
    with torch.inference_mode(False), torch.enable_grad(), ExitStack() as stack:
        processes = stack.enter_context(Processes())
        with processes.together():
            curriculum = Curriculum(config, model, device)
            model, folder = curriculum.model, run_folder(curriculum.config.name, out)
            if curriculum.device is not None:
                model.to(curriculum.device)
                if curriculum.device.type == "cuda":  # NCCL and the user's code use this one
                    stack.enter_context(torch.cuda.device(curriculum.device))
            loss = Loss(model, curriculum.config.rollouts, curriculum.config.penalty)
            _check_trainable(curriculum)

        def opened() -> bytes:
            stack.enter_context(claim(folder, CHECKPOINT_FILE))
            return _open_run(curriculum, folder).encode()

        state = decode(processes.from_first(opened), folder / CHECKPOINT_FILE)
        with processes.together():
            state.restore(model)
        if state.step < curriculum.config.steps:
            reached = _Reached(state.step, state.step)
            try:
                with keeping_modes(model):
                    _run_steps(curriculum, loss, state, folder, processes, progress, reached)
            except Exception:
                if not reached.saved:
                    _give_way(model, state, reached, None if processes.rank else folder)
                raise
        # Every process ends with rank 0's buffers, and only once rank 0's files are complete.
        last = processes.from_first(lambda: _finish(curriculum, folder, state.step).encode())
        return decode(last, folder / MODEL_FILE).restore(model).eval()


def _check_trainable(curriculum: Curriculum) -> None:
    """Refuse a network that cannot be trained or stored, before its folder is made."""
    model, (truth, known) = curriculum.model, curriculum.validation
    if curriculum.record["model"]:
        with seeded(curriculum.config.seed):  # which also gives lazy layers their weights
            layouts_of(model, truth[:2], curriculum.on_device(known[:2]))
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
    if file.exists():
        state = read_checkpoint(file)
        changed = _changed_keys(state, record, probed)
        if state.about.get("failed") and (changed or _code_has_changed(state, model)):
            _remove_run_files(folder)
    if not file.exists():
        if curriculum.start:
            curriculum.start.restore(model)
        in_eval_mode = [
            plain_name(name)
            for name, part in model.named_modules()
            if model.training > part.training
        ]
        digests = {key: digest(model) for key, digest in _CODE_DIGESTS.items()}
        Checkpoint.of(model, 0, record, held=in_eval_mode, probe=probed, **digests).write(file)
        return read_checkpoint(file)
    steps, remedy = state.config["steps"], ""
    if changed == ["steps"]:
        if state.step == steps < record["steps"]:
            return replace(state, about=state.about | {"began": state.step}, config=record)
        remedy = f"let it finish its {steps} steps and then ask for more, or "
        if record["steps"] < steps:
            done = "has finished" if state.step == steps else f"is at step {state.step} of"
            remedy = f"it {done} its {steps} steps and cannot be shortened, so ask for those, or "
    refuse_changes(folder, changed, remedy)
    if _code_has_changed(state, model):
        warn(
            f"the code of {type(uncompiled(model)).__name__} has changed since the run in {folder} "
            "began, and it gets that run's weights; choose another folder to train it afresh"
        )
    return state


def _changed_keys(state: Checkpoint, record: dict[str, Any], probed: Probe) -> list[str]:
    """Return the keys of the configuration, and the user's functions, that differ from a run's."""
    stored = {"model": None, "start": None} | state.config  # earlier releases have neither
    if stored["model"] == "OptimizedModule":  # and they name every compiled module so
        stored["model"] = record["model"]
    changed = [name for key in stored for name in differences(stored[key], record.get(key), key)]
    if changed in ([], ["steps"]):
        changed += changes(state.about.get("probe", {}), probed)
    return changed


def _code_has_changed(state: Checkpoint, model: nn.Module) -> bool:
    return state.format == USER_FORMAT and any(
        state.about[key] != digest(model)
        for key, digest in _CODE_DIGESTS.items()
        if key in state.about
    )


def _give_way(model: nn.Module, first: Checkpoint, reached: _Reached, folder: Path | None) -> None:
    """Let a corrected run replace one that has failed with only its `first` weights stored.

    The model gets those weights back. Any steps' logs stay until then, since they show what went
    wrong. Only the first process has a `folder`.
    """
    if reached.taken:
        first.restore(model)
    with suppress(OSError):  # the run's own error says more
        if folder and reached.taken:
            replace(first, about=first.about | {"failed": True}).write(folder / CHECKPOINT_FILE)
        elif folder:
            _remove_run_files(folder)


def _remove_run_files(folder: Path) -> None:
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
    reached: _Reached,
) -> None:
    """Train from `state` to the last step, with periodic validation and checkpoints.

    Whatever may fail in one process alone is done `together`, between the exchanges of weights and
    gradients, so that no other process waits for it in vain.
    """
    config, model = curriculum.config, curriculum.model
    kept = ("began", "held", "probe", *_CODE_DIGESTS)
    notes = {key: state.about[key] for key in kept if key in state.about}
    model.train()
    held = {*map(plain_name, notes.get("held", ()))}
    for name, part in model.named_modules():
        if plain_name(name) in held:
            part.training = False
    optimiser, monitor = _optimiser(model, state), None
    with ExitStack() as stack:
        averaged_loss = stack.enter_context(processes.averaging(loss))
        with processes.together():
            if not processes.rank:
                monitor = stack.enter_context(Monitor(folder, curriculum, state.step))
            hidden = not (progress and monitor)
            bar = tqdm(total=config.steps, initial=state.step, unit="step", disable=hidden)
            stack.enter_context(bar)
            if monitor and state.step == 0:
                monitor.validate(model, 0)
        for step in range(state.step + 1, config.steps + 1):
            optimiser.param_groups[0]["lr"] = rate = _learning_rate(
                config, step, notes.get("began", 0)
            )
            with processes.together():
                truth, known, seed = curriculum.at(step - 1, processes.rank)
            optimiser.zero_grad()
            with seeded(derive_seed(seed)):  # so that dropout resumes too
                with processes.together():
                    value, metrics = averaged_loss(truth, known, seed)
                value.backward()
            with processes.together():
                norm = nn.utils.clip_grad_norm_(model.parameters(), 1.0)
                if not (norm.isfinite() and value.isfinite()):
                    raise ValueError(_divergence(step, reached.saved))
                if monitor:
                    standard = {
                        "loss": value.item(),
                        "learning_rate": rate,
                        "gradient_norm": norm.item(),
                    }
                    monitor.record(step, **metrics | standard)
            optimiser.step()
            reached.taken = step
            bar.update()
            if step % config.validate_every and step < config.steps:
                continue
            processes.merge_ranges(model)
            with processes.together():
                if monitor:
                    bar.set_postfix(share=f"{monitor.validate(model, step):.1%}")
                    moments = optimiser.state_dict()["state"]
                    flat = {f"{i}.{name}": t for i in moments for name, t in moments[i].items()}
                    latest = Checkpoint.of(model, step, curriculum.record, **notes)
                    replace(latest, optimiser=flat).write(folder / CHECKPOINT_FILE)
            reached.saved = step
    optimiser.zero_grad()


def _divergence(step: int, saved: int) -> str:
    """Return the message for a step that is not finite, in a run with a checkpoint at `saved`."""
    remedy = "lower learning_rate"
    if step == 1:
        remedy = f"no weight has changed yet, so check the network and its loss before you {remedy}"
    elif saved:
        remedy += f", in another output folder: this one keeps the run's checkpoint of step {saved}"
    return f"training diverged at step {step}: the loss or its gradient is not finite; {remedy}"
