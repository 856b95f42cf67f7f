"""Finding files, writing them atomically, and locking a run's folder."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock, Timeout

from fastorch import limits
from fastorch.errors import warn

PathLike = str | os.PathLike[str]
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
_TEMPORARY_FILES = f".*.{'[0-9a-f]' * 8}.tmp"


class MissingFileError(FileNotFoundError, ValueError):
    """A missing file, which can be caught as a bad argument or as the operating system's error."""


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` once the block succeeds. Creates missing folders."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        # Name the target, since the temporary file's name means nothing to the user.
        if error.errno and error.filename in (None, str(temporary)):
            raise OSError(error.errno, error.strerror, str(target)) from error
        raise
    finally:
        temporary.unlink(missing_ok=True)


def check_path(path: PathLike) -> PathLike:
    """Return `path`, or raise `ValueError` if it is neither a string nor path-like."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, not a {type(path).__name__}")
    return path


def existing_file(path: PathLike) -> Path:
    """Return `path` as a `Path`, after checking that it is a file within the size limit."""
    file = Path(check_path(path))
    if file.is_dir():
        raise ValueError(f"{path} is a folder; name a file")
    if not file.exists():
        raise MissingFileError(f"there is no file {path}")
    limits.check_bytes(f"reading {path}", file.stat().st_size, "split the file")
    return file


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before the message of any `ValueError` that does not start with it."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith(str(path)) or isinstance(error, MissingFileError):
            raise
        separator = "," if str(error).startswith(("line ", "row ")) else ":"
        raise ValueError(f"{path}{separator} {error}") from error


def read_bytes(path: PathLike) -> bytes:
    """Return the content of a file that passes the checks of `existing_file`."""
    return existing_file(path).read_bytes()


def check_suffix(what: str, path: PathLike, suffixes: tuple[str, ...]) -> str:
    """Return the lower-case suffix, which must be one of `suffixes`. `what` names the argument."""
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise ValueError(f"{what} {path} must end in {' or '.join(suffixes)}")
    return suffix


def write_bytes(path: PathLike, data: bytes) -> None:
    """Write a file atomically."""
    with atomic_write(path) as file:
        file.write(data)


@contextmanager
def claim(folder: Path, marker: str) -> Iterator[None]:
    """Lock a run's folder, which must be new or empty, or contain the file named `marker`."""
    if not (folder / marker).exists() and folder.exists():
        others = [path.name for path in folder.iterdir() if not path.name.startswith(".")]
        if others:
            raise ValueError(
                f"{folder} already holds {others[0]}, and no {marker} to resume from; "
                "choose another name or output folder"
            )
    with _explain_full_disk(folder), ExitStack() as stack:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            stack.enter_context(FileLock(folder / ".lock").acquire(timeout=0))
        except Timeout as error:
            raise ValueError(f"another process is working in {folder}; wait for it") from error
        except (OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
                raise
            warn(
                f"the file system of {folder} cannot lock files, so nothing keeps a second run "
                "out of that folder; start only one at a time"
            )
        else:
            _remove_temporary_files(folder)
        yield


def _remove_temporary_files(folder: Path) -> None:
    """Delete the temporary files that a killed run left in `folder` and its direct subfolders.

    A subfolder with a lock file may belong to another run, and is skipped.
    """
    inner = [path for path in folder.iterdir() if path.is_dir() and not (path / ".lock").exists()]
    for temporary in [
        temporary
        for directory in (folder, *inner)
        for temporary in directory.glob(_TEMPORARY_FILES)
    ]:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def _explain_full_disk(folder: Path) -> Iterator[None]:
    """Reword a full-disk error to say that the run can be resumed."""
    try:
        yield
    except OSError as error:
        if error.errno not in _DISK_FULL:
            raise
        what = error.filename or f"in {folder}"
        raise OSError(
            error.errno,
            f"cannot write {what}: {error.strerror}. Finished work is kept; make room, and the "
            "same command resumes the run",
        ) from error
