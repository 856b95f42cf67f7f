"""Checkpoints: safetensors files, which hold numbers and text only and so cannot run code."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor, nn

from fastorch.io.files import PathLike, read_bytes, write_bytes
from fastorch.learning.modules import has_layers_of
from fastorch.learning.networks.candidates.network import CandidatePredictor
from fastorch.learning.networks.lines.network import Predictor
from fastorch.learning.networks.pilots.network import PilotPredictor
from fastorch.learning.ranges import Ranged, without_ranges

Model = Predictor | PilotPredictor | CandidatePredictor
FORMATS: dict[str, type[Model]] = {
    "fastorch-predictor": Predictor,
    "fastorch-pilot-predictor": PilotPredictor,
    "fastorch-candidate-predictor": CandidatePredictor,
}
"""The class of each built-in model, by the name of its file format."""
USER_FORMAT = "fastorch-network"
"""The format of any other module, including a subclass of a built-in model. It holds no code."""
VERSION = 1
MODEL_FILE = "model.safetensors"
SHIPPED = Path(__file__).parent / "models"
"""The folder of the trained models that come with the package."""


def format_of(model: nn.Module) -> str:
    """Return the name of the format in which `model` is stored."""
    names = (n for n, kind in FORMATS.items() if type(model) is kind and has_layers_of(model, kind))
    return next(names, USER_FORMAT)


@dataclass(frozen=True)
class Checkpoint:
    """The contents of a checkpoint file, or of a finished model's file."""

    format: str
    state: dict[str, Any]
    """The model's `state_dict`."""
    about: dict[str, Any]
    """A built-in model's `architecture` and `ranges`, or another's `class`; and the run's notes."""
    step: int
    config: dict[str, Any]
    optimiser: dict[str, Tensor] = field(default_factory=dict)
    """Adam's state, keyed `index.name`; empty for a finished model."""
    source: str = "the checkpoint"
    """What error messages call this checkpoint."""

    @classmethod
    def of(cls, model: Any, step: int, config: dict[str, Any], **notes: Any) -> "Checkpoint":
        """Return a checkpoint of `model` without an optimiser's state. `notes` go into `about`."""
        if (name := format_of(model)) == USER_FORMAT:
            state, about = model.state_dict(), {"class": type(model).__name__}
        else:
            state = without_ranges(model)
            about = {"architecture": vars(model.architecture), "ranges": model.ranges}
        return cls(name, state, notes | about, step, config)

    def restore(self, model: Any = None) -> Any:
        """Load these weights into `model` and return it. Without one, create the built-in model."""
        if model is None:
            if self.format == USER_FORMAT:
                name = self.about["class"]
                raise ValueError(
                    f"{self.source} holds the weights of your own {name}, and no code; give that "
                    f'network too: load_predictor(path, model={name}()), or "file.py:{name}" as '
                    "a study's method or a run's model"
                )
            model = FORMATS[self.format](**self.about["architecture"])
        elif not isinstance(model, nn.Module):
            raise ValueError(f"model must be a torch.nn.Module, not {model!r}")
        self._check_fit(model)
        model.load_state_dict(self.state)
        if isinstance(model, Ranged) and self.format != USER_FORMAT:
            model.ranges = {name: (low, high) for name, (low, high) in self.about["ranges"].items()}
        return model

    def _check_fit(self, model: nn.Module) -> None:
        """Refuse mismatched weights before loading, since torch would copy those that do match."""
        wanted: Any = model.state_dict()
        for name in [*without_ranges(model), *self.state]:
            stored, needed = (_shape(state, name) for state in (self.state, wanted))
            if stored != needed and not nn.parameter.is_lazy(wanted.get(name)):
                raise ValueError(
                    f"{self.source} does not fit this {type(model).__name__}: {name} is {stored} "
                    f"there, and {needed} here; make the network as it was when it was trained"
                )

    def digest(self) -> str:
        """Return the SHA-256 digest of the weights alone."""
        tensors, packing = _pack(self.state)
        return _digest(tensors, json.dumps(packing))

    def encode(self) -> bytes:
        """Return the bytes of the safetensors file, which include a checksum."""
        groups = {"model": self.state, "optimiser": self.optimiser}
        tensors, packing = _pack({f"{g}.{n}": t for g in groups for n, t in groups[g].items()})
        header = json.dumps(self.about | packing | {"step": self.step, "config": self.config})
        about = {"format": self.format, "version": str(VERSION), "header": header}
        return save(tensors, about | {"sha256": _digest(tensors, header)})

    def write(self, path: PathLike) -> None:
        """Write the checkpoint to a file."""
        write_bytes(path, self.encode())


def _shape(state: dict[str, Any], name: str) -> Any:
    if name not in state:
        return "missing"
    value = state[name]
    return (
        list(value.shape) if torch.is_tensor(value) and not nn.parameter.is_lazy(value) else "set"
    )


