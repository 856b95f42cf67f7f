"""Resets locks and thread pools in a forked child, which inherits their state but no threads."""

import sys
import threading
from functools import cached_property


def after_fork() -> None:
    """Reset the libraries that are loaded. Nothing is imported: the others have no state yet."""
    # OpenMP would wait for ever for the parent's threads, unless it is limited to one thread.
    if set_threads := getattr(sys.modules.get("torch"), "set_num_threads", None):
        set_threads(1)
    # tqdm's own thread takes this lock every few seconds, even if no bar is shown.
    if bars := getattr(sys.modules.get("tqdm.std"), "TqdmDefaultWriteLock", None):
        bars.th_lock._at_fork_reinit()
    if sys.version_info < (3, 12):
        _unlock_properties()


def _unlock_properties() -> None:
    """Replace the lock of each cached property, which a solve on another thread may have held.

    Before Python 3.12, a cached property has one lock for all the instances of its class.
    """
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("fastorch.")]
    for value in (v for module in modules if module for v in vars(module).values()):
        for member in vars(value).values() if isinstance(value, type) else ():
            if isinstance(member, cached_property):
                vars(member)["lock"] = threading.RLock()
