"""One module for each format. To add a format, write its module and list it first of its kind here.

A module has:
    NAME: its value of the `format` option, which kindred modules share.
    TITLE: what `fastorch inspect` calls it.
    OPTIONS: those of `io.options.Options` that it takes.
    recognises(source) and read(source).

`read` gives `source.use` each array or column that it takes. A warning then names the others.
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
"""In the order in which they are tried. The later ones claim much: those that read text refuse any
other file, and NIST's takes all JSON. A table says what is wrong with whatever is left."""
