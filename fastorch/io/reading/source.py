"""The input of every reader, `Source`, and its output, `Labelled`."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

from fastorch.channels.base import Channel
from fastorch.errors import warn
from fastorch.io.containers import read_sheets, read_variables, unpack
from fastorch.io.files import existing_file, naming, read_bytes
from fastorch.io.reading import stated
from fastorch.io.reading.ledger import Ledger
from fastorch.io.reading.options import Options, option
from fastorch.io.text import decode

Channels = TypeVar("Channels", bound=Channel)

_CAPITALISED = ("H", "Sigma", "B", "K", "U", "L", "M", "N")
"""The documented names that are not in lower case."""


@dataclass(frozen=True)
class Labelled(Generic[Channels]):
    """Channels, with what their source calls each sample and user, and how it was read."""

    paths: Channels
    samples: list[str] | None = None
    users: list[str] | None = None
    base_station: str = "the receiver, where the paths arrive"
    frequency: float | None = None
    """The carrier in Hz, if known."""
    format: str = ""
    conventions: list[str] = field(default_factory=list)
    """Everything that the reader assumed, in words."""
    ports: list[str] | None = None
    bs_ports: list[str] | None = None
    reading: str = ""
    """Two lines that say what was taken from the source, as the commands print them."""


class Source:
    """A file, a folder or an object to read. Each view of a file is decoded once, on first use."""

    def __init__(self, origin: Any, options: Options | None = None) -> None:
        self.origin, self.options = origin, options or Options()
        self.conventions: list[str] = []
        self.taken: list[str] = []
        """The arrays or columns that were read, as the reading lists them."""
        self.shown: list[str] = []
        """The conventions that the reading repeats."""
        self.downlink = False
        """Whether the base station transmits in the source."""
        self.stated = stated.checked(self.options.columns)
        """The `columns` option: our names in lower case, each with the file's."""
        self.ledger, self.drew_phases = Ledger(), False
        self.columns: tuple[Mapping[str, Any], str] = {}, ""
        """The columns of the table that was read, and a hint for the warning about unused ones."""
        self.headers: dict[Any, Any] = {}
        """A cache of the searches for a table's header, which several formats repeat."""
        on_disk = isinstance(origin, str | os.PathLike)
        if self.stated and isinstance(origin, Mapping):
            self.origin = stated.renamed(origin, self.stated)
        self.label = str(origin) if on_disk else "source"
        self.folder = Path(origin) if on_disk and Path(origin).is_dir() else None
        self.file = existing_file(origin) if on_disk and not self.folder else None
        self.name = self.file.name.removesuffix(".gz") if self.file else ""
        """The file's name, without `.gz`. It is empty for a folder or an object."""

    def assume(self, convention: str, shown: bool = False) -> None:
        """Record an assumption once, for `Labelled.conventions`, and if `shown` for the reading."""
        if convention not in self.conventions:
            self.conventions.append(convention)
            self.shown += [convention] * shown

    def warn(self, message: str) -> None:
        """Record an ambiguity and warn of it once. The message names the option that settles it."""
        # Programs may look for this prefix in `inspect --json`, so it stays as it was released.
        if (line := f"in doubt: {message}") not in self.conventions:
            self.assume(line)
            warn(f"{self.label}: {message}")

    def use(self, *values: Any) -> None:
        """Mark arrays or columns as used, so that `report_unused` can name the others."""
        self.ledger.use(*values)

    def skip(self, *values: Any) -> None:
        """Mark arrays or columns as left out on purpose, so that no message names them."""
        self.ledger.skip(*values)

    def report_unused(self, of_paths: bool, arrays: Mapping[str, Any] | None = None) -> None:
        """Warn of the arrays and table columns that are neither used nor harmless.

        `arrays` defaults to the source's. `of_paths` says whether the source holds paths.
        """
        if arrays is None:
            # A ray tracer's object may compute its attributes on demand, so it is not searched.
            arrays = self.origin if type(self.origin) is dict else self.variables
        (columns, hint), self.columns = self.columns, ({}, "")
        for noun, variables, suffix in (("arrays", arrays or {}, ""), ("columns", columns, hint)):
            for name, value in self.ledger.used(variables):
                shape = f" {list(value.shape)}" if getattr(value, "size", 0) not in (0, 1) else ""
                ours = name.rpartition(".")[2]
                theirs = self.stated.get(ours, name)
                theirs = f"column {theirs}" if theirs.isdecimal() else theirs
                ours = ours.title() if ours in ("h", "sigma") else ours
                self.taken.append(theirs + shape + f" as {ours}" * (theirs.lower() != name.lower()))
            harmless, others = self.ledger.unused(variables, of_paths)
            if harmless:
                self.assume(f"not needed: the {noun} {', '.join(harmless)}")
            read = {name.lower(): name for name, _ in self.ledger.used(variables)}
            for name in [name for name in others if name.lower() in read]:
                others.remove(name)
                self.warn(_letter_case(read[name.lower()], name))
            if others:
                self.warn(f"ignoring the {noun} {', '.join(others)}{suffix}")

    def name_rivals(self) -> str:
        """Describe, for an error message, any known names that differ only in letter case."""
        variables = vars(self).get("variables") or {}  # decoding may be what failed
        preferred = _preferred(variables)
        return "".join(
            f". {_letter_case(kept, name)}"
            for name in variables
            if name != (kept := preferred[name.lower()]) and stated.is_ours(name)
        )

    @cached_property
    def data(self) -> bytes:
        """The file's bytes, decompressed if it is a gzip file."""
        if not self.file:
            raise ValueError("this format is read from a file")
        with naming(self.label):
            data = unpack(read_bytes(self.file))
            if not data:
                raise ValueError("the file is empty, with no header or content")
        return data

    @cached_property
    def variables(self) -> dict[str, Any] | None:
        """The file's named arrays, or None if it is not a file of arrays."""
        with naming(self.label):
            found = read_variables(self.data, self.name) if self.file else None
            return stated.renamed(found, self.stated) if found and self.stated else found

    @property
    def chosen_array(self) -> Any:
        """The array that the `variable` option names, or None if that names a struct or nothing."""
        value = (self.variables or {}).get(self.options.variable or "")
        return None if isinstance(value, dict) else value

    def scope_around(self, array: Any, name: str) -> dict[str, Any]:
        """Return the top level's variables, with one `array` in place of those called `name`."""
        variables = self.variables or {}
        replaced = [n for n in variables if stated.is_replaced(n, {name: ""})]
        self.skip(*(variables[n] for n in replaced if variables[n] is not array))
        kept = {n: v for n, v in variables.items() if n not in replaced and v is not array}
        return _by_lower_case(kept) | {name: array}

    @cached_property
    def sheets(self) -> dict[str, str] | None:
        """The tables of an Excel or Parquet file as CSV text, or None for any other source."""
        return read_sheets(self.data, self.name) if self.file and self.variables is None else None

    @cached_property
    def text(self) -> str:
        """The decoded text, which is empty unless this is a text file."""
        if not self.file or self.variables is not None or self.sheets is not None:
            return ""
        if bytes(8) in self.data[:4096] or self.data.startswith((b"\x89PNG", b"%PDF")):
            raise ValueError("it is not text, nor any kind of file that holds channels")
        return decode(self.label, self.data, code_page_ok=True)

    def scope_with(self, *names: str) -> dict[str, Any]:
        """Return the variables of the scope that has all `names`, keyed by lower-case name.

        A scope is the file's top level or one struct. The result is empty if no scope has them all.
        """
        return self.scope_where(lambda fields: {*fields} >= {*names})

    def scope_where(self, fits: Callable[[list[str]], bool]) -> dict[str, Any]:
        """Like `scope_with`, for the scope whose list of lower-case names `fits` accepts."""
        if self.chosen_array is not None:
            return {}
        scopes = dict(_scopes(self.variables or {}, "", {}))
        found = [scope for scope, (fields, _) in scopes.items() if fits(list(fields))]
        if found and self.options.variable is not None:
            chosen = self.options.variable
            if chosen not in found:
                raise ValueError(
                    f"unknown variable {chosen!r}, or one without channels; choose from "
                    + ", ".join([scope for scope in found if scope] or self.variables or ())
                )
            for scope in set(found) - {chosen}:  # the user chose to skip these, so do not warn
                self.skip(*(v for v in scopes[scope][0].values() if not isinstance(v, dict)))
            found = [chosen]
        if len(found) > 1 and "" not in found:
            raise ValueError(
                f"{' and '.join(found)} each hold channels; choose with "
                + option("variable", found[0])
            )
        return scopes[found[0]][1] if found else {}


