"""An array `H` of channels by port from NumPy, MATLAB or Octave, and fastorch's files of it."""

from typing import Any

import numpy as np

from fastorch.io.containers.cells import is_cell, numeric, scalar
from fastorch.io.interpret import units
from fastorch.io.interpret.axes import AXES, COUNTS, arranged, legend
from fastorch.io.interpret.places import (
    ENDS,
    HERTZ,
    in_hertz,
    in_wavelengths,
    pick_frequency,
    position_names,
)
from fastorch.io.interpret.port_names import SPELLINGS, gain_names
from fastorch.io.reading.options import option
from fastorch.io.reading.own_files import is_fastorch_file, read_fastorch_file
from fastorch.io.reading.source import Labelled, Source
from fastorch.io.store.port_tables import ports_from_arrays

NAME, TITLE = "channels", "an array H of channels by port"
OPTIONS = ("variable", "axis_order", "phase_unit", "gain_unit", "length_unit", "frequency")

_GAIN_NAMES = ("h", "h_re", "h_real", "h_db", "h_abs", "h_mag", "s21")
_LETTERS = "bumnf"
Counts = dict[str, tuple[str, int]]
"""For each axis, the name and the length of the vector that lists its positions or frequencies."""


def _variables(source: Source) -> dict[str, Any]:
    top, chosen = dict(source.variables or {}), source.options.variable
    if chosen in top and not isinstance(top[chosen], dict):
        gain = top.pop(chosen)
        return {name.lower(): value for name, value in top.items()} | {"h": gain}
    return next(filter(None, map(source.scope_with, _GAIN_NAMES)), {})


def recognises(source: Source) -> bool:
    return bool(_variables(source))


def read(source: Source) -> Labelled:
    found = _variables(source)
    if is_fastorch_file(found):
        return read_fastorch_file(source, found)
    spellings: dict[str, str] = {}
    for name in found:
        if name in SPELLINGS and (earlier := spellings.setdefault(SPELLINGS[name], name)) != name:
            raise ValueError(f"keep only one of {earlier} or {name}")
    gains = gain_names(spellings)
    positions = [name for prefix in ENDS for name in position_names(spellings, prefix)]
    sweep = [name for name in HERTZ if name in spellings][:1]
    used = {name: spellings[name] for name in (*gains, *positions, *sweep)}
    values = {name: _numbers(name, spelling, found[spelling]) for name, spelling in used.items()}
    shape = values[gains[0]].shape
    if (other := values[gains[-1]].shape) != shape:
        raise ValueError(f"{used[gains[-1]]} must have shape {list(shape)}, not {list(other)}")
    gain = units.port_gains(source, {name: values.pop(name) for name in gains})

    vectors, counts = _vectors(values)
    hertz = in_hertz(sweep[0], vectors[sweep[0]]) if sweep else np.zeros(0)
    order = (source.options.axis_order or _axis_order(source, shape, counts)).lower()
    gain = arranged(gain, order, len(shape), _LETTERS)
    sizes = dict(zip(_LETTERS[::-1], (*gain.shape[::-1], 1), strict=False))
    _check_counts(shape, order, sizes, counts)
    source.assume(f"the axes are {', '.join(AXES[axis] for axis in order)}")
    source.use(*(found[name] for name in used.values()))
    _warn_of_counts(source, found, sizes)

    frequency = pick_frequency(hertz, source.options.frequency)
    point = np.flatnonzero(hertz == frequency) if sweep else [0]
    if len(point) > 1:
        raise ValueError(f"{used[sweep[0]]} lists {frequency:.12g} Hz twice")
    arrays = {"H": np.ascontiguousarray(gain[..., point[0]])}
    return Labelled(
        ports_from_arrays(arrays | in_wavelengths(source, vectors, frequency)),
        frequency=frequency or source.options.frequency,
    )


def _numbers(name: str, spelling: str, value: Any) -> Any:
    spelling = "H" if spelling == "h" else spelling
    if is_cell(value):
        raise ValueError(f"{spelling} is a cell; join its entries into one array")
    array = numeric(spelling, value)
    if not array.size:
        raise ValueError(f"{spelling} is empty")
    if np.iscomplexobj(array) and name != "gain":
        raise ValueError(f"{spelling} must be real, but it is complex")
    bad = ~np.isfinite(array) & ~((name == "gain_db") & (array == -np.inf))
    if bad.any():
        what = "NaN" if np.isnan(array[bad][0]) else "infinity"
        raise ValueError(f"{spelling} holds {what} at index {np.argwhere(bad)[0].tolist()}")
    return array