def _pack(values: dict[str, Any]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Split `values` into tensors that safetensors accepts, and header entries for the rest.

    The tensors are real and share no memory. The entries list those that were complex, and hold
    the values that are not tensors.
    """
    tensors, complex_names, plain = {}, [], {}
    for name, value in values.items():
        if isinstance(value, Tensor) and value.layout == torch.strided:
            tensor = (
                value.detach().cpu().resolve_conj().clone(memory_format=torch.contiguous_format)
            )
            tensors[name] = torch.view_as_real(tensor) if tensor.is_complex() else tensor
            complex_names += [name] * tensor.is_complex()
            continue
        try:
            plain[name] = json.loads(json.dumps(value))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} cannot be stored without pickle; a state_dict may hold dense tensors, and "
                "numbers, text, lists and dicts of those three"
            ) from error
    return tensors, {
        key: entry for key, entry in (("complex", complex_names), ("plain", plain)) if entry
    }


def _digest(tensors: dict[str, Tensor], header: str) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def weights_digest(model: Model) -> str:
    """Return the SHA-256 digest of a built-in model's weights and architecture."""
    return _digest(_pack(without_ranges(model))[0], str(model.architecture))


def decode(data: bytes, path: PathLike) -> Checkpoint:
    """Verify and parse the bytes of a checkpoint file. `path` is only for messages."""
    try:
        tensors = {name: tensor.clone() for name, tensor in load(data).items()}
    except SafetensorError as error:
        raise ValueError(
            f"{path} is damaged, or is not a safetensors file ({error}); restore or retrain it"
        ) from error
    # `load` drops the metadata. It is in the JSON header, whose length the first 8 bytes give.
    about = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")]).get("__metadata__") or {}
    if about.get("format") not in (*FORMATS, USER_FORMAT):
        raise ValueError(f"{path} is not a fastorch predictor; `fastorch train` makes one")
    if about.get("version") != str(VERSION):
        raise ValueError(
            f"{path} has format version {about.get('version')}, and this fastorch reads up to "
            f"{VERSION}; upgrade fastorch"
        )
    if about.get("sha256") != _digest(tensors, about.get("header", "")):
        raise ValueError(f"{path} is damaged: its checksum does not match; restore or retrain it")
    header = json.loads(about["header"])
    complex_tensors = {
        name: torch.view_as_complex(tensors[name]) for name in header.pop("complex", ())
    }
    values = tensors | complex_tensors | header.pop("plain", {})
    state, optimiser = (
        {name.removeprefix(prefix): t for name, t in values.items() if name.startswith(prefix)}
        for prefix in ("model.", "optimiser.")
    )
    step, config = header.pop("step"), header.pop("config")
    return Checkpoint(about["format"], state, header, step, config, optimiser, str(path))


def read_checkpoint(path: PathLike) -> Checkpoint:
    """Read and verify a checkpoint file."""
    return decode(read_bytes(path), path)


def beside(folder: Path, model: Any) -> Any:
    """Return `model` as a path within the configuration's `folder` if it exists, else as given."""
    return folder / model if isinstance(model, str) and (folder / model).exists() else model


def model_path(path: PathLike | None) -> Path:
    """Return the file of a model that is given as a file, a run's folder or a shipped name."""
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


def load_predictor(path: PathLike | None = None, *, model: nn.Module | None = None) -> Any:
    """A trained model in evaluation mode: from a checkpoint, a finished run, or the package.

    The package ships two `Predictor` models: "default", and "robust" for departure angles known to
    about 2°. Its `PilotPredictor` is "pilots".

    Args:
        path: the file, the run's folder, or a shipped name.
        model: a network of your own, which gets the weights in place. Files hold no code.

    Raises:
        ValueError: if the file is missing or damaged, or its weights do not fit `model`.

    Examples:
        >>> ft.load_predictor("robust").ranges["users"]
        (...)
    """
    return read_checkpoint(model_path(path)).restore(model).eval()


@cache
def _shipped(file: Path) -> Model:
    """Load a shipped model once. `load_predictor` is not cached, as users may change its result."""
    return load_predictor(file)


def model_for(kind: type[Predictor | PilotPredictor], given: nn.Module | PathLike | None) -> Any:
    """Return the model that `given` names, after checking that it has the same input as `kind`.

    That input is either paths or pilots.
    """
    if not isinstance(given, nn.Module):
        file = model_path("pilots" if given is None and kind is PilotPredictor else given)
        given = _shipped(file) if file.parent == SHIPPED else load_predictor(file)
    if isinstance(given, PilotPredictor) != (kind is PilotPredictor):
        use = "solve(problem, 'predictor')" if kind is PilotPredictor else "predict_positions"
        raise ValueError(f"model is a {type(given).__name__}, which is for {use}")
    return given
