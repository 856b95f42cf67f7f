"""Standard streams that survive a closed pipe, and accept any character."""

import os
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast

_PLAIN = {"−": "-", "–": "-", "ᴴ": "^H", "×": "x", "±": "+/-", "°": " deg", "≤": "<=", "≥": ">="}


def _fitted(text: str, encoding: str) -> str:
    """Spell out the characters that the encoding lacks. Windows often uses cp1252 for a pipe."""

    def fits(part: str) -> bool:
        return part.encode(encoding, "ignore").decode(encoding) == part

    def spelt(character: str) -> str:
        words = unicodedata.name(character, "").split()
        if words[:1] == ["GREEK"] and len(words) == 4:
            return words[3].replace("LAMDA", "LAMBDA").lower()
        return _PLAIN.get(character) or character.encode("ascii", "backslashreplace").decode()

    return (
        text
        if fits(text)
        else "".join(character if fits(character) else spelt(character) for character in text)
    )


class _Stream:
    """A text stream that spells out what it cannot encode, and is silent once its pipe closes."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(_fitted(text, getattr(self._stream, "encoding", None) or "utf-8"))
            self._stream.flush()  # so that a closed pipe shows here, and not at exit
        except BrokenPipeError:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)


@contextmanager
def surviving_closed_pipes() -> Iterator[None]:
    """Drop the output if its reader exits, as `head` does, since files may remain to be written."""
    out, err = (cast(TextIO, _Stream(stream)) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        yield
