"""The status that TensorBoard shows beside a run's hyperparameters."""

from pathlib import Path

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2

from fastorch.io.files import read_bytes, write_bytes

_FRAME_BYTES = 16
"""What an event file adds to each record: its length in the first 8 bytes, and two checksums."""


def status_summary(succeeded: bool) -> Summary:
    """Return the summary that marks a run as a success or a failure."""
    status = api_pb2.STATUS_SUCCESS if succeeded else api_pb2.STATUS_FAILURE
    end = plugin_data_pb2.SessionEndInfo(status=status)
    about = metadata.create_summary_metadata(
        plugin_data_pb2.HParamsPluginData(session_end_info=end)
    )
    return Summary(value=[Summary.Value(tag=metadata.SESSION_END_INFO_TAG, metadata=about)])


def withdraw_status(folder: Path) -> None:
    """Remove the status from the logs of a run that goes on: TensorBoard reads only the first."""
    tag = metadata.SESSION_END_INFO_TAG.encode()
    for file in folder.glob("events.out.tfevents.*"):
        data = read_bytes(file)
        if tag not in data:
            continue
        records, start = [], 0
        while start < len(data):
            end = start + _FRAME_BYTES + int.from_bytes(data[start : start + 8], "little")
            records.append(data[start:end])
            start = end
        write_bytes(file, b"".join(record for record in records if tag not in record))
