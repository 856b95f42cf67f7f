"""Tracking which arrays and columns of a source were used.

Every array or column must be used, be known to be harmless, or be named in a warning. A reader
records what it uses, and `Ledger` classifies the rest.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fastorch.io.containers.cells import is_cell, numeric
from fastorch.io.interpret.axes import COUNTS, SUBCARRIERS
from fastorch.io.interpret.vocabulary import squashed

_REMARKS = r"header|notes?|comments?|descriptions?"
_LABELS = r"\w*(names?|labels?)"
_OF_LINKS = (
    r"(rx|tx|ue|user|receiver|transmitter)((pos|positions?|locs?|locations?)[xyz123]?|[xyz])m?",
    r"bs(pos|loc|location)|sources|targets",
    r"channels?(\d+x\d+)?",  # an array is worked out from the paths, but a column numbers them
)
"""With remarks and labels, these are harmless unless they tell apart what is read as one link."""
_PATH_METADATA = (
    r"(path|ray|cluster|tap|mpc)(id|index|idx|no|number|tag|name|label)?",
    r"(is|has)?n?los(status)?|lineofsight|(path|ray)?types?",
    r"(n|num)?(inter|interactions?|bounces?|reflections?|diffractions?)(pos|loc|types?)?",
    r"objects|primitives|vertices|materials|(propagation|path)?(dist|distances?|length)m?",
    r"doppler\w*|(rx|tx|ue|user)vel(ocity)?",
    r"h|cfr",  # worked out from the paths
    r"pathspecification|pathlosssource|coordinatesystem|systemscale",
)
"""Names of what describes paths or follows from them, and changes no gain, delay or direction."""
_SETTINGS = (
    r"(snr|noise(power|var|variance|figure)?)(db|dbm)?|sigma2|seed|version|date",
    r"(bandwidth|bw|(carrier|center|centre)?(frequency|freq)|fc)([kmg]?hz)?",
    r"(n|num)clusters",
    SUBCARRIERS.pattern,  # the readers of arrays compare it with their axes
    *(f"(?!port$)(?:{count.pattern})" for count in COUNTS.values()),  # a bare `port` is no count
)
"""Names that are harmless if they have one value. Several values may tell channels apart."""
_ARRAY_SETTINGS = (
    r"[dfijtw]|n[tr]|(n|num)(tx|rx|bs)|(min|bs)?spacing|size|run|drop|scenario|wavelength|lambda"
)
"""Like `_SETTINGS`, but only beside paths. Beside ports or pilots they may position antennas."""
_HOW_TO_READ = r"unit|convention|angle|link|direction|order|axes|polari|wavelength|lambda"
"""Words that mark a text as telling how to read the numbers. Other constant text is harmless."""


class Ledger:
    """The arrays and columns that a reader has used, known by their identity."""

    def __init__(self) -> None:
        self._used: dict[int, Any] = {}
        self._skipped: dict[int, Any] = {}
        self.keys: Sequence[list[str]] | None = None
        """The columns of a table that tell its links or entries apart, if it is a table."""

    def use(self, *values: Any) -> None:
        """Record the source's objects as used, and derived arrays that the source may also hold."""
        self._used |= {id(value): value for value in values if value is not None}

    def skip(self, *values: Any) -> None:
        """Record objects that are left out on purpose."""
        self._skipped |= {id(value): value for value in values}

    def used(self, variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
        """Yield the dotted name and the value of each of the `variables` that was used."""
        for name, value in variables.items():
            if id(value) in self._used:
                yield f"{prefix}{name}", value
            elif isinstance(value, Mapping):
                yield from self.used(value, f"{prefix}{name}.")

    def unused(self, variables: Mapping[str, Any], of_paths: bool) -> tuple[list[str], list[str]]:
        """Return the names of the unused `variables`: first the harmless, and then the rest.

        `of_paths` says whether the source holds paths, beside which more names are harmless.
        """
        classified = list(self._classify(variables, "", of_paths))
        return [name for name, harmless in classified if harmless], [
            name for name, harmless in classified if not harmless
        ]

    def _classify(
        self, variables: Mapping[str, Any], prefix: str, of_paths: bool
    ) -> Iterator[tuple[str, bool]]:
        for name, value in variables.items():
            if value is None or id(value) in self._used or id(value) in self._skipped:
                continue
            word = squashed(str(name))
            if of_paths and re.fullmatch("|".join(_PATH_METADATA), word):
                yield f"{prefix}{name}", True
            elif re.fullmatch("|".join((_REMARKS, _LABELS, *_OF_LINKS * of_paths)), word):
                by_axes = not of_paths and self.keys is None
                yield f"{prefix}{name}", by_axes or not self._splits_links(word, value)
            elif isinstance(value, Mapping):
                yield from self._classify(value, f"{prefix}{name}.", of_paths)
            else:
                yield f"{prefix}{name}", self._is_harmless(word, _as_array(value), of_paths)

    def _splits_links(self, word: str, value: Any) -> bool:
        """Whether a label differs between rows or paths that are read as one link's."""
        if self.keys is not None:
            if re.fullmatch(_REMARKS, word) and "" in value:  # only some rows have a remark
                return False
            links = list(zip(*self.keys, strict=True)) or [()] * len(value)
            return len(set(zip(links, value, strict=True))) > len(set(links))
        if not re.fullmatch(_LABELS, word) or isinstance(value, Mapping):
            return False
        labels = _as_array(value).ravel()
        shapes = [a.squeeze().shape for a in self._used.values() if isinstance(a, np.ndarray)]
        # Arrays keep their links apart by their axes, unless all paths are in one list.
        in_one_list = labels.shape in shapes and max(map(len, shapes)) == 1
        return in_one_list and len(set(labels.tolist())) > 1

    def _is_harmless(self, word: str, array: Any, of_paths: bool) -> bool:
        if array.dtype.kind not in "fcSU" or not array.size:
            return not array.size
        if (array == array.flat[0]).all():
            if array.dtype.kind in "SU":
                return not re.search(_HOW_TO_READ, word)
            return bool(re.fullmatch("|".join((*_SETTINGS, *[_ARRAY_SETTINGS] * of_paths)), word))
        return array.dtype.kind in "fc" and any(
            _is_same_quantity(array.squeeze(), used.squeeze())
            for used in self._used.values()
            if isinstance(used, np.ndarray) and used.dtype.kind in "iufc"
        )


def _as_array(value: Any) -> Any:
    """Convert to an array, which is numeric if `value` holds only numbers, even as text."""
    try:
        if is_cell(value):
            texts = [
                entry for entry in value.flat if getattr(entry, "dtype", value.dtype).kind == "U"
            ]
            return (
                np.concatenate(texts, None) if len(texts) == value.size > 0 else numeric("", value)
            )
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):  # it is ragged, or another framework's tensor
        return np.array(None)
    try:
        if array.dtype.kind == "U":  # a table's cells
            return np.char.replace(array, ",", ".").astype(float)
        return array.astype(float) if array.dtype.kind in "biu" else array
    except ValueError:
        return array


def _is_same_quantity(other: Any, used: Any) -> bool:
    """Whether `other` is `used` in another form or unit, at all entries that are not padding."""
    live = np.isfinite(used) & (used != 0)
    if other.shape != used.shape or live.sum() < 2:
        return False
    other, used = other[live], used[live]
    forms = [used, used * 1e9, used / 1e9, used * (180 / np.pi), used * (np.pi / 180)]
    if np.iscomplexobj(used):
        magnitude, phase = np.abs(used), np.angle(used)
        forms += [
            used.real,
            used.imag,
            magnitude,
            magnitude**2,
            20 * np.log10(magnitude),
            -20 * np.log10(magnitude),
        ]
        forms += [
            angle * unit for angle in (phase, phase % (2 * np.pi)) for unit in (1, 180 / np.pi)
        ]
    return any(np.abs(other - form).max() <= 1e-5 * np.abs(form).max() for form in forms)
