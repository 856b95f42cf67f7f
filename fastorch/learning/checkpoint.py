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
from fastorch.learning.extra_state import survives_json, tagged, untagged
from fastorch.learning.modules import has_layers_of, plain_name, uncompiled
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


def is_built_in(model: nn.Module) -> bool:
    """Whether `model` is of a built-in class, and not of a subclass, with the usual layers."""
    return type(model) in FORMATS.values() and has_layers_of(model, type(model))


def format_of(model: Any) -> str:
    """Return the name of the format in which `model` is stored.

    A built-in format is for a model whose architecture suffices to create it again.
    """
    if is_built_in(model):
        name = next(name for name, kind in FORMATS.items() if type(model) is kind)
        if _shapes(model) == _usual_shapes(name, model.architecture):
            return name
    return USER_FORMAT


def _shapes(model: nn.Module) -> dict[str, Any]:
    state = model.state_dict()
    return {name: _shape(state, name) for name in state}


@cache
def _usual_shapes(name: str, architecture: Any) -> dict[str, Any]:
    return _shapes(FORMATS[name](**vars(architecture)))


def _with_plain_names(state: dict[str, Any]) -> dict[str, Any]:
    return {plain_name(name): value for name, value in state.items()}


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
        model = uncompiled(model)
        if (name := format_of(model)) == USER_FORMAT:
            state, about = _with_plain_names(model.state_dict()), {"class": type(model).__name__}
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
        inner, stored = uncompiled(model), _with_plain_names(self.state)
        self._check_fit(inner, stored)
        inner.load_state_dict(
            {
                name: _on_device_of(present, stored[plain_name(name)])
                for name, present in inner.state_dict().items()
                if plain_name(name) in stored
            }
        )
        if isinstance(inner, Ranged) and self.format != USER_FORMAT:
            inner.ranges = {name: (low, high) for name, (low, high) in self.about["ranges"].items()}
        return model

    def _check_fit(self, model: nn.Module, given: dict[str, Any]) -> None:
        """Refuse mismatched weights before loading, since torch would copy those that do match."""
        wanted: Any = _with_plain_names(model.state_dict())
        for name in [*map(plain_name, without_ranges(model)), *given]:
            stored, needed = (_shape(state, name) for state in (given, wanted))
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


def _on_device_of(present: Any, stored: Any) -> Any:
    """Return a stored value on the present one's device. Torch does not move an extra state."""
    both_tensors = torch.is_tensor(present) and torch.is_tensor(stored)
    return stored.to(present.device) if both_tensors and not present.is_meta else stored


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
    the values that are not tensors: `plain` if JSON keeps them, and otherwise `tagged`.
    """
    tensors, complex_names, plain, with_tags = {}, [], {}, {}
    for name, value in values.items():
        if isinstance(value, Tensor) and value.layout == torch.strided:
            tensor = (
                value.detach().cpu().resolve_conj().clone(memory_format=torch.contiguous_format)
            )
            tensors[name] = torch.view_as_real(tensor) if tensor.is_complex() else tensor
            complex_names += [name] * tensor.is_complex()
        elif survives_json(name, value):
            plain[name] = value
        else:
            with_tags[name] = tagged(name, value)
    entries = {"complex": complex_names, "plain": plain, "tagged": with_tags}
    return tensors, {key: entry for key, entry in entries.items() if entry}


def _digest(tensors: dict[str, Tensor], header: str) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def weights_digest(model: Model) -> str:
    """Return the SHA-256 digest of a built-in model's weights and architecture."""
    weights = {name: t for name, t in without_ranges(model).items() if torch.is_tensor(t)}
    return _digest(_pack(weights)[0], str(model.architecture))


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
    values |= {name: untagged(entry) for name, entry in header.pop("tagged", {}).items()}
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
    """Return `model` as a path within the configuration's `folder` if it exists, else as given.

    Only a stored model takes the place of a shipped one that has the same name.
    """
    if not (isinstance(model, str) and (path := folder / model).exists()):
        return model
    return model if model in _shipped_files() and not _holds_model(path) else path


def _holds_model(path: Path) -> bool:
    if path.is_dir():
        return (path / MODEL_FILE).is_file()
    with path.open("rb") as file:
        return file.read(10)[8:] == b'{"'  # a safetensors file has its JSON header there


def _shipped_files() -> dict[str, Path]:
    return {file.stem: file for file in sorted(SHIPPED.glob("*.safetensors"))}


def model_path(path: PathLike | None) -> Path:
    """Return the file of a model that is given as a file, a run's folder or a shipped name."""
    if not isinstance(path, str | Path | None):
        raise ValueError(f"model must be a Predictor or a file's path, not {type(path).__name__}")
    shipped = _shipped_files()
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
