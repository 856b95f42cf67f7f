"""Running a network on a batch: whole chunks on independent threads, which wait only once."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from fastorch.tensors import one_thread


def map_chunks(work: Callable[[slice], Tensor], count: int, step: int) -> list[Tensor]:
    """`work` on each span of `step` in range(count), without gradients."""
    spans = [slice(first, first + step) for first in range(0, count, step)]
    threads = min(torch.get_num_threads(), len(spans))
    alone = torch.no_grad()(work)
    with one_thread():  # new threads inherit it
        if threads <= 1:
            return [alone(span) for span in spans]
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(alone, spans))
