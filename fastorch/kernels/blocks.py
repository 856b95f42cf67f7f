"""Arrays whose items are numbers with 16 lanes.

In compiled code `block[i, j]` is a number with 16 lanes, fewer indices give a smaller block, and
one index more picks a single lane as an ordinary scalar. Python owns the memory, so kernels neither
allocate nor count references. Indices are checked only under NUMBA_BOUNDSCHECK=1.
"""

import math
import operator
import struct
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
    typeof_impl,
    unbox,
)
from numpy.typing import NDArray

from fastorch.kernels.lanes import LANES, LanesType, join, split

_ALIGNMENT = 64
"""The alignment of a block, in bytes: that of a cache line and of the widest register."""


class Block:
    """Zeroed memory for an array of `shape`, whose items are lanes of a real or complex `dtype`."""

    def __init__(self, dtype: Any, *shape: int) -> None:
        item = np.dtype(dtype)
        self.shape = tuple(int(n) for n in shape)
        self._memory = np.zeros(math.prod(shape) * LANES * item.itemsize + _ALIGNMENT, np.uint8)
        self.nbytes = self._memory.nbytes
        self.address = -(-self._memory.ctypes.data // _ALIGNMENT) * _ALIGNMENT
        # The fields of `_BlockModel`, as compiled code holds them.
        self.packed = struct.pack(f"P{len(shape)}n", self.address, *self.shape)
        self.type = _type_of(item, len(shape))

    @staticmethod
    def of(values: NDArray[np.floating]) -> "Block":
        """Return a block with the same real `values` in every lane."""
        block = Block(values.dtype, *values.shape)
        lanes = values.repeat(LANES).view(np.uint8)
        block._memory[block.address - block._memory.ctypes.data :][: len(lanes)] = lanes
        return block

    def __getitem__(self, index: Any) -> Any:
        raise NotImplementedError("blocks are indexed in compiled code")

    def __setitem__(self, index: Any, value: Any) -> None:
        raise NotImplementedError("blocks are indexed in compiled code")


class _BlockType(types.Type):
    def __init__(self, item: LanesType, ndim: int) -> None:
        self.item, self.ndim = item, ndim
        super().__init__(f"block{ndim}_{item}")

    def indexed(self, index: Any) -> Any:
        """The type of `block[index]`."""
        left = self.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
        if left > 0:
            return _BlockType(self.item, left)
        if left == 0:
            return self.item
        complex_type = types.complex64 if self.item.bits == 32 else types.complex128
        return complex_type if self.item.kind == "complex" else self.item.scalar


@cache
def _type_of(item: np.dtype, ndim: int) -> _BlockType:
    kind = "complex" if item.kind == "c" else "real"
    return _BlockType(LanesType(kind, np.finfo(item).bits), ndim)


@register_model(_BlockType)
class _BlockModel(models.StructModel):
    def __init__(self, manager: Any, block: _BlockType) -> None:
        shape = types.UniTuple(types.intp, block.ndim)
        super().__init__(
            manager, block, [("data", types.CPointer(block.item.part)), ("shape", shape)]
        )


make_attribute_wrapper(_BlockType, "shape", "shape")
typeof_impl.register(Block)(lambda block, context: block.type)


@unbox(_BlockType)
def _unbox(block_type: _BlockType, block: Any, c: Any) -> Any:
    packed = c.pyapi.object_getattr_string(block, "packed")
    layout = c.context.get_value_type(block_type).as_pointer()
    native = c.builder.load(c.builder.bitcast(c.pyapi.bytes_as_string(packed), layout))
    c.pyapi.decref(packed)
    return NativeValue(native)


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[list[Any], list[Any]]:
    """Return pointers to the parts of `block[index]`, and the lengths of the remaining axes."""
    block_type, index_type = signature.args[:2]
    data, lengths = (builder.extract_value(values[0], field) for field in (0, 1))
    several = isinstance(index_type, types.BaseTuple)
    given = cgutils.unpack_tuple(builder, values[1]) if several else [values[1]]
    index_types = index_type if several else [index_type]
    index = [
        context.cast(builder, *pair, types.intp) for pair in zip(given, index_types, strict=True)
    ]
    shape = cgutils.unpack_tuple(builder, lengths)
    if context.enable_boundscheck:
        for number, length in zip(index, [*shape, index[0].type(LANES)], strict=False):
            cgutils.do_boundscheck(context, builder, number, length)
    offset = index[0]
    for axis in range(1, len(shape)):
        offset = builder.mul(offset, shape[axis])
        if axis < len(index):
            offset = builder.add(offset, index[axis])
    if block_type.item.kind == "complex":
        first = builder.gep(data, [builder.add(offset, offset)])
        pointers = [first, builder.gep(first, [offset.type(1)])]
    else:
        pointers = [builder.gep(data, [offset])]
    if len(index) > len(shape):
        element = ir.PointerType(block_type.item.vector.element)
        pointers = [builder.gep(builder.bitcast(p, element), index[-1:]) for p in pointers]
    return pointers, shape[len(index) :]


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    return lambda block, index: block.indexed(index) if isinstance(block, _BlockType) else None


@lower_builtin(operator.getitem, _BlockType, types.Any)
def _lower_get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointers, axes = _locate(context, builder, signature, values)
    if axes:
        return join(builder, [pointers[0], cgutils.pack_array(builder, axes)])
    return join(builder, [builder.load(pointer, align=4) for pointer in pointers])


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    return lambda block, index, value: types.none if isinstance(block, _BlockType) else None


@lower_builtin(operator.setitem, _BlockType, types.Any, types.Any)
def _lower_set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointers, _ = _locate(context, builder, signature, values)
    target, given = signature.args[0].indexed(signature.args[1]), signature.args[2]
    if isinstance(target, LanesType):
        parts = [*split(context, builder, values[2], given, target), target.vector(None)]
    else:
        scalar = context.cast(builder, values[2], given, target)
        parts = [builder.extract_value(scalar, i) for i in (0, 1)] if pointers[1:] else [scalar]
    for pointer, part in zip(pointers, parts, strict=False):
        builder.store(part, pointer, align=4)
    return context.get_dummy_value()
