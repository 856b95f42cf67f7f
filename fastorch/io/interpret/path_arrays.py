"""Named arrays of paths, by sample and user, whatever form their directions have."""

import itertools
import re
from typing import Any

import numpy as np

from fastorch.io.containers.cells import is_cell, numeric, scalar
from fastorch.io.interpret import path_names as names
from fastorch.io.interpret import units
from fastorch.io.interpret.axes import AXES, COUNTS, arranged
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Source
from fastorch.tensors import as_array

_MANY_PATHS = 100
"""A last axis this long, with no padding, more likely counts samples."""
_TRACERS = (
    *((own, "theta_t") for own in ("a", "a_real", "a_re", "a_abs", "a_mag", "sigma")),
    ("power", "delay", "aoa_az"),
)
"""Names that mark another format's arrays, which have conventions of their own."""


def find(source: Source) -> dict[str, Any]:
    """The variables of the place that holds a gain and a direction of arrival."""

    def fits(held: list[str]) -> bool:
        stems = set(map(names.stem, names.translated(held)))
        traced = any({*marks} <= {*held} for marks in _TRACERS)
        arrivals = {"aoa", "arrival"} | (set() if traced else {"azoa", "paira"})
        if "h" in held and not {"gain", "gain_db", "gain_re"} & {*held}:
            return False  # beside channels by port, a `power` is not the paths'
        return "gain" in stems and bool(stems & arrivals)

    return source.where(fits)


def gather(
    source: Source, found: dict[str, Any], spelt: names.Spelt, directions: list[str]
) -> tuple[units.Values, units.Mask]:
    """The gain, the `directions` and any phase and delay as `[B, U, L]` or `[U, L]`, under our
    names; and which entries are no padding.
    """
    values = _quantities(source, found, spelt, directions)
    gain = next(iter(values.values()))
    order = source.options.axis_order or _axis_order(source, found, gain)
    values = {name: arranged(array, order, gain.ndim, "bul") for name, array in values.items()}
    source.assume(f"the axes are {', '.join(AXES[axis] for axis in order.lower())}")
    if (mask := values.pop("mask", None)) is not None:
        values = {name: np.where(_over(mask, a), a, 0) for name, a in values.items()}
    used = _used(values, spelt)
    counts = (used & (next(iter(values.values())) != 0)).sum(-1)
    source.use(counts)  # a file may count each user's paths
    _doubt_count(source, found, counts)
    return {name: np.where(np.isnan(a) & ~_over(used, a), 0, a) for name, a in values.items()}, used


def _doubt_count(source: Source, found: dict[str, Any], counts: Any) -> None:
    """Past a stated number of paths, entries may be filler. A count that fits an axis is a clue."""
    for name in filter(re.compile(r"(n|num|number)_?(of_?)?paths").fullmatch, found):
        own = np.asarray(found[name])
        stated = np.unique(own) if own.dtype.kind in "iuf" else np.zeros(0)
        if len(stated) == 1 and stated[0] < counts.max(initial=0) and stated[0] not in counts.shape:
            source.doubt(
                f"{name} is {stated[0]:g}, but a user has up to {counts.max()} paths, which are "
                "all read; give any filler a zero gain, or add a mask"
            )


def as_mask(source: Source, name: str, value: Any, shape: tuple[int, ...]) -> units.Mask | None:
    """True for the paths that are there. One of another shape is no mask of paths, and unused."""
    mask = np.nan_to_num(numeric(name, value if is_cell(value) else as_array(value)))
    if mask.squeeze().shape != tuple(size for size in shape if size != 1):
        return None
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(f"{name} must hold only 1 or 0, or true or false")
    source.use(value)
    source.assume(f"entries whose {name} is false are no paths")
    return np.asarray(mask.reshape(shape) == 1)


def _quantities(
    source: Source, found: dict[str, Any], spelt: names.Spelt, directions: list[str]
) -> units.Values:
    """The arrays to read, the gain first."""
    gains = names.gain_names(spelt)
    phase = names.first(gains, "phase")
    wanted = [name for name in gains if name not in phase] + directions
    if missing := [name for name in wanted if name not in spelt]:
        raise ValueError(f"it lacks {', '.join(missing)}; it holds {', '.join(found)}")
    values = {name: numeric(spelt[name], found[spelt[name]]) for name in wanted}
    gain = values[wanted[0]]
    for name, array in values.items():
        shape = (*gain.shape, 2) if name in ("arrival", "departure") else gain.shape
        if array.shape != shape and not (array.size == gain.size == max(shape, default=1)):
            raise ValueError(
                f"{spelt[name]} must have shape {list(shape)} to match {spelt[wanted[0]]}, not "
                f"{list(array.shape)}"
            )
        if np.iscomplexobj(array) and name != "gain":
            raise ValueError(f"{spelt[name]} must be real, but it is complex")
        values[name] = array.reshape(shape)  # MATLAB's rows and columns often mix
    for name in phase + names.first(spelt, "delay"):
        own = found[spelt[name]]
        array = numeric(spelt[name], own) if is_cell(own) else np.asarray(own)
        if array.dtype.kind in "iuf" and array.squeeze().shape == gain.squeeze().shape:
            values[name] = numeric(name, array).reshape(gain.shape)
        else:
            source.doubt(
                f"{spelt[name]} is left out, since it does not hold one real number a path"
            )
        source.use(own)
    source.use(*(found[spelt[name]] for name in values), *values.values())
    if (name := spelt.get("mask", "")) and (
        mask := as_mask(source, name, found[name], gain.shape)
    ) is not None:
        values["mask"] = mask
    return values


def _over(mask: units.Mask, array: Any) -> units.Mask:
    return mask if array.ndim == mask.ndim else mask[..., None]


def _used(values: units.Values, spelt: names.Spelt) -> units.Mask:
    """Padding is NaN or zero in both gain and directions. If zero, then in all other arrays too."""
    gain = next(iter(values.values()))

    def by_path(mask: units.Mask) -> units.Mask:
        return mask if mask.ndim == gain.ndim else np.asarray(mask.all(-1))

    own = [a for name, a in values.items() if not name.startswith(("delay", "phase"))]
    used = ~np.any([by_path(np.isnan(array)) for array in own], 0)
    if not used.all():
        used |= ~np.all([by_path(np.isnan(array) | (array == 0)) for array in own], 0)
    blank = np.all([by_path(array == 0) for array in values.values()], 0)
    is_complex = np.nan_to_num(gain).imag.any()
    for name, array in values.items():
        bad = np.isnan(array) & _over(used, array)
        if bad.any() and not name.startswith(("delay", *["phase"] * int(is_complex))):
            raise ValueError(f"{spelt[name]} holds NaN at index {np.argwhere(bad)[0].tolist()}")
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
