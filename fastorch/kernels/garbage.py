"""Pausing the garbage collector while imports, figures or the compiler make millions of objects."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause garbage collection, which would visit all of those objects again and again."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # promote to the oldest generation without two more walks
            gc.freeze()
            gc.unfreeze()
        if running:
            gc.enable()
