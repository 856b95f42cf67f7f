"""Every reader's rule: an array or column is used, known to be harmless, or named in a warning.

A reader enters what it takes. Whatever else the source holds is judged here.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fastorch.io.containers.cells import is_cell, numeric
from fastorch.io.interpret.axes import COUNTS
from fastorch.io.interpret.path_names import squashed

_NOTES = r"header|notes?|comments?|descriptions?|\w*(names?|labels?)"
_ABOUT_PATHS = (
    r"(path|ray|cluster|tap|mpc)(id|index|idx|no|number|tag)?",
    r"(is|has)?n?los(status)?|lineofsight|(path|ray)?types?",
    r"(n|num)?(inter|interactions?|bounces?|reflections?|diffractions?)(pos|loc|types?)?",
    r"objects|primitives|vertices|materials|(propagation|path)?(dist|distances?|length)m?",
    r"doppler\w*|(rx|tx|ue|user)vel(ocity)?",
    r"(rx|tx|ue|user|receiver|transmitter)((pos|positions?|locs?|locations?)[xyz123]?|[xyz])m?",
    r"bs(pos|loc|location)|sources|targets",
    r"h|cfr|channels?(\d+x\d+)?",  # worked out from the paths
    r"pathspecification|pathlosssource|coordinatesystem|systemscale",
)
"""These describe paths, or follow from them, and change no path's gain, delay or direction."""
_SETTINGS = (
    r"(snr|noise(power|var|variance|figure)?)(db|dbm)?|sigma2|seed|version|date",
    r"(bandwidth|bw|(carrier|center|centre)?(frequency|freq)|fc)([kmg]?hz)?|wavelength|lambda",
    r"(n|num)(clusters|subcarriers)",
    *(f"(?!port$)(?:{count.pattern})" for count in COUNTS.values()),  # a bare `port` is no count
)
"""Harmless with one value. With several they may tell channels apart."""
_ARRAY_SETTINGS = r"[dfijtw]|n[tr]|(n|num)(tx|rx|bs)|(min|bs)?spacing|size|run|drop|scenario"
"""The same, but only beside paths. Beside ports or pilots they may place the antennas."""
_HOW_TO_READ = r"unit|convention|angle|link|direction|order|axes|polari"
"""Text is harmless, unless its name says that it tells how to read the numbers."""


class Ledger:
    def __init__(self) -> None:
        self._used: dict[int, Any] = {}

    def use(self, *values: Any) -> None:
        """Enter the source's own objects, and arrays worked out from them, which it may restate."""
        self._used |= {id(value): value for value in values if value is not None}

    def others(self, held: Mapping[str, Any], of_paths: bool) -> tuple[list[str], list[str]]:
        """The names of what was not used: first the harmless, and then the rest."""
        judged = list(self._judged(held, "", of_paths))
        return [name for name, ok in judged if ok], [name for name, ok in judged if not ok]

    def _judged(
        self, held: Mapping[str, Any], place: str, of_paths: bool
    ) -> Iterator[tuple[str, bool]]:
        for name, value in held.items():
            if value is None or id(value) in self._used:
                continue
            word = squashed(str(name))
            if re.fullmatch("|".join((_NOTES, *_ABOUT_PATHS * of_paths)), word):
                yield f"{place}{name}", True
            elif isinstance(value, Mapping):
                yield from self._judged(value, f"{place}{name}.", of_paths)
            else:
                yield f"{place}{name}", self._is_harmless(word, _plain(value), of_paths)

    def _is_harmless(self, word: str, array: Any, of_paths: bool) -> bool:
        if array.dtype.kind not in "fcSU" or not array.size:
            return not array.size
        if (array == array.flat[0]).all():
            if array.dtype.kind in "SU":
                return not re.search(_HOW_TO_READ, word)
            return bool(re.fullmatch("|".join((*_SETTINGS, *[_ARRAY_SETTINGS] * of_paths)), word))
        return array.dtype.kind in "fc" and any(
            _restates(array.squeeze(), used.squeeze())
            for used in self._used.values()
            if isinstance(used, np.ndarray) and used.dtype.kind in "iufc"
        )


def _plain(value: Any) -> Any:
    """Numbers if it holds only those, be it in a cell or as text."""
    try:
        if is_cell(value):
            texts = [own for own in value.flat if getattr(own, "dtype", value.dtype).kind == "U"]
            return (
                np.concatenate(texts, None) if len(texts) == value.size > 0 else numeric("", value)
            )
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):  # ragged, or another framework's
        return np.array(None)
    try:
        if array.dtype.kind == "U":  # a table's cells
            return np.char.replace(array, ",", ".").astype(float)
        return array.astype(float) if array.dtype.kind in "biu" else array
    except ValueError:
        return array


def _restates(other: Any, used: Any) -> bool:
    """Whether it is the same quantity in another form or unit, wherever `used` is no padding."""
    live = np.isfinite(used) & (used != 0)
    if other.shape != used.shape or live.sum() < 2:
        return False
    other, used = other[live], used[live]
    forms = [used, used * 1e9, used / 1e9, used * (180 / np.pi), used * (np.pi / 180)]
    if np.iscomplexobj(used):
        size, turn = np.abs(used), np.angle(used)
        forms += [used.real, used.imag, size, size**2, 20 * np.log10(size), -20 * np.log10(size)]
        forms += [own * unit for own in (turn, turn % (2 * np.pi)) for unit in (1, 180 / np.pi)]
    return any(np.abs(other - own).max() <= 1e-5 * np.abs(own).max() for own in forms)
