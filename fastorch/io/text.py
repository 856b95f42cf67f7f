"""The one place where a user's text file is decoded."""

import codecs
import math
import tomllib
import unicodedata
from typing import Any

from fastorch.errors import warn
from fastorch.io.files import PathLike, read_bytes

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: PathLike) -> str:
    """Read and decode a Unicode text file."""
    return decode(path, read_bytes(path))


def decode(path: PathLike, data: bytes, code_page_ok: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with every line ending as a line feed.

    With `code_page_ok`, other bytes are read as Windows-1252, with a warning. That suits files
    where a wrong guess can only misspell a label.
    """
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig"
    )
    if encoding == "utf-8-sig" and 0 in data[:2]:  # UTF-16 without a byte order mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if not code_page_ok or encoding != "utf-8-sig" or 0 in data:
            raise ValueError(
                f"{path}, line {line}: not Unicode text, or cut short; save the file as UTF-8"
            ) from error
        warn(f"{path}, line {line}: not UTF-8, so names are read as Windows-1252")
        text = data.decode("cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def clean(text: str) -> str:
    """Strip white space and invisible marks, and make full-width digits and minus signs ASCII."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
        text = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return text.strip()


def content_lines(text: str) -> list[tuple[int, str]]:
    """Return `(line number, line)` for each line that is neither empty nor a `#` comment."""
    lines = enumerate(map(clean, text.split("\n")), 1)
    return [(number, line) for number, line in lines if line and not line.startswith("#")]


def numbers_of(number: int, line: str) -> list[float]:
    """Parse finite numbers separated by commas or white space. `number` is the line's number."""
    try:
        values = [float(word) for word in line.replace(",", " ").split()]
    except ValueError:
        values = [math.nan]
    if not all(map(math.isfinite, values)):
        raise ValueError(f"line {number}: {line[:60]!r} is not a row of finite numbers")
    return values


def read_toml(path: PathLike) -> dict[str, Any]:
    """Parse a TOML file. An invalid or empty one raises `ValueError`."""
    try:
        values = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from error
    if not values:
        raise ValueError(f"{path} has no keys; is it complete?")
    return values
