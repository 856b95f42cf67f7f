"""Printing that outlasts its reader."""

import os
from typing import TextIO


def show(text: object, file: TextIO, end: str = "\n") -> None:
    """Print. If the reader has gone, as `head` does, carry on: files may be still to write."""
    try:
        print(text, file=file, end=end, flush=True)
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), file.fileno())
