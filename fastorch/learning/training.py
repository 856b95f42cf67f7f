"""The training loop of both predictors, and the policy gradient of the one from paths."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from fastorch.estimation.frame import Frame
from fastorch.io.config import require_same, run_folder
from fastorch.io.files import PathLike, claim
from fastorch.learning.checkpoint import MODEL_FILE, Checkpoint, read_checkpoint, write_checkpoint
from fastorch.learning.config import Curriculum
from fastorch.learning.monitor import Monitor
from fastorch.learning.network import Predictor, measure_ranges
from fastorch.learning.pilots.loss import pilot_loss
from fastorch.learning.pilots.network import PilotPredictor
from fastorch.learning.pilots.predict import measure_pilots
from fastorch.learning.ranges import widen_ranges
from fastorch.model.scorer import Scorer
from fastorch.model.work import Work
from fastorch.objectives.waterfill import streams_capacity
from fastorch.tensors import generator_for

CHECKPOINT_FILE = "checkpoint.safetensors"


def train(
    config: PathLike | Mapping[str, Any], out: PathLike | None = None, *, progress: bool = False
) -> Any:
    """Train a predictor, and write it to `model.safetensors` in the run's folder.

    It is a `PilotPredictor` if the setting has pilots, and a `Predictor` otherwise.

    Args:
        config: a TOML file, or a dict with the same keys.
        out: the run's folder; by default runs/NAME.

    The same call resumes a run that was killed, and returns the model of one that has finished.
    A folder that holds anything else is refused.
    """
    with torch.inference_mode(False), torch.enable_grad():
        curriculum = Curriculum(config)
        folder = run_folder(curriculum.config.name, out)
        with claim(folder, CHECKPOINT_FILE):
            if not (folder / CHECKPOINT_FILE).exists():
                kind = PilotPredictor if curriculum.reads_pilots else Predictor
                model = kind(**vars(curriculum.config.network), seed=curriculum.config.seed)
                write_checkpoint(
                    folder / CHECKPOINT_FILE, Checkpoint(model, 0, curriculum.record, {})
                )
            state = read_checkpoint(folder / CHECKPOINT_FILE)
            require_same(folder, state.config, curriculum.record)
            if state.step < curriculum.config.steps:
                _carry_on(curriculum, state, folder, progress)
            if not (folder / MODEL_FILE).exists():
                finished = Checkpoint(state.model, curriculum.config.steps, state.config, {})
                write_checkpoint(folder / MODEL_FILE, finished)
    return state.model


def _carry_on(curriculum: Curriculum, state: Checkpoint, folder: Path, progress: bool) -> None:
    config, model = curriculum.config, state.model
    optimiser = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99))
    for key, tensor in state.optimiser.items():
        index, name = key.split(".")
        optimiser.state[list(model.parameters())[int(index)]][name] = tensor
    with (
        Monitor(folder, curriculum, state.step) as monitor,
        tqdm(total=config.steps, initial=state.step, unit="step", disable=not progress) as bar,
    ):
        if state.step == 0:
            monitor.validate(model, 0)
        for step in range(state.step + 1, config.steps + 1):
            warm = min(1, 20 * step / config.steps)
            rate = (
                config.learning_rate
                * warm
                * (1 + math.cos(math.pi * (step - 1) / config.steps))
                / 2
            )
            optimiser.param_groups[0]["lr"] = rate
            truth, known, seed = curriculum.at(step - 1)
            if isinstance(model, PilotPredictor):
                frame = Frame(known)
                loss, capacity = pilot_loss(model, truth, frame, config.rollouts, seed)
                widen_ranges(model.ranges, measure_pilots(truth, frame))
            else:
                loss, capacity = _loss(model, truth, known, config.rollouts, seed)
                widen_ranges(model.ranges, measure_ranges(truth))
            optimiser.zero_grad()
            loss.backward()
            norm = torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            if not norm.isfinite():
                raise ValueError(f"training diverged at step {step}; lower learning_rate")
            optimiser.step()
            monitor.record(
                step,
                loss=loss.item(),
                capacity=capacity,
                learning_rate=rate,
                gradient_norm=norm.item(),
            )
            bar.update()
            if step % config.validate_every == 0 or step == config.steps:
                bar.set_postfix(share=f"{monitor.validate(model, step):.1%}")
                moments = optimiser.state_dict()["state"]
                flat = {f"{i}.{name}": t for i in moments for name, t in moments[i].items()}
                write_checkpoint(
                    folder / CHECKPOINT_FILE, Checkpoint(model, step, state.config, flat)
                )


def _loss(
    model: Predictor, truth: Work, estimate: Work, rollouts: int, seed: int
) -> tuple[Tensor, float]:
    """REINFORCE's surrogate loss, and the mean capacity of the drawn layouts.

    Layouts are drawn from the estimate and scored on the truth. A user's reward is what they add to
    the others, and its baseline is the mean over the same channel's layouts.
    """
    points, log_chance = model(estimate, rollouts, generator_for(seed))
    scorer, users = Scorer(truth), len(truth.users)
    flat, samples = points.flatten(0, 1), torch.arange(len(truth)).repeat_interleave(rollouts)
    filled = scorer.fill(flat, samples, 1e-6)
    streams = scorer.channels(flat, samples) @ filled.factor
    without = streams_capacity(streams[:, None] * (1 - torch.eye(users))[:, :, None, None])
    reward = (filled.capacity[:, None] - without).view(log_chance.shape)
    advantage = reward - reward.mean(1, keepdim=True)
    advantage = advantage / (advantage.square().mean().sqrt() + 1e-9)
    return -(advantage.to(log_chance) * log_chance).mean(), filled.capacity.mean().item()