def _vectors(values: units.Values) -> tuple[units.Values, Counts]:
    """Flatten the positions and frequencies, and return them with the axis lengths they imply."""
    vectors = {}
    counts: Counts = {}
    for name, array in values.items():
        if array.size not in (1, *array.shape):
            raise ValueError(
                f"{name} must be a vector, not of shape {list(array.shape)}; a plane has an x and "
                "a y for each port"
            )
        vectors[name] = array.ravel().astype(float)
        axis = "f" if name in HERTZ else "m" if name.startswith("bs_") else "n"
        first, count = counts.setdefault(axis, (name, array.size))
        if count != array.size:
            raise ValueError(
                f"{first} has {count} entries and {name} {array.size}; each port needs one of both"
            )
    return vectors, counts


def _axis_order(source: Source, shape: tuple[int, ...], counts: Counts) -> str:
    """Return the documented order of axes, or another that the vectors' lengths require."""
    known = {axis: count for axis, (_, count) in counts.items()}
    sweep = known.pop("f", 1)
    if sweep > 1 and shape.count(sweep) == 1 and sweep not in known.values():
        at = shape.index(sweep)
        orders = _orders(source, shape[:at] + shape[at + 1 :], known)
        orders = [f"{order[:at]}f{order[at:]}" for order in orders]
    else:
        orders = _orders(source, shape, known) if sweep == 1 else []
    for order in orders:
        sizes = dict(zip(order, shape, strict=True))
        if all(sizes.get(axis, 1) == count for axis, count in known.items()):
            return order
    if orders:
        return orders[0]  # `_check_counts` will refuse it, and name the count that does not fit
    lengths = "".join(f"; {name} has {count} entries" for name, count in counts.values())
    raise ValueError(
        f"the order of axes is unclear: H has shape {list(shape)}{lengths}. Give "
        f"{option('axis_order')} a letter for each axis: {legend(_LETTERS)}"
    )


def _orders(source: Source, shape: tuple[int, ...], known: dict[str, int]) -> list[str]:
    """List the possible orders of axes for this shape, with the likeliest first."""
    if len(shape) > 2:
        # MATLAB drops a last axis of length 1, which here is a single port.
        trimmed = ["bum"] * (not source.name.lower().endswith((".npz", ".npy")))
        return {3: ["umn", *trimmed], 4: ["bumn"]}.get(len(shape), [])
    if len(shape) < 2:
        return [axis[: len(shape)] for axis in "nm"]
    # A matrix's other axis could be samples, users or antennas, unless it is 1 or is listed.
    orders = ["mn", "nm"] * ("m" in known and known["m"] in shape)
    if known.get("n") == 1 and known.get("m") == shape[1]:
        orders.append("um")
    return orders or (["mn"] * (shape[0] == 1) + ["nm"] * (shape[1] == 1))


def _check_counts(
    shape: tuple[int, ...], order: str, sizes: dict[str, int], counts: Counts
) -> None:
    if sizes["f"] > 1 and "f" not in counts:
        raise ValueError("H has an axis of frequencies, so it needs an array frequency_hz of them")
    for axis, (name, count) in counts.items():
        if sizes[axis] != count:
            raise ValueError(
                f"{name} has {count} entries, but H has {sizes[axis]} {AXES[axis]}, with its shape "
                f"{list(shape)} read as {order}"
                + f"; for another order give {option('axis_order')}, with {legend(_LETTERS)}"
                * (count in shape)
            )


def _warn_of_counts(source: Source, found: dict[str, Any], sizes: dict[str, int]) -> None:
    """Warn if a scalar such as `K` or `num_ports` disagrees with the length of its axis."""
    for name, value in found.items():
        axis = next((letter for letter in "bumn" if COUNTS[letter].fullmatch(name)), None)
        if axis and (count := scalar(value)) not in (None, sizes[axis]):
            source.warn(
                f"{name} is {count:g}, but H is read with {sizes[axis]} {AXES[axis]}; if its "
                f"axes lie otherwise, give {option('axis_order')}"
            )
