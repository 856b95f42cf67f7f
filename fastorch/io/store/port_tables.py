"""Channels by port as named arrays, and as the columns of a table."""

import numpy as np
from torch import Tensor

from fastorch.channels.ports import PortChannels
from fastorch.io.interpret.places import likely_unit
from fastorch.io.interpret.port_names import ENDS
from fastorch.io.store.archives import Arrays

PLACES = ("x", "y", "bs_x", "bs_y")


def ports_to_arrays(channels: PortChannels) -> Arrays:
    """Return the values as the array `H`, and those of the `PLACES` that are known."""
    arrays = {"H": channels.values.numpy(force=True)}
    for prefix in ENDS:
        if (places := getattr(channels, f"{prefix}places")) is not None:
            coordinates = places.numpy(force=True).reshape(len(places), -1).T
            arrays |= {
                prefix + axis: values for axis, values in zip("xy", coordinates, strict=False)
            }
    return arrays


def ports_from_arrays(arrays: Arrays) -> PortChannels:
    """The reverse of `ports_to_arrays`."""
    places = {}
    for prefix in ENDS:
        if axes := [arrays[prefix + axis] for axis in "xy" if prefix + axis in arrays]:
            places[f"{prefix}places"] = np.stack(axes, -1) if len(axes) > 1 else axes[0]
    return PortChannels(arrays["H"], **places)


def port_columns(batch: PortChannels) -> dict[str, Tensor]:
    """Return a table's columns of positions and gains, each with the shape of the values."""
    columns = {}
    for prefix, shape in zip(ENDS, ((-1,), (-1, 1)), strict=True):
        if (places := getattr(batch, f"{prefix}places")) is not None:
            points = places.reshape(len(places), -1)
            # Without the unit, the reader would warn that these look like metres or millimetres.
            unit = "_wavelengths" * bool(likely_unit(points.numpy()))
            for axis, values in zip("xy", points.T, strict=False):
                columns[prefix + axis + unit] = values.reshape(shape).expand(batch.shape)
    return columns | {"gain_re": batch.values.real, "gain_im": batch.values.imag}
