"""Finding files, and writing them so that each is either whole or untouched."""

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
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
_DRAFTS = f".*.{'[0-9a-f]' * 8}.tmp"


class MissingFileError(FileNotFoundError, ValueError):
    """A bad argument, which callers may also catch as the operating system's error."""


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` once the block has finished. Makes missing folders."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):  # the draft means nothing to users
            raise OSError(error.errno, error.strerror, str(target)) from error
        raise
    finally:
        draft.unlink(missing_ok=True)


def check_path(path: PathLike) -> PathLike:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, not a {type(path).__name__}")
    return path


def existing_file(path: PathLike) -> Path:
    file = Path(check_path(path))
    if file.is_dir():
        raise ValueError(f"{path} is a folder; name a file")
    if not file.exists():
        raise MissingFileError(f"there is no file {path}")
    limits.check_bytes(f"reading {path}", file.stat().st_size, "split the file")
    return file


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before a complaint that lacks it."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith(str(path)) or isinstance(error, MissingFileError):
            raise
        mark = "," if str(error).startswith(("line ", "row ")) else ":"
        raise ValueError(f"{path}{mark} {error}") from error


def read_bytes(path: PathLike) -> bytes:
    return existing_file(path).read_bytes()


def check_suffix(what: str, path: PathLike, suffixes: tuple[str, ...]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise ValueError(f"{what} {path} must end in {' or '.join(suffixes)}")
    return suffix


def write_bytes(path: PathLike, data: bytes) -> None:
    with atomic_write(path) as file:
        file.write(data)


@contextmanager
def claim(folder: Path, marker: str) -> Iterator[None]:
    """Hold a run's folder, which must be new, empty, or marked as a run of the same kind."""
    if not (folder / marker).exists() and folder.exists():
        others = [path.name for path in folder.iterdir() if not path.name.startswith(".")]
        if others:
            raise ValueError(
                f"{folder} already holds {others[0]}, and no {marker} to resume from; "
                "choose another name or output folder"
            )
    with _resumable(folder), ExitStack() as held:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            held.enter_context(FileLock(folder / ".lock").acquire(timeout=0))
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
            _remove_drafts(folder)
        yield


def _remove_drafts(folder: Path) -> None:
    """Those that a killed run left. A folder within may be another run's, with its own lock."""
    inner = [path for path in folder.iterdir() if path.is_dir() and not (path / ".lock").exists()]
    for draft in [draft for own in (folder, *inner) for draft in own.glob(_DRAFTS)]:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _resumable(folder: Path) -> Iterator[None]:
    """Say what a full disk means for a run."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        what = error.filename or f"in {folder}"
        raise OSError(
            error.errno,
            f"cannot write {what}: {error.strerror}. Finished work is kept; make room, and the "
            "same command resumes the run",
        ) from error
