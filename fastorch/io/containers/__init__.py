"""Decoding files into named arrays or tables, without interpreting them.

A container is recognised by its first bytes or its suffix. Every reader here checks the size limits
before it allocates memory, and none unpickles.
"""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any

from fastorch import limits
from fastorch.io.containers import hdf5, mat, npz, octave, records, sheets
from fastorch.io.text import decode

_CHUNK = 2**20


@contextmanager
def reading_as(kind: str) -> Iterator[None]:
    """Turn any error of a file library into a `ValueError` that names the `kind` of file."""
    try:
        yield
    except Exception as error:  # what a damaged file raises in these libraries has no common type
        if isinstance(error, ValueError) and "past the limit" in str(error):
            raise
        if isinstance(error, ImportError):
            raise ValueError(str(error)) from error
        if "pickle" in str(error):
            raise ValueError(
                "it holds pickled Python objects, which are never loaded, since that can run any "
                "code; if you trust it, load it yourself and save plain arrays with numpy.savez"
            ) from error
        raise ValueError(f"cannot be read as {kind}; is it complete? ({error})") from error


def unpack(data: bytes) -> bytes:
    """Decompress the bytes of a gzip file, and return those of any other file unchanged."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.open(io.BytesIO(data)) as stream:
            while stream.read(_CHUNK):  # the stated size can be false, so count without keeping
                limits.check_unpacked(stream.tell())
            stream.seek(0)
            return stream.read()
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"cannot be read as gzip; is it complete? ({error})") from error


def read_variables(data: bytes, name: str) -> dict[str, Any] | None:
    """A file's named arrays, or None if it is not that kind of file.

    A struct is a dict and a cell an array of objects. An array of structs is a dict of cells.
    """
    file = PurePath(name.lower())
    if hdf5.recognises(data):
        with reading_as("HDF5 or MATLAB v7.3"):
            return hdf5.read(data)
    if octave.recognises(data):
        with reading_as("Octave's text"):
            return octave.read(decode(name, data, code_page_ok=True))
    if data.startswith(b"MATLAB 5") or file.suffix == ".mat":
        with reading_as(".mat"):
            return mat.read(data)
    if data.startswith(b"\x93NUMPY") or file.suffix == ".npy":
        with reading_as(".npy"):
            return {file.stem: npz.read_array(io.BytesIO(data))}
    if file.suffix == ".npz" or (data.startswith(b"PK\3\4") and b".npy" in data[:512]):
        with reading_as(".npz"):
            return npz.read(data)
    # NIST Q-D's JSON names its arrays of antennas first, and is skipped without being decoded.
    if file.suffix == ".json" and b'"PAA_TX"' not in data[:64]:
        return records.read(decode(name, data))
    return None


def read_sheets(data: bytes, name: str) -> dict[str, str] | None:
    """An Excel or Parquet file's tables as CSV text, or None if it is not that kind of file."""
    suffix = PurePath(name.lower()).suffix
    if data.startswith(b"\xd0\xcf\x11\xe0") or suffix == ".ods":
        raise ValueError("this kind of spreadsheet is not read; save it as .xlsx or CSV")
    if data.startswith(b"PAR1") or suffix == ".parquet":
        with reading_as("Parquet"):
            return {"": sheets.read_parquet(data)}
    if suffix == ".zip":
        raise ValueError("it is a zip archive; unpack it, and name the file or folder inside")
    if data.startswith(b"PK\3\4") or suffix == ".xlsx":
        with reading_as("an Excel workbook"):
            return sheets.read_excel(data)
    return None
