"""A disk cache that tolerates damage, a full disk and sharing: at worst a kernel recompiles."""

import hashlib
import pickle
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock
from numba.core import caching

_LOCK_TIMEOUT = 10
"""Seconds to wait for another process's save, which takes milliseconds unless it was stopped."""
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class _ChecksummedFiles(caching.IndexDataCacheFile):
    """Numba's index and data files, each with a checksum, since damaged machine code crashes."""

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(f"{self._version} {self._source_stamp}".encode() + content).digest()

    def _read(self, path: str) -> Any:
        """Return a file's content, or None if it is missing, damaged or out of date.

        A file is out of date if it is from another source or another version of Numba.
        """
        try:
            stored = Path(path).read_bytes()
        except OSError:
            return None
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        return pickle.loads(content) if checksum == self._checksum(content) else None

    def _write(self, path: str, value: Any) -> None:
        content = self._dump(value)
        with self._open_for_write(path) as file:
            file.write(self._checksum(content) + content)

    def _load_index(self) -> dict[Any, str]:
        return self._read(self._index_path) or {}

    def _save_index(self, overloads: dict[Any, str]) -> None:
        self._write(self._index_path, overloads)

    def _load_data(self, name: str) -> Any:
        return self._read(self._data_path(name))

    def _save_data(self, name: str, data: Any) -> None:
        self._write(self._data_path(name), data)

    def load(self, key: Any) -> Any:
        # The index is written first, so it may point at a file that still holds other code.
        owner, data = super().load(key) or (None, None)
        return data if owner == key else None

    def save(self, key: Any, data: Any) -> None:
        with ExitStack() as stack:
            # Some file systems cannot lock. A race there loses an entry, which `load` notices.
            with suppress(OSError, NotImplementedError):
                stack.enter_context(FileLock(Path(self._cache_path, "save.lock"), _LOCK_TIMEOUT))
            super().save(key, (key, data))


class _OutsideInstallations(caching.UserWideCacheLocator):
    """Puts the cache of an installed package in the user's cache folder.

    Uninstalling leaves behind files that it did not install, and a leftover cache folder would
    still import as an empty `fastorch`.
    """

    @classmethod
    def from_function(cls, function: Any, file: str) -> Any:
        installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
        return super().from_function(function, file) if installed else None


class _CacheLocations(caching.CompileResultCacheImpl):
    _locator_classes = [
        caching.UserProvidedCacheLocator,
        _OutsideInstallations,
        *caching.CompileResultCacheImpl._locator_classes,
    ]


class SafeCache(caching.FunctionCache):
    """Numba's function cache, with checksums, a lock, and only a warning if saving fails."""

    _impl_class: Any = _CacheLocations

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _ChecksummedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            warnings.warn(
                f"compiled code could not be saved in {self.cache_path} "
                f"({error.strerror or error}), so the next run compiles again; "
                "NUMBA_CACHE_DIR chooses another folder",
                RuntimeWarning,
                stacklevel=1,
            )
