"""A study's record in TensorBoard."""

from pathlib import Path

from fastorch.studies.analysis.findings import Findings


def write_scalars(results: Findings, folder: Path) -> None:
    """Log one scalar per method and quantity, whose step is the point's index in the sweep."""
    from fastorch.io.event_files import Log  # TensorBoard loads slowly

    with Log(folder / "tensorboard") as log:
        for index, row in enumerate(results.summary()):
            values = {
                "capacity": row.capacity.mean,
                "difference": row.difference.mean,
                "seconds_per_channel": row.seconds_per_channel,
                "failed": row.failed,
            }
            for name, value in values.items():
                log.scalar(f"{name}/{row.method}", value, index // len(results.methods))
    for earlier in set(log.file.parent.glob("events.out.*")) - {log.file}:
        earlier.unlink()
