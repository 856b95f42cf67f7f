"""Converts the user's input to checked tensors, and holds small helpers for tensors and seeds."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch.errors import check_integer, check_seed
from fastorch.transforms import beneath, transformed

SINGLE_ROUNDING = 2 * torch.finfo(torch.float32).eps
"""The relative error that a number may have after passing through float32."""


def as_tensor(name: str, value: Any, *, complex_ok: bool = False) -> Tensor:
    """Return a finite floating tensor. Tensors keep their graph; lists and ints become float64."""
    array = None  # NumPy checks a small array in a fifth of torch's time
    if isinstance(value, Tensor):
        tensor = value
    elif isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
        if len({v.shape for v in value}) > 1:
            raise ValueError(f"{name} has rows of different lengths; pad them with zeros")
        tensor = torch.stack(list(value))
    else:
        try:
            array = np.array(value, order="C")
            array = array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
            tensor = torch.from_numpy(array)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"{name} must be a rectangular array of numbers; pad short rows with zeros"
            ) from error
    if tensor.is_complex() and not complex_ok:
        raise ValueError(f"{name} must be real, but it is complex")
    if not (tensor.is_floating_point() or tensor.is_complex()):
        return tensor.double()
    if array is None or not np.isfinite(array).all():
        beneath(lambda values: _check_finite(name, values), tensor)
    return tensor


def _check_finite(name: str, tensor: Tensor) -> None:
    if not tensor.isfinite().all():
        where = f" at index {(~tensor.isfinite()).nonzero()[0].tolist()}" if tensor.ndim else ""
        raise ValueError(f"{name} holds NaN or infinity{where}; it must be finite")


def as_array(value: Any) -> NDArray[Any]:
    """Convert an array of any framework to NumPy.

    A tensor may be on a GPU, carry a graph, or be a lazy conjugate. Under `vmap` the mapped axes
    come first.
    """
    if isinstance(value, Tensor):
        return beneath(_numbers, value) if transformed() else _numbers(value)
    return np.asarray(value.numpy() if hasattr(value, "numpy") else value)


def _numbers(tensor: Tensor) -> NDArray[Any]:
    return tensor.numpy(force=True)


def widen(tensor: Tensor) -> Tensor:
    """Convert to float64 or complex128, in which the model computes whatever its input's dtype."""
    if tensor.dtype in (torch.float64, torch.complex128):
        return tensor
    return narrow(tensor, torch.float64)


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return `dtype.to_complex()`. `torch.compile` cannot trace that method, but it can this."""
    if dtype == torch.float64:
        return torch.complex128
    return torch.complex64 if dtype == torch.float32 else dtype.to_complex()


def narrow(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert to the precision of the real `dtype`. Integers and booleans stay as they are."""
    old = tensor.dtype
    wanted = complex_dtype(dtype) if old.is_complex else dtype if old.is_floating_point else old
    return tensor if old == wanted else tensor.to(wanted)


def read_target(
    target: Any, dtype: Any, *, device: Any = None, non_blocking: bool = False
) -> tuple[torch.device | None, torch.dtype | None]:
    """The device and the real dtype that the arguments of a `to` ask for, as a tensor's would."""
    if isinstance(target, Tensor):
        device, dtype = target.device, target.dtype.to_real()
    elif isinstance(target, torch.dtype):
        dtype = target
    elif target is not None:
        device = target
    device = device if device is None else torch.device(device)
    if dtype not in (None, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype}")
    return device, dtype


def read_device(device: Any) -> torch.device:
    """Return the device that the user names, once it has shown that it computes in float64."""
    if not isinstance(device, str | torch.device):
        raise ValueError(f'device must be a name such as "cpu" or "cuda:0", not {device!r}')
    try:
        torch.ones(1, dtype=torch.float64, device=device).cpu()
    except Exception as error:  # torch raises five kinds of error, depending on the device
        reason = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
        raise ValueError(
            f'device "{device}" cannot be used ({reason}); choose one that this machine and its '
            'build of torch have, and that supports float64, such as "cpu"'
        ) from error
    return torch.device(device)


def moved(tensor: Tensor, device: torch.device | None, dtype: torch.dtype | None) -> Tensor:
    """Return the tensor on `device` and in the precision of `dtype`. None leaves either alone."""
    tensor = tensor if dtype is None else narrow(tensor, dtype)
    return tensor if device is None else tensor.to(device)


def plain(tensor: Tensor) -> Tensor:
    """The same values without a graph, in a form that both NumPy and autograd can use."""
    needs_copy = tensor.is_inference() or tensor.is_conj() or tensor.is_neg()
    return tensor.detach().clone() if needs_copy else tensor.detach()


def identity(like: Tensor) -> Tensor:
    """The identity that matches the last axis of `like`."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def log_abs_det(matrix: Tensor) -> Tensor:
    """Return log |det| `[...]` of matrices `[..., n, n]`."""
    if transformed():  # forward mode twice through `slogdet` silently gives zero
        return torch.linalg.lu_factor_ex(matrix).LU.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
    return torch.linalg.slogdet(matrix).logabsdet


def phasor(phase: Tensor) -> Tensor:
    """Return exp(j phase), for a phase in radians."""
    return torch.complex(phase.cos(), phase.sin())


def squared(tensor: Tensor) -> Tensor:
    """|z|^2 of a complex tensor, smooth at zero."""
    return tensor.real.square() + tensor.imag.square()


@contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """Run this block on one torch thread, which suits small operations.

    Torch splits even small operations among its threads and waits for all of them. When other work
    holds a core, each operation then waits for a time slice.
    """
    threads = torch.get_num_threads() if wanted else 1
    if threads > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if threads > 1:
            torch.set_num_threads(threads)


def read_seed(seed: Any) -> int:
    """Return an integer seed from an integer, a list of them, or a generator of torch or NumPy.

    A generator is advanced. None stands for torch's global generator.
    """
    if seed is None or isinstance(seed, torch.Generator):
        device = "cpu" if seed is None else seed.device
        return int(torch.randint(2**63 - 1, (), generator=seed, device=device))
    if isinstance(seed, list | tuple) and seed:
        seed = np.random.SeedSequence([len(seed), *(check_integer("seed", s, 0) for s in seed)])
    if isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63 - 1))
    return check_seed(seed)


def generator_for(seed: int) -> torch.Generator:
    """Return a new CPU generator with this seed, so that torch's global one is never touched."""
    return torch.Generator().manual_seed(seed)


def uniform(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Draw uniformly from [0, 1), in float64 on the CPU."""
    return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")


def same_value(first: Any, second: Any) -> bool:
    """Whether two attributes are equal. They may be tensors or arrays, or containers of those."""
    if first is second:
        return True
    if isinstance(first, Tensor | np.ndarray) and isinstance(second, Tensor | np.ndarray):
        return np.array_equal(as_array(first), as_array(second))
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(same_value(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same_value, first, second))
    equal = first == second
    return isinstance(equal, bool | np.bool_) and bool(equal)


def plain_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of a user's object in a form that JSON keeps.

    Numbers, text and containers of them stay, and tensors become lists. Anything else, such as a
    function, is replaced by the name of its type, because a file never holds code.
    """

    def plain_value(value: Any) -> Any:
        value = value.tolist() if isinstance(value, Tensor | np.ndarray | np.generic) else value
        if isinstance(value, Mapping):
            return {str(key): plain_value(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [*map(plain_value, value)]
        if isinstance(value, complex):
            return {"real": value.real, "imag": value.imag}
        return value if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"

    return plain_value(values)
