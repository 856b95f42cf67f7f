"""Building channels by port from a list of entries: a table's rows, or a folder's files."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.io.interpret.places import in_wavelengths
from fastorch.io.interpret.port_names import ENDS, KEYS, named, position_names
from fastorch.io.interpret.units import Values
from fastorch.io.reading.source import Labelled, Source
from fastorch.io.store.port_tables import ports_from_arrays

Key = tuple[list[str], list[int]]
"""The distinct labels in order, and each entry's index into them."""


def assemble(
    source: Source,
    gain: NDArray[Any],
    keys: dict[str, Key],
    values: Values,
    frequency: float | None,
    where: Callable[[int], str],
    remedy: str,
) -> Labelled:
    """Build `PortChannels` from one gain for each entry. Missing or doubled entries are refused.

    `values` holds each entry's positions, and `frequency` is the one that the source states, in Hz.
    For messages, `where` names an entry, and `remedy` says how this source tells entries apart.
    """
    labels = {name: key[0] for name, key in keys.items()}
    keys = dict(keys)
    places: Values = {name: values[name] for name in named(values, "wavelength")}
    for prefix, port in ENDS.items():
        if port in keys:
            _report_numbering(source, port, labels[port])
        if names := position_names(values, prefix):
            points = np.stack([values[name] for name in names], -1)
            if port not in keys:
                keys[port] = _by_position(names, points)
                source.assume(f"{port}s are numbered from 0 in order of position")
            places |= dict(
                zip(names, _port_positions(port, keys[port], points, where).T, strict=True)
            )
    axes = [keys.get(name, (["0"], [0] * len(gain))) for name in KEYS]

    def entry(index: tuple[int, ...]) -> str:
        parts = zip(KEYS, axes, index, strict=True)
        return ", ".join(
            f"{name} {axis_labels[i]}" for name, (axis_labels, _), i in parts if name in keys
        )

    seen: dict[tuple[int, ...], int] = {}
    for row, index in enumerate(zip(*(indices for _, indices in axes), strict=True)):
        if (first := seen.setdefault(index, row)) != row:
            raise ValueError(
                f"{where(row)}: the entry for {entry(index)} is doubled, as {where(first)} has it "
                f"too; {remedy}"
            )
    shape = [len(axis_labels) for axis_labels, _ in axes]
    for index in itertools.product(*map(range, shape)):
        if index not in seen:
            counts = " × ".join(f"{len(keys[name][0])} {name}s" for name in KEYS if name in keys)
            raise ValueError(
                f"the entry for {entry(index)} is missing; it has {len(seen)} entries for {counts}"
            )
    full = np.zeros(shape, complex)
    full[tuple(indices for _, indices in axes)] = gain
    arrays = {"H": full if "sample" in keys else full[0]}
    return Labelled(
        ports_from_arrays(arrays | in_wavelengths(source, places, frequency)),
        labels.get("sample"),
        labels.get("user"),
        frequency=frequency or source.options.frequency,
        ports=labels.get("port"),
        bs_ports=labels.get("antenna"),
    )


def _report_numbering(source: Source, port: str, labels: list[str]) -> None:
    """Record that ports are counted from 0 whatever their labels, and warn of a gap in those."""
    numbers = [int(label) for label in labels if label.isdecimal() and len(label) < 16]
    gaps = [a + 1 for a, b in itertools.pairwise(numbers) if b > a + 1]
    if gaps and len(numbers) == len(labels):
        source.warn(f"{port} {gaps[0]} is missing, so those after it are counted on without it")
    source.assume(
        f"{port}s are numbered from 0 in order of label, from {labels[0]} to {labels[-1]}"
    )


def _by_position(names: list[str], points: NDArray[Any]) -> Key:
    distinct, index = np.unique(points, axis=0, return_inverse=True)
    labels = ["at " + " ".join(map("{} = {:.15g}".format, names, point)) for point in distinct]
    return labels, index.ravel().tolist()


def _port_positions(
    port: str, key: Key, points: NDArray[Any], where: Callable[[int], str]
) -> NDArray[Any]:
    """The position of each port, on which all its entries must agree."""
    labels, index = key
    first = np.unique(index, return_index=True)[1]
    for row in np.flatnonzero((points != points[first[index]]).any(-1))[:1]:
        other = first[index[row]]
        here, there = (", ".join(map("{:.15g}".format, points[entry])) for entry in (row, other))
        raise ValueError(
            f"{where(row)}: {port} {labels[index[row]]} has two positions, {here} here and {there} "
            f"in {where(other)}; all samples and users share one set of positions"
        )
    return points[first]
