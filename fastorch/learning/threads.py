"""Runs a network on a batch with each chunk on one thread, so that threads synchronise once."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from fastorch.tensors import one_thread


def map_chunks(work: Callable[[slice], Tensor], count: int, step: int) -> list[Tensor]:
    """Return `work` applied, without gradients, to each slice of `step` rows out of `count`."""
    spans = [slice(first, first + step) for first in range(0, count, step)]
    threads = min(torch.get_num_threads(), len(spans))
    without_grad = torch.no_grad()(work)
    with one_thread():  # new threads inherit this setting
        if threads <= 1:
            return [without_grad(span) for span in spans]
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(without_grad, spans))
