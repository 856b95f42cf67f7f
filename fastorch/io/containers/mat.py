"""MATLAB's binary files up to v7, through SciPy."""

import io
import math
import struct
import zlib
from typing import Any

import numpy as np

from fastorch import limits
from fastorch.io.containers.cells import cell

_MATRIX = 14
"""The element type of a variable that is not compressed."""
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
"""The element types that hold numbers or characters."""
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX = 0x800


def read(data: bytes) -> dict[str, Any]:
    """Return the file's variables by name, with structs as dicts and sparse arrays as dense."""
    from scipy.io import loadmat, whosmat

    if 0 in data[:4]:  # version 4 has no header, and no nesting
        declared = sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data)))
        limits.check_bytes("its arrays", 8 * declared, "split the file")
    elif data[126:128] in (b"IM", b"MI"):
        _check_sizes(memoryview(data)[128:], "<" if data[126:128] == b"IM" else ">")
    else:
        raise ValueError("it has no MATLAB heading; save it with -v7 or -v7.3")
    variables = loadmat(io.BytesIO(data))
    return {name: _convert(value) for name, value in variables.items() if not name.startswith("__")}


def _convert(value: Any) -> Any:
    if hasattr(value, "toarray"):
        limits.check_bytes("a sparse array", 16 * math.prod(value.shape), "save it in full")
        value.tocsc().check_format()
        return value.toarray()
    value = np.asarray(value)
    if value.dtype.names:
        entries = [{name: _convert(e[name]) for name in value.dtype.names} for e in value.flat]
        return entries[0] if len(entries) == 1 else cell(entries, value.shape)
    if value.dtype == object and value.ndim:
        return cell([_convert(entry) for entry in value.flat], value.shape)
    return value


def _check_sizes(data: memoryview, order: str) -> None:
    """Check the declared sizes and types. SciPy trusts them, and may run out of memory or crash."""
    variables, at = [], 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        content, at = data[at:] if kind == _MATRIX else data[at + 8 : at + 8 + size], at + 8 + size
        if kind != _MATRIX:
            size = struct.unpack(order + "II", zlib.decompressobj().decompress(content[:4096], 8))[
                1
            ]
        variables.append((kind, size, content))
    limits.check_bytes("unpacking", sum(size for _, size, _ in variables), "split the file")
    for kind, size, content in variables:
        if kind != _MATRIX:
            content = memoryview(zlib.decompressobj().decompress(content, 8 + size))
        _Validator(content, order).matrix(0)


class _Validator:
    """Walks through one variable as SciPy will, and checks each part.

    It advances by the sizes of the parts, since Octave misstates a variable's total size.
    """

    def __init__(self, data: memoryview, order: str) -> None:
        self.data, self.order, self.at = data, order, 0

    def tag(self) -> tuple[int, int]:
        self.at += 8
        if self.at > len(self.data):
            raise ValueError("an array is cut")
        return struct.unpack_from(self.order + "II", self.data, self.at - 8)

    def part(self) -> memoryview:
        kind, size = self.tag()
        if kind >> 16:  # data of four bytes or fewer is stored inside the tag
            kind, size, start = kind & 0xFFFF, kind >> 16, self.at - 4
        else:
            start, self.at = self.at, self.at + size + -size % 8
        if kind not in _DATA_TYPES or start + size > min(self.at, len(self.data)):
            raise ValueError("an array is cut or damaged")
        return self.data[start : start + size]

    def matrix(self, depth: int) -> None:
        limits.check_nesting(depth)
        kind, size = self.tag()
        if kind != _MATRIX:
            raise ValueError("an array is damaged")
        if not size:
            return
        self.tag()
        flags = self.tag()[0]
        array_class, shape = flags & 0xFF, self.part()
        self.part()  # its name
        count = 1
        if array_class not in (_OPAQUE, _FUNCTION, _SPARSE):
            count = math.prod(np.frombuffer(shape, self.order + "u4").tolist())
        limits.check_bytes("an array", 8 * count, "split the file")
        if count > max(len(self.data), 2**16):
            raise ValueError("an array does not hold what it declares")
        if array_class in (_OBJECT, _OPAQUE):
            self.part()  # the name of its class
        if array_class in (_STRUCT, _OBJECT):
            width = struct.unpack(self.order + "I", self.part())[0]
            count *= len(self.part()) // max(width, 1)
        elif array_class not in (_CELL, _FUNCTION, _OPAQUE):
            count = 0
            for _ in range(1 + bool(flags & _COMPLEX) + 2 * (array_class == _SPARSE)):
                self.part()
        for _ in range(count):
            self.matrix(depth + 1)
