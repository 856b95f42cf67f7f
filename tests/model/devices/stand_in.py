"""A stand-in accelerator, "gpu", whose numbers stay on the CPU while CUDA's rules on devices hold.

Importing it changes torch for good, so only a child process may. It cannot follow `torch.func`, or
`module.to(dtype)` of a module that is already on it. It says nothing about a real GPU's kernels.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("gpu")
GPU, aten = torch.device("gpu", 0), torch.ops.aten
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
PRODUCTS = {aten.mm, aten.bmm, aten.mv}


def complain(what):
    raise RuntimeError(what)


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        wrapper = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=GPU
        )
        wrapper.held = held
        return wrapper

    def numpy(self, *, force=False):
        if not force:
            complain(".numpy() of a device tensor")
        return self.detach().cpu().numpy(force=True)

    def tolist(self):
        return self.detach().cpu().tolist()

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def __format__(self, specification):
        return format(self.held, specification)

    def __repr__(self):
        return f"gpu({self.held!r})"

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return run(op, args, kwargs or {})


def unwrapped(value):
    return value.held if type(value) is OnGpu else value


def run(op, args, kwargs):
    keys, guard = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with guard(keys.Conjugate, False), guard(keys.Negative, False):  # dispatch turns them off
        return run_checked(op, args, kwargs)


def run_checked(op, args, kwargs):
    tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
    there, target = any(type(t) is OnGpu for t in tensors), kwargs.get("device")
    if not there and (target is None or target.type != "gpu"):
        return op(*args, **kwargs)
    kind, writes = op.overloadpacket, op._schema.is_mutable
    if there and kind is not aten.copy_:
        # CUDA accepts indices on the CPU, and scalars that it only reads.
        checked = [args[0], *args[2:3]] if kind in INDEXING else tensors
        if any(type(t) is not OnGpu and (t.ndim or (writes and t is args[0])) for t in checked):
            complain(f"{kind.__name__} mixes devices")
    there = there if target is None else target.type == "gpu"
    if there and kwargs.get("generator") is not None:
        complain("a CPU generator for a device tensor")
    if there and kind in PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
        complain("CUDA has no integer matmul")
    inner, named = tree_map(unwrapped, (args, kwargs))
    if target is not None:
        named["device"] = torch.device("cpu")
    written = {id(unwrapped(t)): t for t in tensors} if writes else {}

    def wrapped(result):
        if not isinstance(result, torch.Tensor):
            return result
        if id(result) in written:
            return written[id(result)]
        return OnGpu(result.resolve_conj().resolve_neg()) if there else result

    return tree_map(wrapped, op(*inner, **named))


class Factories(TorchDispatchMode):
    """Within this mode, tensors can be created on the stand-in and moved to it."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return run(op, args, kwargs or {})


def copy_from(source, target, _=False):
    unwrapped(target).copy_(unwrapped(source))
    return target


def fill(tensor, value):
    tensor.held.fill_(value)
    return tensor


LIBRARY = torch.library.Library("aten", "IMPL", "PrivateUse1")  # for torch.tensor(..., device=)
LIBRARY.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: OnGpu(torch.empty_strided(size, stride, dtype=dtype)),
)
LIBRARY.impl(
    "empty.memory_format", lambda size, dtype=None, **_: OnGpu(torch.empty(size, dtype=dtype))
)
LIBRARY.impl("_copy_from", copy_from)
LIBRARY.impl("fill_.Scalar", fill)
torch.autograd.set_multithreading_enabled(False)
