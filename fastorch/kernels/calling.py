"""Making a call of a kernel cheap. On one channel, its memory and its types outweigh its work."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np

from fastorch.kernels.blocks import Block

Allocate = TypeVar("Allocate", bound=Callable[..., tuple[Any, ...]])
_KEPT, _KEPT_BYTES = 6, 2**21
"""How much `reused` holds on to. Larger memory takes little time beside the work done in it."""
_CODE: dict[Any, Callable[..., None]] = {}


class _Kept(threading.local):
    def __init__(self) -> None:
        self.memory: dict[Any, tuple[Any, ...]] = {}
        self.kinds: dict[int, str] = {}
        """The kind of each part of `memory`, by its identity; as text, which keeps its hash."""


_OWN = _Kept()


def code_for(kernel: Any, arguments: tuple[Any, ...]) -> Callable[..., None]:
    """The machine code for `kernel(*arguments, begin, end)`, without asking Numba twice."""
    known = _OWN.kinds
    key = kernel, *[known.get(id(value)) or _kind(value) for value in arguments]
    if (code := _CODE.get(key)) is None:
        code = _CODE[key] = kernel.compile(tuple(map(numba.typeof, (*arguments, 0, 0))))
    return code


def _kind(value: Any) -> Any:
    """All that Numba's type of a value depends on. Blocks of one kind share their type object."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *[  # most members are arrays, and a call for each would cost more
            (own.dtype, own.ndim, own.flags.num) if type(own) is np.ndarray else _kind(own)
            for own in value
        ]
    return (Block, id(value.type)) if isinstance(value, Block) else type(value)


def reused(allocate: Allocate) -> Allocate:
    """For a function that makes a kernel's working memory from hashable sizes.

    Each thread gets its last few small results again, as the kernel left them.
    """

    @wraps(allocate)
    def again(*sizes: Any) -> tuple[Any, ...]:
        own, key = _OWN, (allocate, sizes)
        if key in own.memory:
            return own.memory[key]
        memory = allocate(*sizes)
        if _bytes(memory) <= _KEPT_BYTES:
            if len(own.memory) == _KEPT:
                oldest = next(iter(own.memory))
                for part in own.memory[oldest]:  # first, as a freed part's identity is used again
                    own.kinds.pop(id(part), None)
                del own.memory[oldest]
            own.memory[key] = memory
            own.kinds |= {id(part): repr(_kind(part)) for part in memory}
        return memory

    return cast(Allocate, again)


def _bytes(value: Any) -> int:
    return sum(map(_bytes, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 0)
