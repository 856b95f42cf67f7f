"""What a forked child must forget: it inherits the state of threads, but not the threads."""

import sys
import threading
from functools import cached_property


def after_fork() -> None:
    """Imports nothing: what has not been loaded has no state to mend."""
    # OpenMP would wait for ever for the parent's threads, but with one it asks for none.
    if set_threads := getattr(sys.modules.get("torch"), "set_num_threads", None):
        set_threads(1)
    # tqdm's own thread takes this lock every few seconds, even if no bar is shown.
    if bars := getattr(sys.modules.get("tqdm.std"), "TqdmDefaultWriteLock", None):
        bars.th_lock._at_fork_reinit()
    if sys.version_info < (3, 12):
        _unlock_properties()


def _unlock_properties() -> None:
    """Each cached property has one lock for all objects, which a solve on another thread holds."""
    ours = [module for name, module in list(sys.modules.items()) if name.startswith("fastorch.")]
    for kind in (v for module in ours if module for v in vars(module).values()):
        for member in vars(kind).values() if isinstance(kind, type) else ():
            if isinstance(member, cached_property):
                vars(member)["lock"] = threading.RLock()
