"""Training in several processes, as `torchrun` starts them. They exchange only tensors."""

import atexit
import os
from collections.abc import Callable

import torch
from torch import distributed, nn

from fastorch.learning.ranges import Ranged


def _joined() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def _launched() -> bool:
    return all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR"))


def rank() -> int:
    return distributed.get_rank() if _joined() else int(os.environ.get("RANK", 0))


class Team:
    """The processes of one run, which may be just this one. The first logs and writes."""

    def __init__(self) -> None:
        if _launched() and int(os.environ["WORLD_SIZE"]) > 1 and not _joined():
            # It stays for any later run, since a second meeting would find the first one's keys.
            distributed.init_process_group()
            atexit.register(lambda: _joined() and distributed.destroy_process_group())
        self.several = _joined() and distributed.get_world_size() > 1
        self.rank = distributed.get_rank() if self.several else 0
        self._device = "cuda" if self.several and distributed.get_backend() == "nccl" else "cpu"

    def from_first(self, work: Callable[[], bytes]) -> bytes:
        """What `work` returns in the first process. If it refuses, all do."""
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
        head = torch.tensor([failed, len(data)], device=self._device)
        distributed.broadcast(head, 0)
        held = bytearray(int(head[1]) if self.rank else data)
        body = torch.frombuffer(held, dtype=torch.uint8).to(self._device)
        distributed.broadcast(body, 0)
        return bool(head[0]), body.numpy(force=True).tobytes()

    def averaging(self, module: nn.Module) -> nn.Module:
        """With its gradients averaged over the processes, and the first one's buffers."""
        if not self.several:
            return module
        return nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)

    def join_ranges(self, model: nn.Module) -> None:
        """Each process has seen its own channels."""
        for part in model.modules() if self.several else ():
            if isinstance(part, Ranged):
                signs = torch.tensor([-1, 1], device=self._device)
                ends = part.get_extra_state().to(self._device) * signs
                distributed.all_reduce(ends, distributed.ReduceOp.MAX)
                part.set_extra_state(ends * signs)
