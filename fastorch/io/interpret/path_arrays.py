"""Reading named arrays of paths by sample and user, whatever form their directions have."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastorch.io.containers.cells import is_cell, numeric, scalar
from fastorch.io.interpret import path_names, units, vocabulary
from fastorch.io.interpret.axes import (
    COUNTS,
    SUBCARRIERS,
    arranged,
    counted,
    joined_parts,
    spelt_out,
)
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Source
from fastorch.tensors import as_array

_MANY_PATHS = 100
"""The length from which a last axis with no padding is more likely to count samples than paths."""
_ABSOLUTE_DB = 40
"""The loss of the strongest path from which gains are taken as absolute, and not as normalised."""
_TRACERS = (
    *((gain, "theta_t") for gain in ("a", "a_real", "a_re", "a_abs", "a_mag", "sigma")),
    ("power", "delay", "aoa_az"),
)
"""Sets of names that mark the arrays of another format, which has its own conventions."""


def find(source: Source) -> dict[str, Any]:
    """Return the variables of the scope that holds a gain and a direction of arrival, if any."""

    def fits(present: list[str]) -> bool:
        stems = set(map(vocabulary.stem, path_names.translated(present)))
        traced = any({*marks} <= {*present} for marks in _TRACERS)
        arrivals = {"aoa", "arrival"} | (set() if traced else {"azoa", "paira"})
        if "h" in present and not {"gain", "gain_db", "gain_re"} & {*present}:
            return False  # beside channels by port, `power` is not a path gain
        return "gain" in stems and bool(stems & arrivals)

    return source.scope_where(fits)


def gather(
    source: Source, found: dict[str, Any], spellings: vocabulary.Spellings, directions: list[str]
) -> tuple[units.Values, units.Mask]:
    """Return the gain, the `directions` and any phase and delay, and a mask of the used entries.

    The arrays are `[B, U, L]` or `[U, L]`, under canonical names. The mask is false for padding.
    """
    values, order = _quantities(source, found, spellings, directions)
    gain = next(iter(values.values()))
    order = order or _axis_order(source, found, gain)
    values = {name: arranged(array, order, gain.ndim, "bul") for name, array in values.items()}
    source.assume(f"the axes are {counted(order, (*gain.shape, *[1] * len(order)))}", shown=True)
    gain = next(iter(values.values()))
    warn_of_subcarriers(source, found, gain.shape[:-1])
    if (mask := values.pop("mask", None)) is not None:
        values = {name: np.where(_broadcastable(mask, a), a, 0) for name, a in values.items()}
    used, blank = _used(values, spellings)
    decibels = _in_decibels(source, values)
    if decibels:
        used |= _blank_paths(source, next(iter(values.values())), used, blank, mask)
    counts = (used & (decibels | (next(iter(values.values())) != 0))).sum(-1)
    source.use(counts)  # a file may count each user's paths
    _warn_of_count(source, found, counts)
    return {
        name: np.where(np.isnan(a) & ~_broadcastable(used, a), 0, a) for name, a in values.items()
    }, used


def warn_of_subcarriers(source: Source, found: dict[str, Any], sizes: Sequence[int]) -> None:
    """Warn if the file counts as many subcarriers as an axis that is read as something else."""
    for name in filter(SUBCARRIERS.fullmatch, found):
        count = scalar(found[name])
        if not source.options.axis_order and count != 1 and count in sizes:
            source.warn(
                f"{name} is {count:g}, so an axis of that length may count subcarriers, but is not "
                f"read so; give {option('axis_order')}. In H they are f, and "
                f"{option('subcarrier')} picks one"
            )


def _warn_of_count(source: Source, found: dict[str, Any], counts: Any) -> None:
    """Warn if a user has more paths than a count in the file states, since some may be filler.

    A count that equals the number of samples or users is left to `_axis_order`.
    """
    for name in filter(re.compile(r"(n|num|number)_?(of_?)?paths").fullmatch, found):
        array = np.asarray(found[name])
        stated = np.unique(array) if array.dtype.kind in "iuf" else np.zeros(0)
        if len(stated) == 1 and stated[0] < counts.max(initial=0) and stated[0] not in counts.shape:
            source.warn(
                f"{name} is {stated[0]:g}, but a user has up to {counts.max()} paths, which are "
                "all read; give any filler a zero gain, or add a mask"
            )


def as_mask(source: Source, name: str, value: Any, shape: tuple[int, ...]) -> units.Mask | None:
    """Return `value` as a boolean mask of `shape`, or None if its shape does not fit the paths."""
    mask = np.nan_to_num(numeric(name, value if is_cell(value) else as_array(value)))
    if mask.squeeze().shape != tuple(size for size in shape if size != 1):
        return None
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(f"{name} must hold only 1 or 0, or true or false")
    source.use(value)
    source.assume(f"entries whose {name} is false are no paths")
    return np.asarray(mask.reshape(shape) == 1)


def _quantities(
    source: Source, found: dict[str, Any], spellings: vocabulary.Spellings, directions: list[str]
) -> tuple[units.Values, str]:
    """Return the arrays to read, with the gain first, and the order of axes if it is stated."""
    gains = vocabulary.gain_names(spellings)
    phase = vocabulary.first(gains, "phase")
    wanted = [name for name in gains if name not in phase] + directions
    if missing := [name for name in wanted if name not in spellings]:
        raise ValueError(
            f"it lacks {', '.join(missing)}; it holds {', '.join(found)}; say which to read, as in "
            + option("columns", dict.fromkeys(missing, "NAME"))
        )
    values = {name: numeric(spellings[name], found[spellings[name]]) for name in wanted}
    gain, order = values[wanted[0]], source.options.axis_order or ""
    if order:
        order = spelt_out(order, gain.shape, "bul" + "c" * (gains == ["gain"]))
        gain, order = joined_parts(gain, order)
        values[wanted[0]] = gain
    for name, array in values.items():
        shape = (*gain.shape, 2) if name in ("arrival", "departure") else gain.shape
        if array.shape != shape and not (array.size == gain.size == max(shape, default=1)):
            by_ray = (
                "; if gains are by cluster and angles by cluster and ray, share each cluster's "
                "power among its rays, and put all rays on one axis"
            )
            raise ValueError(
                f"{spellings[name]} must have shape {list(shape)} to match {spellings[wanted[0]]}, "
                f"not {list(array.shape)}{by_ray * (array.shape[:-1] == shape)}"
            )
        if np.iscomplexobj(array) and name != "gain":
            raise ValueError(f"{spellings[name]} must be real, but it is complex")
        values[name] = array.reshape(shape)  # MATLAB's rows and columns often mix
    for name in phase + vocabulary.first(spellings, "delay"):
        value = found[spellings[name]]
        array = numeric(spellings[name], value) if is_cell(value) else np.asarray(value)
        if array.dtype.kind in "iuf" and array.squeeze().shape == gain.squeeze().shape:
            values[name] = numeric(name, array).reshape(gain.shape)
        else:
            source.warn(
                f"{spellings[name]} is left out, since it does not hold one real number a path"
            )
        source.use(value)
    source.use(*(found[spellings[name]] for name in values), *values.values())
    if (name := spellings.get("mask", "")) and (
        mask := as_mask(source, name, found[name], gain.shape)
    ) is not None:
        values["mask"] = mask
    return values, order


def _broadcastable(mask: units.Mask, array: Any) -> units.Mask:
    return mask if array.ndim == mask.ndim else mask[..., None]


def _used(values: units.Values, spellings: vocabulary.Spellings) -> tuple[units.Mask, units.Mask]:
    """Return a mask of the paths, and one of the blank entries, which are zero in all arrays.

    Other padding is NaN or zero in the gain and the directions. NaN anywhere else is refused.
    """
    gain = next(iter(values.values()))

    def by_path(mask: units.Mask) -> units.Mask:
        return mask if mask.ndim == gain.ndim else np.asarray(mask.all(-1))

    required = [a for name, a in values.items() if not name.startswith(("delay", "phase"))]
    used = ~np.any([by_path(np.isnan(array)) for array in required], 0)
    if not used.all():
        used |= ~np.all([by_path(np.isnan(array) | (array == 0)) for array in required], 0)
    blank = np.all([by_path(array == 0) for array in values.values()], 0)
    is_complex = np.nan_to_num(gain).imag.any()
    for name, array in values.items():
        bad = np.isnan(array) & _broadcastable(used, array)
        if bad.any() and not name.startswith(("delay", *["phase"] * int(is_complex))):
            raise ValueError(f"{spellings[name]} holds NaN at index {np.argwhere(bad)[0].tolist()}")
    return used & ~blank, blank


def _in_decibels(source: Source, values: units.Values) -> bool:
    """Whether the gains may be in decibels, so that a zero is a gain of one and not of none."""
    name, stated = units.named(values, "gain")
    if given := source.options.gain_unit:
        return given in ("db", "loss-db")
    gain = np.nan_to_num(values[name])
    negative = not gain.imag.any() and gain.real.min(initial=0) < 0 >= gain.real.max(initial=0)
    return stated in ("db", "dbm", "loss") or (stated in (None, "power") and negative)


def _blank_paths(
    source: Source, gain: Any, used: units.Mask, blank: units.Mask, mask: units.Mask | None
) -> units.Mask:
    """Return the `blank` entries that are paths of 0 dB, at a phase and angles of zero.

    Such a path is the reference of a normalised profile. Beside absolute gains it is padding.
    """
    if used.any() and np.abs(gain[used]).min() > _ABSOLUTE_DB:
        return np.zeros_like(blank)
    if mask is not None or np.isnan(gain).any():  # the file marks its padding in another way
        return blank if mask is None else blank & mask
    paths = np.zeros_like(blank)
    paths[..., :1] = blank[..., :1] & (used.any(-1, keepdims=True) | (not used.any()))
    # Padding has no reason to come before a path, while a path from broadside may well come last.
    padding = blank & ~paths
    before_path = np.flip(np.logical_or.accumulate(np.flip(used, -1), -1), -1)
    from_broadside = source.options.angles in ("broadside", "cosine")
    everywhere = padding.all(tuple(range(padding.ndim - 1))) & from_broadside
    if (doubtful := padding & (before_path | everywhere) & (padding.sum(-1) == 1)[..., None]).any():
        source.warn(
            f"the entry at {np.argwhere(doubtful)[0].tolist()} is zero in every array, and is "
            "taken as padding, but may be a path of 0 dB; add a mask that is true for each path"
        )
    return paths


def _axis_order(source: Source, found: dict[str, Any], gain: Any) -> str:
    """Return the usual order of axes, unless two clues agree on another. One clue may be chance."""
    shape = gain.shape
    if len(shape) not in (1, 2, 3):
        raise ValueError(
            f"gain must have shape [B, U, L] or [U, L], not {list(shape)}; {option('axis_order')} "
            "can name axes of length 1 as 1"
        )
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
        counts = ", ".join(f"{name.upper()} = {count:g}" for name, count in clues.values())
        if len(clues) + column > 1 and (len(orders) == 1 or column):
            source.assume(f"the order of axes follows from {counts}")
            return orders[0]
        likely, evidence = orders[0], f"{counts} does not fit that"
    elif column and not clues:
        likely, evidence = "lu", "a column may be the paths of one user"
    elif matlab and not clues and len(shape) == 3 and _samples_look_last(gain):
        likely, evidence = "ulb", "so long a last axis, with no padding, looks like samples"
    else:
        return usual
    read_as = counted(usual, shape).replace(" ×", ",")
    source.warn(
        f"the axes are read as {read_as}, but {evidence}; give {option('axis_order', likely)}, "
        f"or {usual}"
    )
    return usual


def _samples_look_last(gain: Any) -> bool:
    padded = not np.nan_to_num(gain[..., -1:]).all()
    return gain.shape[-1] >= max(_MANY_PATHS, 4 * max(gain.shape[:2])) and not padded
