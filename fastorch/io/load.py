"""Reading channels from a file, a folder or an object. docs/formats.md lists the options."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.npyio import NpzFile

from fastorch.channels.paths import Paths
from fastorch.channels.ports import PortChannels
from fastorch.errors import check_choice, warn
from fastorch.io.config import build
from fastorch.io.files import PathLike, check_path, naming
from fastorch.io.formats import FORMATS, OF_PORTS
from fastorch.io.options import Options, option
from fastorch.io.reading import Labelled, Source


class _Usual(str):
    """A default that the source may overrule, unlike the same word given by the caller."""


_UPLINK = _Usual("uplink")


def load_paths(path: PathLike, **options: Any) -> Paths:
    """Read paths from a file or a scenario's folder, whose format is recognised.

    `options` settle what the file does not, such as `axis_order="lu"` or `angles="broadside"`; a
    warning or an error names the one that is needed. A warning also names blocked users.
    """
    return inspect_paths(path, **options).paths


def inspect_paths(path: PathLike, **options: Any) -> Labelled[Paths]:
    """As `load_paths`, with how the file was read.

    The result has `paths`, the labels `samples` and `users`, `base_station`, `frequency`, `format`
    and `conventions`.
    """
    return read_source(check_path(path), options, kind=Paths)


def load_channels(file: PathLike, frequency: float | None = None, **options: Any) -> PortChannels:
    """Read channels by port, with any `places` and `bs_places` in wavelengths.

    Args:
        file: an array `H` in .npz or .mat, a table with a row for each entry, or a folder of
            Touchstone files.
        frequency: in Hz. It picks one point of a sweep, and turns metres into wavelengths.
        options: what the file does not settle, such as `axis_order="mn"` or `length_unit="mm"`; a
            warning or an error names the one that is needed.
    """
    return read_source(
        check_path(file), options | {"frequency": frequency}, kind=PortChannels
    ).paths


def from_sionna(
    source: Any,
    *,
    link: str = _UPLINK,
    base_station: int = 0,
    carrier_phase: bool = True,
    **mounting: Any,
) -> Paths:
    """Paths from a Sionna RT `Paths` object traced with single antennas, or from its arrays.

    Args:
        source: the object; or a mapping or file of `a`, `tau`, `theta_t`, `phi_t`, `theta_r` and
            `phi_r`, in Sionna's shapes or as `[user, path]`. `a` and `tau` may be those of `cir()`.
        link: "uplink" if the users were traced as transmitters, or "downlink". Unless it is given,
            one transmitter with several receivers is read as a downlink, with a warning.
        base_station: its number among the receivers (uplink) or the transmitters (downlink).
        carrier_phase: add exp(−j2πfτ) if `a` lacks it. `frequency` defaults to the source's.
        mounting: the other options of `load_paths`, such as `users`, `bs_axes` and `frequency`.
    """
    own = {"format": "sionna", "link": link, "base_station": base_station}
    return read_source(
        source, own | ({} if carrier_phase else {"carrier": "included"}) | mounting
    ).paths


def from_deepmimo(
    source: Any, *, link: str = "downlink", base_station: int | None = None, **mounting: Any
) -> Paths:
    """Paths from a DeepMIMO scenario, with a dataset's own array rotations.

    Args:
        source: a dataset object, a mapping or file of arrays `[rx, path]`, or a scenario's folder.
        link: "downlink" if the transmitter is the base station, as is usual. With "uplink" it is
            the one user, and a receiver is the base station.
        base_station: which station, of several; for "uplink", that receiver.
        mounting: as for `from_sionna`.
    """
    own = {"format": "deepmimo", "link": link, "base_station": base_station}
    return read_source(source, own | mounting).paths


def from_nist_qd(
    source: PathLike, *, link: str = _UPLINK, base_station: int | None = None, **mounting: Any
) -> Paths:
    """Paths `[time, U, L]` from the NIST Q-D software's JSON, its text files or their folder.

    Args:
        link: "uplink" reads the links to the base station; "downlink" reverses those from it.
            Unless it is given, a source with only the latter is read as a downlink.
        base_station: its node number; by default the lowest. `users` are node numbers too.
        mounting: as for `from_sionna`. `user_array` and `bs_array` choose among a node's arrays.
    """
    own = {"format": "nist-qd", "link": link, "base_station": base_station}
    return read_source(source, own | mounting).paths


def read_source(
    origin: Any, given: dict[str, Any], spare: tuple[str, ...] = (), kind: type | None = None
) -> Labelled[Any]:
    """A format that has no use for one of the `spare` options ignores it.

    With a `kind` of channel, a source of the other kind is refused.
    """
    given = {name: value for name, value in given.items() if not isinstance(value, _Usual)}
    options = build(Options, "reading option", given)
    formats = list(FORMATS)
    if options.format is not None:
        check_choice("format", options.format, dict.fromkeys(own.NAME for own in FORMATS))
        formats = [own for own in FORMATS if options.format == own.NAME]
    origin = dict(origin) if isinstance(origin, NpzFile) else origin  # so each array is read once
    source = Source(origin, options)
    # What overflows or is undefined is refused as not finite, so NumPy need not warn of it too.
    with naming(source.label), np.errstate(all="ignore"):
        likely = [own for own in formats if (own in OF_PORTS) == (kind is PortChannels)] or formats
        found = next((own for own in formats if own.recognises(source)), likely[-1])
        if found in OF_PORTS and kind is Paths:
            raise ValueError(f"it holds no paths, but {found.TITLE}; read it with load_channels")
        if found not in OF_PORTS and kind is PortChannels:
            raise ValueError(f"it holds paths ({found.TITLE}); read it with load_paths")
        extra = [name for name in options.given if name not in ("format", *spare, *found.OPTIONS)]
        if extra and found.recognises(source):
            raise ValueError(f"{option(extra[0])} does not apply to {found.TITLE}")
        labelled = found.read(source)
        source.account(found not in OF_PORTS)
        if options.draw_phases is not None and not source.drew_phases:
            raise ValueError(f"{option('draw_phases')} does not apply, since it has phases")
    _report_blocked(labelled)
    return replace(labelled, format=found.TITLE, conventions=source.conventions)


def _report_blocked(labelled: Labelled) -> None:
    blocked = labelled.paths.as_batch().blocked.nonzero().tolist()
    if not blocked:
        return
    names = [
        f"user {labelled.users[user] if labelled.users else user}"
        + f" in sample {labelled.samples[sample] if labelled.samples else sample}"
        * (len(labelled.paths) > 1)
        for sample, user in blocked[:8]
    ]
    more = f" and {len(blocked) - 8} more" if len(blocked) > 8 else ""
    lack = "path" if isinstance(labelled.paths, Paths) else "gain"
    warn(f"blocked users have no {lack} and add nothing to the capacity: {', '.join(names)}{more}")
