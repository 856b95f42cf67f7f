"""Reading the channels of an .npz or .mat file that fastorch wrote, with their labels."""

from typing import Any

from fastorch.channels.ports import PortChannels
from fastorch.io.containers.cells import scalar
from fastorch.io.interpret.sweeps import pick_frequency
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Labelled, Source
from fastorch.io.store.archives import restore
from fastorch.io.store.channels import VERSIONS, from_arrays


def is_fastorch_file(found: dict[str, Any]) -> bool:
    """Whether the variables include the header that fastorch writes."""
    return "fastorch-" in str(found.get("header"))


def read_fastorch_file(source: Source, found: dict[str, Any]) -> Labelled:
    """Read such a file, whose variables are `found`. Options that reinterpret it are refused."""
    if extra := [name for name in source.options.given if name not in ("format", "frequency")]:
        raise ValueError(f"{option(extra[0])} does not apply to a file that fastorch wrote")
    arrays = found | (source.variables or {})
    header = restore(source.label, arrays, VERSIONS)
    source.use(
        *(value for name, value in (source.variables or {}).items() if name in header["arrays"])
    )
    channels = from_arrays(source.label, arrays)
    source.assume(f"none: it is a {header['format']} file of version {header['version']}")
    names, frequency = ["samples", "users"], scalar(header.get("frequency"))
    if isinstance(channels, PortChannels):
        names += ["bs_ports", "ports"]
        frequency = pick_frequency([frequency] if frequency else [], source.options.frequency)
    labels: dict[str, Any] = {
        name: listed
        for name, count in zip(names, channels.as_batch().shape, strict=False)
        if isinstance(listed := header.get(name), list) and list(map(type, listed)) == [str] * count
    }
    return Labelled(channels, frequency=frequency, **labels)
