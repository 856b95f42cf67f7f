"""What the tests of studies share."""

import pytest

from fastorch.studies.output import selection as outputs
from fastorch.studies.run import tasks

SMALL = {"antennas": 2, "size": 3, "paths": 3, "bs_antennas": 4}


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes far longer than a small study's work."""
    monkeypatch.setattr(outputs, "write_figures", lambda *_: None)


@pytest.fixture
def work(monkeypatch):
    """The label, first draw and number of draws of each task that runs."""
    done, run = [], tasks.Task.run

    def noted(task):
        done.append((task.study_method.label, task.first, task.count))
        return run(task)

    monkeypatch.setattr(tasks.Task, "run", noted)
    return done
