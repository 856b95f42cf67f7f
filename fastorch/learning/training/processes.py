"""Distributed training, in processes that `torchrun` starts and that exchange only tensors."""

import atexit
import os
from collections.abc import Callable

import torch
from torch import distributed, nn

from fastorch.learning.ranges import Ranged


def _in_process_group() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def _launched() -> bool:
    return all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR"))


def rank() -> int:
    """Return this process's rank: from its process group, or else from `RANK`, or else 0."""
    return distributed.get_rank() if _in_process_group() else int(os.environ.get("RANK", 0))


class Processes:
    """The processes of one run, which may be just this one. Only rank 0 logs and writes."""

    def __init__(self) -> None:
        if _launched() and int(os.environ["WORLD_SIZE"]) > 1 and not _in_process_group():
            # The group is kept for later runs: a second rendezvous would find the first one's keys.
            distributed.init_process_group()
            atexit.register(lambda: _in_process_group() and distributed.destroy_process_group())
        self.several = _in_process_group() and distributed.get_world_size() > 1
        self.rank = distributed.get_rank() if self.several else 0
        self._device = "cuda" if self.several and distributed.get_backend() == "nccl" else "cpu"

    def from_first(self, work: Callable[[], bytes]) -> bytes:
        """Run `work` on rank 0 and return its result everywhere. If it raises, all ranks raise."""
        if not self.several:
            return work()
        if self.rank:
            failed, data = self._broadcast(False, b"")
            if failed:
                raise ValueError(data.decode())
            return data
        try:
            data = work()
        except Exception as error:
            self._broadcast(True, f"in the first process: {error}".encode())
            raise
        return self._broadcast(False, data)[1]

    def _broadcast(self, failed: bool, data: bytes) -> tuple[bool, bytes]:
        header = torch.tensor([failed, len(data)], device=self._device)
        distributed.broadcast(header, 0)
        buffer = bytearray(int(header[1]) if self.rank else data)
        body = torch.frombuffer(buffer, dtype=torch.uint8).to(self._device)
        distributed.broadcast(body, 0)
        return bool(header[0]), body.numpy(force=True).tobytes()

    def averaging(self, module: nn.Module) -> nn.Module:
        """Wrap `module` to average its gradients over the processes and use rank 0's buffers."""
        if not self.several:
            return module
        return nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)

    def merge_ranges(self, model: nn.Module) -> None:
        """Merge the trained ranges of all processes, each of which has seen different channels."""
        for part in model.modules() if self.several else ():
            if isinstance(part, Ranged):
                signs = torch.tensor([-1, 1], device=self._device)
                ends = part.get_extra_state().to(self._device) * signs
                distributed.all_reduce(ends, distributed.ReduceOp.MAX)
                part.set_extra_state(ends * signs)
