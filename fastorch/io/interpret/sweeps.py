"""A file's frequencies, and the choice of one of them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastorch.io.interpret.port_names import named
from fastorch.io.interpret.units import Values
from fastorch.io.interpret.vocabulary import in_hertz
from fastorch.io.reading.options import LEAST_HZ, check_frequency, option
from fastorch.io.reading.source import Source

QUANTITIES = ("frequency", "frequency_offset", "carrier_frequency")


def frequencies(source: Source, values: Values, spellings: dict[str, str]) -> NDArray[Any]:
    """Return the frequencies in Hz that `values` state, which are none if they state none."""
    listed, offsets, carriers = (
        {name: values[name] * in_hertz(name) for name in named(values, quantity)}
        for quantity in QUANTITIES
    )
    carrier = next((hertz for hertz in carriers.values() if hertz.min() >= LEAST_HZ), None)
    for name, hertz in listed.items():
        if carrier is not None and hertz.min() < 0:  # only an offset can be negative
            offsets = {name: hertz}
        elif hertz.max() < (LEAST_HZ if carrier is None else carrier.max() / 2) and (
            hertz.max() < LEAST_HZ or name not in source.stated
        ):
            spelling = source.stated.get(name, spellings[name])
            raise ValueError(
                f"{spelling} reaches only {hertz.max():g} Hz; state its unit, as in "
                f"{option('columns', {'frequency_ghz': spelling})}. An offset from fc is named "
                'frequency_offset, and {"frequency": ""} says that it has no frequency'
            )
        else:
            for other in offsets:
                source.warn(
                    f"ignoring {spellings[other]}, since {spellings[name]} is the frequency"
                )
            if carrier is not None and np.ptp(hertz) == 0 and not np.allclose(carrier, hertz[0]):
                source.warn(
                    f"{spellings[name]} is read as the frequency, but the carrier's differs; "
                    f"choose with {option('columns', {name: spellings[name]})}"
                )
            return hertz
    for name, hertz in offsets.items():
        if carrier is None or (np.ptp(carrier) and carrier.shape != hertz.shape):
            raise ValueError(f"{spellings[name]} is an offset, so it needs one carrier fc in Hz")
        source.assume(f"{spellings[name]} is an offset from the carrier", shown=True)
        return hertz + (carrier if np.ptp(carrier) else carrier[0])
    for name, hertz in carriers.items():
        if carrier is None:
            source.assume(f"{spellings[name]} is {hertz.min():g}, so not in Hz, and is left out")
    return np.zeros(0) if carrier is None else carrier


def pick_index(source: Source, count: int) -> int:
    """Return the `subcarrier` option, which must be given if there are several."""
    index = source.options.subcarrier
    if index is None and count > 1:
        raise ValueError(
            f"it has {count} subcarriers, and does not list their frequencies; choose one with "
            f"{option('subcarrier', 0)}, or name the list with "
            + option("columns", {"frequency": "NAME"})
        )
    if (index or 0) >= count:
        raise ValueError(
            f"{option('subcarrier')} is {index} and counts from 0, but it has only {count}"
        )
    if index is not None:
        source.assume(f"subcarrier {index} of {count} is read", shown=True)
    return index or 0


def pick_point(source: Source, hertz: NDArray[Any]) -> float | None:
    """Like `pick_frequency`, by the options. `subcarrier` counts frequencies as they first come."""
    if source.options.subcarrier is not None:
        distinct = hertz[np.sort(np.unique(hertz, return_index=True)[1])]
        index = pick_index(source, max(len(distinct), 1))
        hertz = distinct[index : index + 1]
    return pick_frequency(hertz, source.options.frequency)


def pick_frequency(hertz: ArrayLike, asked: Any) -> float | None:
    """Return the file's frequency that is `asked` for, or its only one; None if it states none."""
    asked, sweep = None if asked is None else check_frequency(asked), np.unique(hertz)
    if not sweep.size:
        return None
    if sweep.size == 1:
        available = f"it is for {sweep[0]:.12g} Hz"
    else:
        available = f"it has {sweep.size} frequencies, from {sweep[0]:.12g} to {sweep[-1]:.12g} Hz"
    if asked is None and sweep.size > 1:
        raise ValueError(
            f"{available}; choose one with {option('frequency')}, or by its index with "
            + option("subcarrier")
        )
    nearest = float(sweep[np.abs(sweep - (asked or 0)).argmin()])
    tolerance = min(1e-6 * nearest, 0.01 * np.diff(sweep).min(initial=np.inf))
    if asked is not None and abs(nearest - asked) > tolerance:
        hint = f"; the nearest is {nearest:.12g}" * (sweep.size > 1)
        raise ValueError(f"{option('frequency')} is {asked:.12g}, but {available}{hint}")
    return nearest
