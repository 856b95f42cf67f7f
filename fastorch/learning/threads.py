"""Running a network on a batch without torch's own threads.

A network here is hundreds of small operations. Torch splits each among its threads and waits for
all of them, so when other work holds a core, every one of those waits lasts a time slice. Whole
chunks on independent threads wait once.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor


def map_chunks(work: Callable[[slice], Tensor], count: int, step: int) -> list[Tensor]:
    """`work` on each span of `step` in range(count), without gradients."""
    spans = [slice(first, first + step) for first in range(0, count, step)]
    threads = torch.get_num_threads()

    def alone(span: slice) -> Tensor:
        torch.set_num_threads(1)
        with torch.no_grad():
            return work(span)

    try:
        if min(threads, len(spans)) <= 1:
            return [alone(span) for span in spans]
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(alone, spans))
    finally:
        torch.set_num_threads(threads)
