"""Writing TensorBoard's event files.

Torch's `SummaryWriter` writes from a thread, which a full disk ends with a traceback and half a
record. Here it is an `OSError` of the caller's, and the file stays whole.
"""

import io
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

_FLUSH_SECONDS = 5.0


class Log:
    """A new event file in `folder`. TensorBoard forgets earlier files' steps from `purge_from`."""

    def __init__(self, folder: Path, purge_from: int | None = None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.file = folder / f"events.out.tfevents.{_later_than_all(folder):.6f}"
        self._waiting, self._flushed = io.BytesIO(), time.monotonic()
        self._write(file_version="brain.Event:2")
        if purge_from is not None:
            self._write(step=purge_from, session_log=SessionLog(status=SessionLog.START))

    def __enter__(self) -> "Log":
        self.flush()
        return self

    def __exit__(self, *_: object) -> None:
        self.flush()

    def scalar(self, tag: str, value: Any, step: int) -> None:
        self.add(Summary(value=[Summary.Value(tag=tag, simple_value=float(value))]), step)

    def figure(self, tag: str, figure: Any, step: int) -> None:
        drawn, (width, height) = io.BytesIO(), figure.canvas.get_width_height()
        figure.savefig(drawn, format="png", dpi=figure.dpi)
        image = Summary.Image(
            height=height, width=width, colorspace=4, encoded_image_string=drawn.getvalue()
        )
        self.add(Summary(value=[Summary.Value(tag=tag, image=image)]), step)

    def add(self, summary: Summary, step: int = 0) -> None:
        self._write(summary=summary, step=step)
        if time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self.flush()

    def _write(self, **fields: Any) -> None:
        event = Event(wall_time=time.time(), **fields)
        RecordWriter(self._waiting).write(event.SerializeToString())

    def flush(self) -> None:
        left, self._waiting = self._waiting.getvalue(), io.BytesIO()
        self._flushed = time.monotonic()
        with open(self.file, "ab", buffering=0) as file:
            whole = file.tell()
            try:
                while left:
                    left = left[file.write(left) :]
            except OSError as error:
                file.truncate(whole)
                raise OSError(error.errno, error.strerror, str(self.file)) from error


def _later_than_all(folder: Path) -> float:
    """TensorBoard reads files in the order of their names, which start with the second.

    A resumed run's must come last, or the killed run's would erase what it logs.
    """
    seconds = (int(file.name.split(".")[3]) for file in folder.glob("events.out.tfevents.[0-9]*"))
    return max(time.time(), max(seconds, default=0) + 1)
