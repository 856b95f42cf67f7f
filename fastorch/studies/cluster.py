"""Running tasks on Dask distributed. Only the client touches the disk."""

import itertools
import logging
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import torch

from fastorch.studies.tasks import Outcome, Task


def _run_on_worker(task: Task) -> Outcome:
    # Dask's slots are the parallelism. The process is the worker's own, so this setting is safe.
    torch.set_num_threads(1)
    return task.run()


def require_dask() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise ValueError(
            'workers and scheduler need Dask; in the fastorch folder, run pip install ".[cluster]"'
        ) from error
    return distributed


def run_on_cluster(
    tasks: Iterator[tuple[Any, Task]], workers: int | None, scheduler: str | None
) -> Iterator[tuple[Any, Outcome]]:
    """Each key with its task's outcome, as they finish. Dask reruns what a dead worker held."""
    distributed = require_dask()
    from dask import config

    with ExitStack() as stack:
        # Dask's default makes malloc hand every tensor back to the system, at a third of the time.
        stack.enter_context(
            config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
        )
        cluster = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                scheduler_port=0,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
        )
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        running = distributed.as_completed(loop=client.loop)
        keys: dict[Any, Any] = {}

        def top_up() -> None:
            """A few tasks for each slot: enough to keep it busy, however many there are."""
            wanted = 3 * max(1, sum(client.nthreads().values())) - len(keys)
            for key, task in itertools.islice(tasks, max(wanted, 0)):
                future = client.submit(_run_on_worker, task, pure=False)
                keys[future] = key
                running.add(future)

        top_up()
        for future in running:
            try:
                outcome = future.result()
            except (distributed.KilledWorker, distributed.CancelledError) as error:
                raise OSError(
                    f"the cluster could not finish a chunk ({error}); finished chunks are kept, "
                    "and the same command resumes"
                ) from error
            yield keys.pop(future), outcome
            top_up()
