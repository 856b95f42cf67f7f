"""An array `H` of channels by port from NumPy, MATLAB or Octave, and fastorch's files of it."""

from typing import Any

import numpy as np

from fastorch.io.containers.cells import is_cell, numeric
from fastorch.io.interpret import path_names, port_axes, port_names, sweeps, units
from fastorch.io.interpret.axes import arranged, counted, joined_parts, spelt_out
from fastorch.io.interpret.columns import bare_matrix
from fastorch.io.interpret.path_arrays import warn_of_subcarriers
from fastorch.io.interpret.places import in_wavelengths
from fastorch.io.interpret.vocabulary import Spellings, quantity, stem
from fastorch.io.reading.own_files import is_fastorch_file, read_fastorch_file
from fastorch.io.reading.source import Labelled, Source
from fastorch.io.store.port_tables import ports_from_arrays

NAME, TITLE = "channels", "an array H of channels by port"
OPTIONS = (
    *("variable", "columns", "axis_order", "frequency", "subcarrier", "traced_power_dbm"),
    *("phase_unit", "gain_unit", "length_unit"),
)


def _variables(source: Source) -> dict[str, Any]:
    if (chosen := source.chosen_array) is not None:
        return source.scope_around(chosen, "h")
    if source.variables is None:
        return {} if (matrix := bare_matrix(source)) is None else {"h": matrix}

    def fits(names: list[str], by_any_name: bool) -> bool:
        known = {name: stem(port_names.canonical_name(name) or "") for name in names}
        gains = [name for name in names if known[name] == "gain"]
        if not by_any_name:
            return any(map(port_names.names_the_channel, gains))
        # A gain alone may belong to paths whose angles have names that we do not know.
        of_ports = "x" in known.values() or source.stated or source.options.axis_order
        return bool(gains and of_ports) and not path_names.has_directions(names)

    return source.scope_where(lambda names: fits(names, False)) or source.scope_where(
        lambda names: fits(names, True)
    )


def recognises(source: Source) -> bool:
    return bool(_variables(source))


def read(source: Source) -> Labelled:
    found = _variables(source)
    if is_fastorch_file(found):
        return read_fastorch_file(source, found)
    spellings = _translated(source, found)
    gains = port_names.gain_names(spellings, f"it holds {', '.join(found)}")
    ends = [port_names.position_names(spellings, prefix) for prefix in port_names.ENDS]
    others = [n for n in spellings if quantity(n) in (*sweeps.QUANTITIES, "wavelength")]
    values = {
        name: _numbers(name, spellings[name], found[spellings[name]])
        for name in (*gains, *ends[0], *ends[1], *others)
    }
    source.use(*(found[spellings[name]] for name in values))
    shape = values[gains[0]].shape
    if (other := values[gains[-1]].shape) != shape:
        raise ValueError(f"{spellings[gains[-1]]} must have shape {list(shape)}, not {list(other)}")
    vectors = {name: port_axes.vector(spellings[name], values[name]) for name in others}
    hertz = sweeps.frequencies(source, vectors, spellings)

    stated = source.options.axis_order
    spelt = order = spelt_out(stated, shape, port_axes.LETTERS) if stated else ""
    parts = {name: values[name] for name in gains}
    if "c" in order:
        if gains != ["gain"]:
            raise ValueError(f"axis_order has c, but the gain is given as {' and '.join(gains)}")
        parts["gain"], order = joined_parts(parts["gain"], order)
    gain = units.port_gains(source, parts, spellings)
    ports, antennas = ({name: values[name] for name in end} for end in ends)
    if {"x", "y"} & {*order}:
        gain, order, ports = port_axes.as_ports(gain, order, ports)
    ports, antennas = (_coordinates(end, spellings) for end in (ports, antennas))
    counts = port_axes.counts_of(ports | antennas)
    if hertz.size > 1:
        counts["f"] = next(spellings[n] for n in others if vectors[n].size > 1), hertz.size
    if not stated:
        port_axes.refuse_grid(shape, ports)
        spelt = order = port_axes.usual_order(source, shape, counts)
    gain = arranged(gain, order, gain.ndim, "bumnf")
    sizes = dict(zip("fnmub", (*gain.shape[::-1], 1), strict=False))
    port_axes.check_counts(shape, spelt, sizes, counts)
    source.assume(f"the axes are {counted(spelt, (*shape, *[1] * len(spelt)))}", shown=True)
    port_axes.warn_of_counts(source, found, sizes)
    warn_of_subcarriers(source, found, [size for axis, size in sizes.items() if axis != "f"])

    point, frequency = _point(source, hertz, sizes["f"])
    arrays = {"H": np.ascontiguousarray(gain[..., point])}
    places = in_wavelengths(source, ports | antennas | vectors, frequency)
    return Labelled(
        ports_from_arrays(arrays | places), frequency=frequency or source.options.frequency
    )


