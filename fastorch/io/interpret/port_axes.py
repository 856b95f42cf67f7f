"""The axes of an array `H`: those that the user states, or those that the file's vectors show."""

from typing import Any

import numpy as np

from fastorch.io.containers.cells import scalar
from fastorch.io.interpret.axes import AXES, COUNTS, legend
from fastorch.io.interpret.units import Values
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Source

LETTERS = "bumnfxyc"
Counts = dict[str, tuple[str, int]]
"""For each axis, the name and the length of the vector that lists its positions or frequencies."""
_GRID = f"if they are the two axes of a grid, give {option('axis_order')} x and y for those of H"


def vector(name: str, array: Any) -> Any:
    """Flatten a row or a column of positions or frequencies."""
    if array.size not in (1, *array.shape):
        raise ValueError(
            f"{name} must be a vector, not of shape {list(array.shape)}; a plane has an x and a y "
            f"for each port, or places [port, 2]; a grid needs x and y in {option('axis_order')}"
        )
    return array.ravel().astype(float)


def counts_of(positions: Values) -> Counts:
    """Return the numbers of ports and antennas that their positions imply."""
    counts: Counts = {}
    for name, array in positions.items():
        first, count = counts.setdefault("m" if name.startswith("bs_") else "n", (name, array.size))
        if count != array.size:
            raise ValueError(
                f"{first} has {count} entries and {name} {array.size}; each port needs one of "
                f"both, but {_GRID}"
            )
    return counts


def as_ports(gain: Any, order: str, positions: Values) -> tuple[Any, str, Values]:
    """Merge a grid's axes x and y into the ports, and give each port its two `positions`.

    The ports go by x and then by y. A coordinate is a vector, or a matrix as from `meshgrid`.
    """
    if not {"x", "y"} <= {*order} or "n" in order:
        raise ValueError(f"a grid needs both x and y in axis_order, in place of n, not {order!r}")
    gain = gain.reshape(gain.shape + (1,) * (len(order) - gain.ndim))
    gain = np.moveaxis(gain, [order.index("x"), order.index("y")], [-2, -1])
    grid, places = gain.shape[-2:], {}
    if len(positions) == 1:
        raise ValueError("a grid needs the positions along both x and y, or neither")
    for side, (name, array) in enumerate(positions.items()):
        matrix = array if order.index("x") < order.index("y") else array.T
        if matrix.shape != grid:
            if array.size != grid[side] or array.size not in (1, *array.shape):
                raise ValueError(
                    f"{name} has shape {list(array.shape)}, but H has {grid[side]} "
                    f"{AXES['xy'[side]]}, with its axes read as {order}"
                )
            matrix = np.broadcast_to(np.expand_dims(array.ravel(), 1 - side), grid)
        places[name] = matrix.ravel().astype(float)
    rest = order.replace("x", "").replace("y", "")
    return gain.reshape(*gain.shape[:-2], -1), rest + "n", places


def refuse_grid(shape: tuple[int, ...], positions: Values) -> None:
    """Refuse an x and a y that fit the axes of a grid as well as they fit ports on a diagonal."""
    steps = [np.diff(array) for array in positions.values()]
    monotonic = all(step.size and ((step > 0).all() or (step < 0).all()) for step in steps)
    if len(steps) == 2 and monotonic and shape.count(count := steps[0].size + 1) > 1:
        usual, grid = "bumn"[-len(shape) :], "bumxy"[-len(shape) :]
        raise ValueError(
            f"H has shape {list(shape)}, so {' and '.join(positions)} may be the axes of a grid of "
            f"{count} × {count} ports, or {count} ports on a diagonal; give "
            f"{option('axis_order', grid)} or the like for a grid, or {usual}"
        )


def usual_order(source: Source, shape: tuple[int, ...], counts: Counts) -> str:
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
        return orders[0]  # `check_counts` will refuse it, and name the count that does not fit
    lengths = "".join(f"; {name} has {count} entries" for name, count in counts.values())
    raise ValueError(
        f"the order of axes is unclear: H has shape {list(shape)}{lengths}. Give "
        f"{option('axis_order')} a letter for each axis of the "
        f"{'matrix' if len(shape) == 2 else 'array'}: {legend(LETTERS + '1')}"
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


def check_counts(shape: tuple[int, ...], order: str, sizes: dict[str, int], counts: Counts) -> None:
    """Refuse positions or frequencies whose number is not the length of their axis."""
    for axis, (name, count) in counts.items():
        if sizes[axis] != count:
            remedy = f"if it is something else, say so with {option('columns')}"
            if count in shape:
                remedy = f"for another order give {option('axis_order')}, with {legend(LETTERS)}"
            raise ValueError(
                f"{name} has {count} entries, but H has {sizes[axis]} {AXES[axis]}, with its shape "
                f"{list(shape)} read as {order}; {remedy}"
            )


def warn_of_counts(source: Source, found: dict[str, Any], sizes: dict[str, int]) -> None:
    """Warn if a scalar such as `K` or `num_ports` disagrees with the length of its axis."""
    for name, value in found.items():
        axis = next((letter for letter in "bumn" if COUNTS[letter].fullmatch(name)), None)
        if axis and (count := scalar(value)) not in (None, sizes[axis]):
            source.warn(
                f"{name} is {count:g}, but H is read with {sizes[axis]} {AXES[axis]}; if its "
                f"axes lie otherwise, give {option('axis_order')}"
            )
