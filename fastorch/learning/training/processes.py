"""Distributed training, in processes that `torchrun` starts and that exchange only tensors."""

import atexit
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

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


def backend() -> str:
    """Return the backends to start. Unless told, torch starts only its accelerator's."""
    has_nccl = torch.cuda.is_available() and distributed.is_nccl_available()
    return "cpu:gloo,cuda:nccl" if has_nccl else "gloo"


def local_device(device: Any) -> Any:
    """Return `device`, except that under `torchrun` a bare "cuda" is this process's own GPU."""
    if str(device) == "cuda" and "LOCAL_RANK" in os.environ:
        return f"cuda:{os.environ['LOCAL_RANK']}"
    return device


def _group_serves(device_type: str) -> bool:
    return f"{device_type}:" in distributed.get_backend_config()


class Processes:
    """The processes of one run, which may be just this one. Only rank 0 logs and writes."""

    def __init__(self) -> None:
        if _launched() and int(os.environ["WORLD_SIZE"]) > 1 and not _in_process_group():
            # The group is kept for later runs: a second rendezvous would find the first one's keys.
            distributed.init_process_group(backend())
            atexit.register(lambda: _in_process_group() and distributed.destroy_process_group())
        self.several = _in_process_group() and distributed.get_world_size() > 1
        self.rank = distributed.get_rank() if self.several else 0
        self._cpu_group: Any = None
        """The group for tensors on the CPU, if the caller's default group cannot carry them."""
        if self.several and not _group_serves("cpu"):
            self._cpu_group = distributed.new_group(backend="gloo")

    def __enter__(self) -> "Processes":
        return self

    def __exit__(self, *_: object) -> None:
        if self._cpu_group is not None:
            distributed.destroy_process_group(self._cpu_group)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Wait for all processes at the end of this block. If it raises in any, it does in all."""
        if not self.several:
            yield
            return
        try:
            yield
        except Exception as error:
            self._first_failure(str(error) or type(error).__name__)
            raise
        if failure := self._first_failure(None):
            raise ValueError(failure)

    def _first_failure(self, message: str | None) -> str | None:
        """Tell the others any `message`, and return that of the lowest rank which has one."""
        nobody = distributed.get_world_size()
        lowest = torch.tensor([nobody if message is None else self.rank], device="cpu")
        distributed.all_reduce(lowest, distributed.ReduceOp.MIN, self._cpu_group)
        if (source := int(lowest)) == nobody:
            return None
        where = f"the process of rank {source}" if source else "the first process"
        return self._broadcast(f"in {where}: {message}".encode(errors="replace"), source).decode()

    def from_first(self, work: Callable[[], bytes]) -> bytes:
        """Run `work` on rank 0 and return its result everywhere. If it raises, all ranks raise."""
        with self.together():
            data = b"" if self.rank else work()
        return self._broadcast(data, 0) if self.several else data

    def _broadcast(self, data: bytes, source: int) -> bytes:
        length = torch.tensor([len(data)], device="cpu")
        distributed.broadcast(length, source, self._cpu_group)
        buffer = bytearray(data if self.rank == source else int(length))
        distributed.broadcast(torch.frombuffer(buffer, dtype=torch.uint8), source, self._cpu_group)
        return bytes(buffer)

    @contextmanager
    def averaging(self, module: nn.Module) -> Iterator[nn.Module]:
        """Wrap `module` to average its gradients over the processes and use rank 0's buffers."""
        if not self.several:
            yield module
            return
        device = next(module.parameters()).device
        wrapper: Any = nn.parallel.DistributedDataParallel(
            module,
            process_group=None if _group_serves(device.type) else self._cpu_group,
            find_unused_parameters=True,
        )
        try:
            yield wrapper
        finally:
            # After a failed step its hooks would take the gradients of the module's next run.
            wrapper._remove_autograd_hooks()

    def merge_ranges(self, model: nn.Module) -> None:
        """Merge the trained ranges of all processes, each of which has seen different channels."""
        for part in model.modules() if self.several else ():
            if isinstance(part, Ranged):
                signs = torch.tensor([-1, 1], device="cpu")
                ends = part.get_extra_state().cpu() * signs
                distributed.all_reduce(ends, distributed.ReduceOp.MAX, self._cpu_group)
                part.set_extra_state(ends * signs)