def _translated(source: Source, found: dict[str, Any]) -> Spellings:
    """Translate the names, except those of arrays that cannot be what they suggest.

    A workspace may have a complex `F` or `y`, for example. A warning will name what is left out.
    """
    kinds = {name: quantity(port_names.canonical_name(name) or "") for name in found}
    gains = port_names.translated(name for name in found if stem(kinds[name]) == "gain")
    gain = np.asarray(found[next(iter(gains.values()))] if gains else ())

    def fits(name: str, kind: str) -> bool:
        if name in source.stated or stem(kind) == "gain":
            return True
        array = np.asarray(found[name])
        if kind == "phase":
            return array.shape == gain.shape or gain.dtype.kind != "c"
        if kind not in (*sweeps.QUANTITIES, "wavelength"):
            return len(name) > 1 or array.dtype.kind != "c"
        is_axis = array.size > 1 and array.size in gain.shape and array.size in array.shape
        single = array.size == 1 and kind != "frequency_offset"
        return array.dtype.kind in "iuf" and (single or (is_axis and kind != "wavelength"))

    return port_names.translated(name for name, kind in kinds.items() if kind and fits(name, kind))


def _numbers(name: str, spelling: str, value: Any) -> Any:
    spelling = "H" if spelling == "h" else spelling
    if is_cell(value):
        raise ValueError(f"{spelling} is a cell; join its entries into one array")
    array = numeric(spelling, value)
    if not array.size:
        raise ValueError(f"{spelling} is empty")
    if np.iscomplexobj(array) and name != "gain":
        raise ValueError(f"{spelling} must be real, but it is complex")
    silent = {"gain_db": -np.inf, "gain_dbm": -np.inf, "gain_loss": np.inf}.get(name, 0)
    if (bad := ~np.isfinite(array) & (array != silent)).any():
        what = "NaN" if np.isnan(array[bad][0]) else "infinity"
        raise ValueError(f"{spelling} holds {what} at index {np.argwhere(bad)[0].tolist()}")
    return array


def _coordinates(positions: units.Values, spellings: Spellings) -> units.Values:
    """Return one end's x and any y as vectors. `places` may hold both, as `[port, 2]`."""
    for name, array in positions.items():
        paired = array.ndim == 2 and min(array.shape) == 2
        if paired and len(positions) == 1 and "x" not in spellings[name]:
            x, y = (array.T if array.shape[1] == 2 else array).astype(float)
            return {name: x, name.replace("x", "y"): y}
    return {name: port_axes.vector(spellings[name], array) for name, array in positions.items()}


def _point(source: Source, hertz: Any, count: int) -> tuple[int, float | None]:
    """Return the index of the chosen one of `count` subcarriers, and its frequency if known."""
    if hertz.size < count:
        point = sweeps.pick_index(source, count)
        return point, sweeps.pick_frequency(hertz, source.options.frequency)
    frequency = sweeps.pick_point(source, hertz)
    points = np.flatnonzero(hertz == frequency) if hertz.size else [0]
    if len(points) > 1:
        raise ValueError(f"it lists {frequency:.12g} Hz twice")
    return points[0], frequency
