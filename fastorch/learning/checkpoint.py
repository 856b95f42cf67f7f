"""Checkpoints: safetensors files, which hold numbers and text only and so cannot run code."""

import hashlib
import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from fastorch.io.files import PathLike, write_bytes
from fastorch.learning.network import Predictor
from fastorch.learning.pilots.network import PilotPredictor

Model = Predictor | PilotPredictor
Kind = TypeVar("Kind", Predictor, PilotPredictor)
FORMATS: dict[str, type[Model]] = {
    "fastorch-predictor": Predictor,
    "fastorch-pilot-predictor": PilotPredictor,
}
VERSION = 1
MODEL_FILE = "model.safetensors"
SHIPPED = Path(__file__).parent / "models"


@dataclass(frozen=True)
class Checkpoint:
    model: Model
    step: int
    config: dict[str, Any]
    optimiser: dict[str, Tensor]
    """Adam's state, keyed `index.name`; empty for a finished model."""


def _digest(tensors: dict[str, Tensor], header: str) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()


def weights_digest(model: Model) -> str:
    return _digest(
        {name: t.cpu() for name, t in model.state_dict().items()}, str(model.architecture)
    )


def write_checkpoint(path: PathLike, checkpoint: Checkpoint) -> None:
    model = checkpoint.model
    groups = {"model": model.state_dict(), "optimiser": checkpoint.optimiser}
    tensors = {f"{group}.{name}": t.cpu() for group in groups for name, t in groups[group].items()}
    header = json.dumps(
        {
            "architecture": vars(model.architecture),
            "ranges": model.ranges,
            "step": checkpoint.step,
            "config": checkpoint.config,
        }
    )
    name = next(name for name, kind in FORMATS.items() if isinstance(model, kind))
    about = {"format": name, "version": str(VERSION), "header": header}
    write_bytes(path, save(tensors, about | {"sha256": _digest(tensors, header)}))


def read_checkpoint(path: PathLike) -> Checkpoint:
    try:
        with safe_open(path, "pt") as file:
            about = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(
            f"{path} is damaged, or is not a safetensors file ({error}); restore or retrain it"
        ) from error
    if about.get("format") not in FORMATS:
        raise ValueError(f"{path} is not a fastorch predictor; `fastorch train` makes one")
    if about.get("version") != str(VERSION):
        raise ValueError(
            f"{path} has format version {about.get('version')}, and this fastorch reads up to "
            f"{VERSION}; upgrade fastorch"
        )
    if about.get("sha256") != _digest(tensors, about.get("header", "")):
        raise ValueError(f"{path} is damaged: its checksum does not match; restore or retrain it")

    def group(prefix: str) -> dict[str, Tensor]:
        return {n.removeprefix(prefix): t for n, t in tensors.items() if n.startswith(prefix)}

    header = json.loads(about["header"])
    model = FORMATS[about["format"]](**header["architecture"])
    model.load_state_dict(group("model."))
    model.ranges = {name: (low, high) for name, (low, high) in header["ranges"].items()}
    return Checkpoint(model, header["step"], header["config"], group("optimiser."))


def model_path(path: PathLike | None) -> Path:
    if not isinstance(path, str | Path | None):
        raise ValueError(f"model must be a Predictor or a file's path, not {type(path).__name__}")
    shipped = {file.stem: file for file in sorted(SHIPPED.glob("*.safetensors"))}
    if path is None or path in shipped:
        return shipped[str(path or "default")]
    file = Path(path) / MODEL_FILE if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise ValueError(
            f"there is no model at {file}; give a file, or one of {', '.join(shipped)}"
        )
    return file


def load_predictor(path: PathLike | None = None) -> Any:
    """A trained model, from a checkpoint, a finished run's folder, or the package.

    The package has two of `Predictor`: "default", and "robust" for departure angles known to
    about 2°. Its `PilotPredictor` is "pilots".
    """
    return read_checkpoint(model_path(path)).model


@cache
def _shipped(file: Path) -> Model:
    """Read once. `load_predictor` reads its own, which the caller may change."""
    return read_checkpoint(file).model


def model_for(kind: type[Kind], given: Model | PathLike | None) -> Kind:
    """The model that an argument `model` names, if it reads what the caller has."""
    if not isinstance(given, Model):
        file = model_path("pilots" if given is None and kind is PilotPredictor else given)
        given = _shipped(file) if file.parent == SHIPPED else read_checkpoint(file).model
    if not isinstance(given, kind):
        use = "solve(problem, 'predictor')" if kind is PilotPredictor else "predict_positions"
        raise ValueError(f"model is a {type(given).__name__}, which is for {use}")
    return given