def member(value: Any, *names: str) -> Any:
    """Return `value.a.b` or `value["a"]["b"]` for the names `a` and `b`, or None if absent."""
    for name in names:
        try:
            value = value[name] if isinstance(value, Mapping) else getattr(value, name)
        except (KeyError, AttributeError):
            return None
    return value


def _preferred(variables: Mapping[str, Any]) -> dict[str, str]:
    """Map each name in lower case to the spelling to read, of any that differ only in case.

    An array outranks a scalar, and then the documented spelling outranks others.
    """

    def rank(name: str) -> tuple[bool, bool, bool]:
        return getattr(variables[name], "size", 0) != 1, name in _CAPITALISED, name.islower()

    preferred: dict[str, str] = {}
    for name in variables:
        preferred[name.lower()] = max(preferred.get(name.lower(), name), name, key=rank)
    return preferred


def _by_lower_case(variables: Mapping[str, Any]) -> dict[str, Any]:
    return {lower: variables[name] for lower, name in _preferred(variables).items()}


def _letter_case(kept: str, other: str) -> str:
    ours = kept.rpartition(".")[2]
    return (
        f"{kept} and {other} differ only in letter case, and {kept} is read; give "
        f"{option('columns', {ours: kept})}, or {ours}={other}"
    )


def _scopes(
    variables: dict[str, Any], scope: str, outer: dict[str, Any]
) -> Iterator[tuple[str, tuple[dict[str, Any], dict[str, Any]]]]:
    """Yield each scope's dotted name, its fields, and its fields with the outer scopes' scalars."""
    fields = _by_lower_case(variables)
    yield scope, (fields, outer | fields)
    scalars = {n: v for n, v in fields.items() if getattr(v, "size", None) == 1}
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _scopes(value, f"{scope}.{name}".lstrip("."), outer | scalars)
