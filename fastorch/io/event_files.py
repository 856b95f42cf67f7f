"""Writing TensorBoard's event files.

Torch's `SummaryWriter` writes from a thread, so a full disk gives a traceback and half a record.
Here a full disk raises `OSError` in the calling thread, and the file keeps only complete records.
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
    """A new event file in `folder`.

    TensorBoard discards what earlier files logged at step `purge_from` and later.
    """

    def __init__(self, folder: Path, purge_from: int | None = None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.file = folder / f"events.out.tfevents.{_next_timestamp(folder):.6f}"
        self._buffer, self._last_flush = io.BytesIO(), time.monotonic()
        self._write(file_version="brain.Event:2")
        if purge_from is not None:
            self._write(step=purge_from, session_log=SessionLog(status=SessionLog.START))

    def __enter__(self) -> "Log":
        self.flush()
        return self

    def __exit__(self, *_: object) -> None:
        self.flush()

    def scalar(self, tag: str, value: Any, step: int) -> None:
        """Log one number."""
        self.add(Summary(value=[Summary.Value(tag=tag, simple_value=float(value))]), step)

    def figure(self, tag: str, figure: Any, step: int) -> None:
        """Log a Matplotlib figure as a PNG image."""
        png, (width, height) = io.BytesIO(), figure.canvas.get_width_height()
        figure.savefig(png, format="png", dpi=figure.dpi)
        image = Summary.Image(
            height=height, width=width, colorspace=4, encoded_image_string=png.getvalue()
        )
        self.add(Summary(value=[Summary.Value(tag=tag, image=image)]), step)

    def add(self, summary: Summary, step: int = 0) -> None:
        """Buffer a summary, and write the buffer if it was last written some seconds ago."""
        self._write(summary=summary, step=step)
        if time.monotonic() - self._last_flush > _FLUSH_SECONDS:
            self.flush()

    def _write(self, **fields: Any) -> None:
        event = Event(wall_time=time.time(), **fields)
        RecordWriter(self._buffer).write(event.SerializeToString())

    def flush(self) -> None:
        """Append the buffered records to the file: all of them, or none if writing fails."""
        unwritten, self._buffer = self._buffer.getvalue(), io.BytesIO()
        self._last_flush = time.monotonic()
        with open(self.file, "ab", buffering=0) as file:
            size_before = file.tell()
            try:
                while unwritten:
                    unwritten = unwritten[file.write(unwritten) :]
            except OSError as error:
                file.truncate(size_before)
                raise OSError(error.errno, error.strerror, str(self.file)) from error


def _next_timestamp(folder: Path) -> float:
    """Return a time in seconds that is later than that of every event file in `folder`.

    TensorBoard reads files in the order of their names, which start with this time. A resumed run's
    file must come last, or the killed run's file would erase what it logs.
    """
    seconds = (int(file.name.split(".")[3]) for file in folder.glob("events.out.tfevents.[0-9]*"))
    return max(time.time(), max(seconds, default=0) + 1)
