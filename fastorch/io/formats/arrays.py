"""Named arrays of gains and angles, from NumPy, MATLAB or Octave, and our own files of them."""

import itertools
from typing import Any

import numpy as np

from fastorch.io import units
from fastorch.io.axes import AXES, COUNTS, arranged
from fastorch.io.containers.cells import is_cell, numeric, scalar
from fastorch.io.options import option
from fastorch.io.own import is_own, read_own
from fastorch.io.paths import paths_from_arrays
from fastorch.io.reading import Labelled, Source

NAME, TITLE = "paths", "arrays of gains and angles"
OPTIONS = (
    *("variable", "axis_order", "angles"),
    *("angle_unit", "phase_unit", "gain_unit", "delay_unit"),
)

_GAINS = ("gain", "gain_db", "gain_re")
_ARRIVALS = ("arrival", "aoa", "aoa_rad", "aoa_deg")
_MANY_PATHS = 100
"""A last axis this long, with no padding, more likely counts samples."""


def _variables(source: Source) -> dict[str, Any]:
    pairs = itertools.product(_GAINS, _ARRIVALS)
    return next(filter(None, (source.holding(*pair) for pair in pairs)), {})


def recognises(source: Source) -> bool:
    return bool(_variables(source))


def read(source: Source) -> Labelled:
    found = _variables(source)
    if is_own(found):
        return read_own(source, found)
    values = _quantities(source, found)
    gain = next(iter(values.values()))
    order = source.options.axis_order or _axis_order(source, found, gain)
    values = {name: arranged(array, order, gain.ndim, "bul") for name, array in values.items()}
    source.assume(f"the axes are {', '.join(AXES[axis] for axis in order.lower())}")
    used = _used(values)
    values = {name: np.where(np.isnan(a) & ~_over(used, a), 0, a) for name, a in values.items()}
    return Labelled(paths_from_arrays(source.label, units.in_model_units(source, values, used)))


def _quantities(source: Source, found: dict[str, Any]) -> units.Values:
    """The arrays to read, the gain first."""

    def first(*names: str) -> list[str]:
        return [name for name in names if name in found][:1]

    names = first(*_GAINS) + first(*_ARRIVALS)
    names += ["departure"] if "arrival" in names else first("aod", "aod_rad", "aod_deg") or ["aod"]
    names += ["gain_im"] * ("gain_re" in names)
    if missing := [name for name in names if name not in found]:
        raise ValueError(f"it lacks {', '.join(missing)}; it holds {', '.join(found)}")
    values = {name: numeric(name, found[name]) for name in names}
    gain = values[names[0]]
    for name, array in values.items():
        shape = (*gain.shape, 2) if name in ("arrival", "departure") else gain.shape
        if array.shape != shape and not (array.size == gain.size == max(shape, default=1)):
            raise ValueError(
                f"{name} must have shape {list(shape)} to match gain, not {list(array.shape)}"
            )
        if np.iscomplexobj(array) and name != "gain":
            raise ValueError(f"{name} must be real, but it is complex")
        values[name] = array.reshape(shape)  # MATLAB's rows and columns often mix
    real = "gain_re" not in names and not np.nan_to_num(gain).imag.any()
    for name in first("phase", "phase_rad", "phase_deg") * real + first(*units.DELAYS):
        own = found[name]
        array = numeric(name, own) if is_cell(own) else np.asarray(own)
        if array.dtype.kind in "iuf" and array.squeeze().shape == gain.squeeze().shape:
            values[name] = numeric(name, array).reshape(gain.shape)
        else:
            source.doubt(f"{name} is left out, since it does not hold one real number a path")
    return values


def _over(mask: units.Mask, array: Any) -> units.Mask:
    return mask if array.ndim == mask.ndim else mask[..., None]


def _used(values: units.Values) -> units.Mask:
    """Padding is NaN in both gain and directions. Among decibels it may also be zero throughout."""
    gain = next(iter(values.values()))

    def by_path(mask: units.Mask) -> units.Mask:
        return mask if mask.ndim == gain.ndim else np.asarray(mask.all(-1))

    own = [a for name, a in values.items() if not name.startswith(("delay", "phase"))]
    used = ~np.all([by_path(np.isnan(array)) for array in own], 0)
    blank = np.all([by_path(array == 0) for array in values.values()], 0)
    for name, array in values.items():
        bad = np.isnan(array) & _over(used, array)
        if bad.any() and not name.startswith("delay"):
            raise ValueError(f"{name} holds NaN at index {np.argwhere(bad)[0].tolist()}")
    return used & ~blank


def _axis_order(source: Source, found: dict[str, Any], gain: Any) -> str:
    """The usual order, unless two clues agree on another. One clue alone may be chance."""
    shape = gain.shape
    if len(shape) not in (1, 2, 3):
        raise ValueError(f"gain must have shape [B, U, L] or [U, L], not {list(shape)}")
    usual = "bul"[-len(shape) :]
    clues = {
        axis: (name, count)
        for axis in "bul"
        for name in sorted(filter(COUNTS[axis].fullmatch, found), key=len)  # words outrank letters
        if (count := scalar(found[name])) in (1, *shape)
    }
    fitting: dict[str, str] = {}
    for order in (usual, *map("".join, itertools.permutations("ulb", len(shape)))):
        sizes = dict(zip(order, shape, strict=True))
        if all(sizes.get(axis, 1) == count for axis, (_, count) in clues.items()):
            # Orders that differ only in axes of length 1 are one reading.
            fitting.setdefault("".join(a for a in order if sizes[a] > 1), order)
    orders = list(fitting.values())
    matlab = not source.name.lower().endswith(".npz")
    column = matlab and len(shape) == 2 and shape[0] > 1 == shape[1]
    if clues and orders and usual not in orders:
        said = ", ".join(f"{name.upper()} = {count:g}" for name, count in clues.values())
        if len(clues) + column > 1 and (len(orders) == 1 or column):
            source.assume(f"the order of axes follows from {said}")
            return orders[0]
        likely, sign = orders[0], f"{said} does not fit that"
    elif column and not clues:
        likely, sign = "lu", "a column may be the paths of one user"
    elif matlab and not clues and len(shape) == 3 and _samples_look_last(gain):
        likely, sign = "ulb", "so long a last axis, with no padding, looks like samples"
    else:
        return usual
    read_as = ", ".join(
        f"{size} {AXES[axis][: -1 if size == 1 else None]}"
        for axis, size in zip(usual, shape, strict=True)
    )
    source.doubt(
        f"the axes are read as {read_as}, but {sign}; give {option('axis_order', likely)}, "
        f"or {usual}"
    )
    return usual


def _samples_look_last(gain: Any) -> bool:
    padded = not np.nan_to_num(gain[..., -1:]).all()
    return gain.shape[-1] >= max(_MANY_PATHS, 4 * max(gain.shape[:2])) and not padded
