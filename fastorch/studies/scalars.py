"""A study's record in TensorBoard."""

import time
from pathlib import Path

from fastorch.io.files import atomic_write
from fastorch.studies.findings import Findings


def write_scalars(results: Findings, folder: Path) -> None:
    """One scalar a method and quantity, whose step is the point's number in the sweep.

    `SummaryWriter` writes from a thread, which a full disk ends with a traceback and half a file.
    """
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.summary.writer.record_writer import RecordWriter

    now = time.time()
    events = [Event(wall_time=now, file_version="brain.Event:2")]
    for index, row in enumerate(results.summary()):
        values = {
            "capacity": row.capacity.mean,
            "difference": row.difference.mean,
            "seconds_per_channel": row.seconds_per_channel,
            "failed": row.failed,
        }
        events.append(Event(wall_time=now, step=index // len(results.methods)))
        for name, value in values.items():
            events[-1].summary.value.add(tag=f"{name}/{row.method}", simple_value=value)
    target = folder / "tensorboard" / f"events.out.tfevents.{now:.6f}"
    with atomic_write(target) as file:
        writer = RecordWriter(file)
        for event in events:
            writer.write(event.SerializeToString())
    for earlier in set(target.parent.glob("events.out.*")) - {target}:
        earlier.unlink()
