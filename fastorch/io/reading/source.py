"""One reading of a file: what goes in, and what comes out."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

from fastorch.channels.base import Channel
from fastorch.errors import check_choice, warn
from fastorch.io.containers import read_sheets, read_variables, unpack
from fastorch.io.files import existing_file, naming, read_bytes
from fastorch.io.reading.ledger import Ledger
from fastorch.io.reading.options import Options, option
from fastorch.io.text import decode

Channels = TypeVar("Channels", bound=Channel)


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
    """All that was assumed, in words."""
    ports: list[str] | None = None
    bs_ports: list[str] | None = None


class Source:
    """A file, a folder or an object to read. Each view of a file is decoded once, on first use."""

    def __init__(self, origin: Any, options: Options | None = None) -> None:
        self.origin, self.options = origin, options or Options()
        self.conventions: list[str] = []
        self.ledger, self.drew_phases = Ledger(), False
        self.columns: tuple[Mapping[str, Any], str] = {}, ""
        """Those of the table that was read, and what to add to a warning of unused ones."""
        self.headers: dict[Any, Any] = {}
        """Each search for a table's header, since several formats ask."""
        on_disk = isinstance(origin, str | os.PathLike)
        self.label = str(origin) if on_disk else "source"
        self.folder = Path(origin) if on_disk and Path(origin).is_dir() else None
        self.file = existing_file(origin) if on_disk and not self.folder else None
        self.name = self.file.name.removesuffix(".gz") if self.file else ""
        """The file's name, once unpacked."""

    def assume(self, convention: str) -> None:
        if convention not in self.conventions:
            self.conventions.append(convention)

    def doubt(self, message: str) -> None:
        """For what the file does not settle. The message names the option that does."""
        if (line := f"in doubt: {message}") not in self.conventions:  # once, over all its parts
            self.assume(line)
            warn(f"{self.label}: {message}")

    def use(self, *values: Any) -> None:
        """Say which of its arrays or columns are read, so that `account` can name the others."""
        self.ledger.use(*values)

    def account(self, of_paths: bool, arrays: Mapping[str, Any] | None = None) -> None:
        """Warn of all its arrays and columns, or of these, that are neither used nor harmless."""
        if arrays is None:
            # A tracer's own object may work out what it holds on demand, so it is not gone through.
            arrays = self.origin if type(self.origin) is dict else self.variables
        (columns, hint), self.columns = self.columns, ({}, "")
        for noun, held, more in (("arrays", arrays or {}, ""), ("columns", columns, hint)):
            harmless, others = self.ledger.others(held, of_paths)
            if harmless:
                self.assume(f"not needed: the {noun} {', '.join(harmless)}")
            if others:
                self.doubt(f"ignoring the {noun} {', '.join(others)}{more}")

    @cached_property
    def data(self) -> bytes:
        if not self.file:
            raise ValueError("this format is read from a file")
        with naming(self.label):
            data = unpack(read_bytes(self.file))
            if not data:
                raise ValueError("the file is empty, with no header or content")
        return data

    @cached_property
    def variables(self) -> dict[str, Any] | None:
        """None unless this is a file of named arrays."""
        with naming(self.label):
            return read_variables(self.data, self.name) if self.file else None

    @cached_property
    def sheets(self) -> dict[str, str] | None:
        return read_sheets(self.data, self.name) if self.file and self.variables is None else None

    @cached_property
    def text(self) -> str:
        """Empty unless this is a text file."""
        if not self.file or self.variables is not None or self.sheets is not None:
            return ""
        if bytes(8) in self.data[:4096] or self.data.startswith((b"\x89PNG", b"%PDF")):
            raise ValueError("it is not text, nor any kind of file that holds channels")
        return decode(self.label, self.data, code_page_ok=True)

    def holding(self, *names: str) -> dict[str, Any]:
        """The variables beside `names`, at the top or in a struct, by their lower-case names.

        Empty if no place holds them all.
        """
        return self.where(lambda own: {*own} >= {*names})

    def where(self, fits: Callable[[list[str]], bool]) -> dict[str, Any]:
        """As `holding`, for the place whose names `fits` accepts."""
        places = dict(_places(self.variables or {}, "", {}))
        found = [place for place, (own, _) in places.items() if fits(list(own))]
        if found and self.options.variable is not None:
            chosen = check_choice("variable", self.options.variable, found)
            for place in set(found) - {chosen}:  # passed over on purpose
                self.use(*(v for v in places[place][0].values() if not isinstance(v, dict)))
            found = [chosen]
        if len(found) > 1 and "" not in found:
            raise ValueError(
                f"{' and '.join(found)} each hold channels; choose with "
                + option("variable", found[0])
            )
        return places[found[0]][1] if found else {}


def member(value: Any, *names: str) -> Any:
    """`value.a.b` or `value["a"]["b"]`; None if there is none."""
    for name in names:
        try:
            value = value[name] if isinstance(value, Mapping) else getattr(value, name)
        except (KeyError, AttributeError):
            return None
    return value


def _places(
    variables: dict[str, Any], place: str, outer: dict[str, Any]
) -> Iterator[tuple[str, tuple[dict[str, Any], dict[str, Any]]]]:
    """Each struct's dotted name, its own fields, and those fields over the outer ones."""
    own = {name.lower(): value for name, value in variables.items()}
    yield place, (own, outer | own)
    settings = {n: v for n, v in own.items() if getattr(v, "size", None) == 1}
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _places(value, f"{place}.{name}".lstrip("."), outer | settings)
