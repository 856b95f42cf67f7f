"""One module for each format of paths. To add a format, write its module and list it first here.

A module has:
    NAME: its value of the `format` option, which kindred modules share.
    TITLE: what `fastorch inspect` calls it.
    OPTIONS: those of `io.options.Options` that it takes.
    recognises(source) and read(source).
"""

from types import ModuleType

from fastorch.io.formats import (
    arrays,
    deepmimo3,
    deepmimo4,
    insite,
    nist,
    nyusim,
    sigma,
    sionna,
    table,
)

FORMATS: tuple[ModuleType, ...] = (
    arrays,
    sigma,
    sionna,
    deepmimo3,
    deepmimo4,
    insite,
    nist,
    nyusim,
    table,
)
"""In the order in which they are tried. The later ones claim much: those that read text refuse any
other file, NIST's takes all JSON, and a table takes whatever is left."""
