"""Cut the overhead of a kernel call. For one channel, allocation and typing outweigh the work."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np

from fastorch.kernels.blocks import Block

Allocate = TypeVar("Allocate", bound=Callable[..., tuple[Any, ...]])
_MAX_CACHED, _MAX_CACHED_BYTES = 6, 2**21
"""How many results `reused` caches in each thread, and the size of the largest. Allocating more
memory takes little time compared with the work done in it."""
_CODE: dict[Any, Callable[..., None]] = {}


class _ThreadCache(threading.local):
    def __init__(self) -> None:
        self.memory: dict[Any, tuple[Any, ...]] = {}
        self.type_keys: dict[int, str] = {}
        """The type key of each part of `memory`, by its id. It is a string, which caches its hash.
        """


_THREAD = _ThreadCache()


def code_for(kernel: Any, arguments: tuple[Any, ...]) -> Callable[..., None]:
    """Return the machine code for `kernel(*arguments, begin, end)`, asking Numba only once."""
    known = _THREAD.type_keys
    key = kernel, *[known.get(id(value)) or _type_key(value) for value in arguments]
    if (code := _CODE.get(key)) is None:
        code = _CODE[key] = kernel.compile(tuple(map(numba.typeof, (*arguments, 0, 0))))
    return code


def _type_key(value: Any) -> Any:
    """Return all that Numba's type of `value` depends on. Like blocks share one type object."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *[  # most members are arrays, and a call for each would cost more
            (member.dtype, member.ndim, member.flags.num)
            if type(member) is np.ndarray
            else _type_key(member)
            for member in value
        ]
    return (Block, id(value.type)) if isinstance(value, Block) else type(value)


def reused(allocate: Allocate) -> Allocate:
    """Cache a function that allocates a kernel's working memory from hashable sizes.

    Each thread gets its last few small results again, with whatever the kernel left in them.
    """

    @wraps(allocate)
    def cached(*sizes: Any) -> tuple[Any, ...]:
        cache, key = _THREAD, (allocate, sizes)
        if key in cache.memory:
            return cache.memory[key]
        memory = allocate(*sizes)
        if _bytes(memory) <= _MAX_CACHED_BYTES:
            if len(cache.memory) == _MAX_CACHED:
                oldest = next(iter(cache.memory))
                for part in cache.memory[oldest]:  # first, because a freed object's id is reused
                    cache.type_keys.pop(id(part), None)
                del cache.memory[oldest]
            cache.memory[key] = memory
            cache.type_keys |= {id(part): repr(_type_key(part)) for part in memory}
        return memory

    return cast(Allocate, cached)


def _bytes(value: Any) -> int:
    return sum(map(_bytes, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 0)
