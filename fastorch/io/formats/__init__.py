"""One module for each file format.

To add a format, write its module and list it first in `OF_PATHS` or `OF_PORTS`.

A module has:
    NAME: its value of the `format` option, which related modules share.
    TITLE: what `fastorch inspect` calls it.
    OPTIONS: the names of the `reading.options.Options` that it takes.
    recognises(source): whether a `Source` is in this format.
    read(source): the source's channels, as a `Labelled`.

`read` passes each array or column that it uses to `source.use`. A warning then names the others.
"""

from types import ModuleType

from fastorch.io.formats import (
    arrays,
    deepmimo3,
    deepmimo4,
    insite,
    nist,
    nyusim,
    port_arrays,
    port_table,
    ray_arrays,
    ray_table,
    raymobtime,
    sigma,
    sionna,
    table,
    touchstone,
    winprop,
)

OF_PATHS: tuple[ModuleType, ...] = (
    ray_arrays,
    arrays,
    sigma,
    sionna,
    deepmimo3,
    deepmimo4,
    raymobtime,
    winprop,
    insite,
    nist,
    nyusim,
    ray_table,
    table,
)
OF_PORTS: tuple[ModuleType, ...] = (touchstone, port_arrays, port_table)
FORMATS = OF_PATHS + OF_PORTS
"""All formats, in the order in which they are tried.

The order matters, because later formats accept more: those that read text raise an error for any
other file, and NIST's accepts all JSON. If none fits, a table's reader explains what is wrong.
"""
