"""TensorBoard's own reader on our event files."""

import signal

import pytest
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fastorch.io.event_files import Log


def read(folder):
    found = EventAccumulator(str(folder)).Reload()
    return found, [(event.step, event.value) for event in found.Scalars("x")]


def test_a_resumed_log_replaces_the_steps_after_its_checkpoint(tmp_path):
    with Log(tmp_path) as log:
        log.figure("picture", Figure((2, 1), 50), 0)
        for step in range(4):
            log.scalar("x", step, step)
    with Log(tmp_path, 2) as log:
        log.scalar("x", -1, 2)
    found, values = read(tmp_path)
    assert values == [(0, 0), (1, 1), (2, -1)] and found.Images("picture")[0].width == 100


def test_a_full_disk_names_the_file_and_leaves_it_whole(tmp_path):
    resource = pytest.importorskip("resource")  # Windows has none
    with Log(tmp_path) as log:
        log.scalar("x", 1, 0)
    size, limits = log.file.stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    log.scalar("x", 2, 1)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size + 10, limits[1]))
    try:
        with pytest.raises(OSError, match=log.file.name):
            log.flush()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert log.file.stat().st_size == size and read(tmp_path)[1] == [(0, 1)]
