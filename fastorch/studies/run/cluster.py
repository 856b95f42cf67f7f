"""Running tasks on Dask distributed. Only the client touches the disk."""

import asyncio
import functools
import hashlib
import itertools
import logging
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

import fastorch
from fastorch.studies.run.outcomes import Outcome
from fastorch.studies.run.tasks import RunTasks, Task

_POLL_SECONDS = 10.0
"""How long to wait for an outcome before asking whether the workers are paused."""
_GRACE_SECONDS = 0.5
_RESUMES = "finished chunks are kept, and the same command resumes"
_BAR_LOCK = threading.RLock()
"""The lock that replaces tqdm's semaphore, which a killed worker would leak, with a warning."""


@functools.cache
def _source_digest() -> str:
    files = sorted(Path(fastorch.__file__).parent.rglob("*.py"), key=Path.as_posix)
    return hashlib.sha256("".join(f.read_text("utf-8") for f in files).encode()).hexdigest()[:8]


def build() -> str:
    """Return the version with a digest of the source, as two clones of one version may differ."""
    return f"{fastorch.__version__} (source {_source_digest()})"


def run_packed(packed: bytes) -> Outcome:
    """RunTasks a pickled task on a worker."""
    # Dask's slots give the parallelism. The process belongs to the worker, so this setting is safe.
    torch.set_num_threads(1)
    tqdm.set_lock(_BAR_LOCK)
    return pickle.loads(packed).run()


def _version_checked_solver() -> Callable[[bytes], Outcome]:
    """Return the function that workers call, which first checks that they have this fastorch.

    A closure is pickled as code, so it runs even on a worker with another fastorch, or none. Each
    task checks, since workers may join at any time.
    """
    wanted, home = build(), __name__

    def solve_chunk(packed: bytes) -> Any:
        from importlib import import_module

        from distributed import get_worker

        try:
            module = import_module(home)
            found = f"fastorch {module.build()}"
        except (ImportError, AttributeError):
            found = "an older fastorch, or none"
        if found != f"fastorch {wanted}":
            raise ValueError(
                f"the worker at {get_worker().address} has {found}, but this is fastorch {wanted}; "
                "install the same one there and restart the workers"
            )
        return module.run_packed(packed)

    return solve_chunk


def require_dask() -> Any:
    """Return the `distributed` module, or raise a `ValueError` that says how to install it."""
    try:
        import distributed
    except ImportError as error:
        raise ValueError(
            'workers and scheduler need Dask; in the fastorch folder, run pip install ".[cluster]"'
        ) from error
    return distributed


@contextmanager
def _children_ignoring_interrupts() -> Iterator[None]:
    """Block Ctrl-C for threads and processes started within. This thread gets it afterwards."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    resource_tracker.ensure_running()  # starting it would undo the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    from dask import config

    with ExitStack() as stack:
        # By Dask's default malloc returns each tensor to the system, which takes a third of a run.
        stack.enter_context(
            config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
        )
        with _children_ignoring_interrupts():
            cluster = stack.enter_context(
                require_dask().LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    # Near a limit Dask pauses a worker until it spills, but these hold no results.
                    memory_limit=0,
                    host="127.0.0.1",
                    scheduler_port=0,
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            yield cluster
        except BaseException:
            cluster.sync(_stop, list(cluster.workers.values()))
            raise


async def _stop(nannies: list[Any]) -> None:
    """Close the workers promptly. Dask would give each several seconds for an unwanted task."""
    await asyncio.gather(
        *(nanny.close(_GRACE_SECONDS) for nanny in nannies), return_exceptions=True
    )


def _all_paused(client: Any) -> bool:
    """Whether every worker is paused for memory, with no task whose end could free some."""
    states = client.run(
        lambda dask_worker: dask_worker.status.name == "paused" and not dask_worker.state.executing,
        on_error="ignore",
    )
    return bool(states) and all(states.values())


def _next_done(client: Any, futures: list[Any]) -> set[Any]:
    distributed, stalls = require_dask(), 0
    while stalls < 2:
        with suppress(TimeoutError):
            return distributed.wait(futures, _POLL_SECONDS, "FIRST_COMPLETED").done
        stalls = stalls + 1 if _all_paused(client) else 0
    raise OSError(
        "Dask has paused every worker near its memory limit; start them with a larger "
        f"--memory-limit, or 0 for none; {_RESUMES}"
    )


@contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[RunTasks]:
    """Yield a function that runs tasks on the `scheduler`'s cluster, or on new local workers."""
    with ExitStack() as stack:
        cluster = scheduler or stack.enter_context(_local_cluster(workers or 1))
        client = stack.enter_context(require_dask().Client(cluster, set_as_default=False))
        yield functools.partial(_run, client, _version_checked_solver())


def _run(
    client: Any, solve_chunk: Any, tasks: Iterator[tuple[Any, Task]]
) -> Iterator[tuple[Any, Outcome]]:
    """Yield each key with its task's outcome as they finish. Dask reruns a dead worker's tasks."""
    distributed = require_dask()
    from distributed.protocol.pickle import dumps

    keys: dict[Any, Any] = {}
    while True:
        # A few tasks for each slot keep it busy, however many slots there are.
        wanted = 3 * max(1, sum(client.nthreads().values())) - len(keys)
        for key, task in itertools.islice(tasks, max(wanted, 0)):
            keys[client.submit(solve_chunk, dumps(task), pure=False)] = key
        if not keys:
            return
        try:
            with client.as_current():
                done = _next_done(client, list(keys))
            for future in sorted(done, key=lambda item: item.status != "finished"):
                yield keys.pop(future), future.result()
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise OSError(f"the cluster could not finish a chunk ({error}); {_RESUMES}") from error
