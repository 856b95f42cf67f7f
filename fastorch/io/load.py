"""Reading channels from a file, a folder or an object. `load_paths` lists the options."""

from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
from numpy.lib.npyio import NpzFile

from fastorch.channels.paths import Paths
from fastorch.channels.ports import PortChannels
from fastorch.errors import check_choice, check_table, warn
from fastorch.io.files import PathLike, check_path, naming
from fastorch.io.formats import FORMATS, OF_PORTS
from fastorch.io.reading.options import Options, option
from fastorch.io.reading.source import Labelled, Source
from fastorch.io.reading.stated import is_of_ports
from fastorch.io.reading.summary import summarise


class _Default(str):
    """A default that the source may overrule, unlike the same string passed by the user."""


_UPLINK = _Default("uplink")


def load_paths(path: PathLike, **options: Any) -> Paths:
    """Read paths from a file or a scenario's folder, whose format is recognised.

    docs/formats.md says what each format is taken to mean. The `options` settle what the file does
    not, and a warning or an error names the one that is needed.

    - `format`: `paths`, `sionna`, `deepmimo`, `insite`, `nist-qd`, `nyusim`, `winprop`,
      `raymobtime`, `channels` or `touchstone`. Default: recognised.
    - `variable`, `sheet`: Which struct or Excel sheet, if several hold channels; or the array to
      read as `H`.
    - `columns`: Our names, each with the file's column or array, such as
      `{"gain_db": "Level", "aoa_deg": "rays.theta"}`. A column may be a number from 1, and `""`
      says that the file has no such quantity.
    - `index`: What a table's unnamed index counts: `sample` or `row`.
    - `axis_order`: A letter for each axis: `b` samples, `u` users, `l` paths; for `H`, `m` base
      station antennas, `n` ports or `x` and `y` for a grid of them, `f` frequencies. `c` is the
      real and imaginary parts, and `1` an axis of length 1.
    - `angles`: `axis` (default), `broadside` (90° less that) or `cosine`. For the vertical angles
      of rays or `Sigma`, `zenith` or `elevation`; `Sigma` takes `cosine` too.
    - `angle_unit`, `phase_unit`: `rad` or `deg`, whatever a column's name says.
    - `gain_unit`: Of real gains: `amplitude`, `power`, `db`, or `loss-db` for path loss.
    - `delay_unit`: `s`, `us` or `ns`.
    - `draw_phases`: A seed, from which to draw the phases of paths that have none.

    For ray tracers, and rays of your own:

    - `link`: The direction that was traced (`--traced`, or `--link`). A downlink's ends are
      swapped.
    - `base_station`: Which one; see each tracer.
    - `users`: Who transmits (`--select-users`): `[U]`, or `[B, U]` for several samples. Default:
      everyone.
    - `user_set`: DeepMIMO 4's set of receivers, of several.
    - `user_array`, `bs_array`: Which of a NIST node's arrays. Default: the first, with a warning.
    - `user_axes`, `bs_axes`: The array's first and second axis in the scene: letters (default
      `"yz"`), or vectors, `[U, 2, 3]` for each user.
    - `user_rotation`, `bs_rotation`: Rotates those axes, in degrees about the scene's x, then y,
      then z; `[U, 3]` for each user.
    - `user_origin`, `bs_origin`: Where the traced point lies on the aperture, in wavelengths.
      Default: its corner.
    - `frequency`: The carrier in Hz, where the source lacks it. Below 1 MHz it is refused as GHz or
      MHz.
    - `carrier`: What the file's phases hold: `included`, `missing` or `conjugate`.
    - `traced_power_dbm`: The transmit power behind received powers.
    - `strongest`: Drop all but this many paths. To drop them for the search only, give `solve`
      `search_paths`.

    Returns:
        Paths `[B, U, L]`, or `[U, L]` if the file has no samples.

    Raises:
        ValueError: if the file is missing, damaged or ambiguous, or an option does not apply to it.

    Warns:
        FastorchWarning: for blocked users, and for whatever was uncertain, assumed or left out.

    Examples:
        >>> from pathlib import Path
        >>> from tempfile import mkdtemp
        >>> file = mkdtemp() + "/paths.csv"
        >>> _ = Path(file).write_text("user,gain,aoa_deg,aod_deg\\nann,1+2j,60,120\\n")
        >>> ft.load_paths(file).gain.tolist()
        [[(1+2j)]]
    """
    return inspect_paths(path, **options).paths


def inspect_paths(path: PathLike, **options: Any) -> Labelled[Paths]:
    """Read paths as `load_paths` does, and report how the file was read.

    The result has `paths`, the labels `samples` and `users`, `base_station`, `frequency`, `format`,
    `conventions`, and `reading`, which is the two lines that the commands print. Both functions
    check these things, which the option in brackets settles:

    - Arrays of angles past 4π are read as degrees. Between 2π and 4π they are refused
      (`angle_unit`).
    - Degrees that all stay below 6.3 are read as degrees, with a warning (`angle_unit`).
    - Angles all within ±90° with some negative, or all within ±1, are read from the axis, with a
      warning (`angles`).
    - Mostly negative real gains beside a `phase` are read as decibels (`gain_unit`).
    - Other real gains that look like decibels or a path loss are read as named, with a warning
      (`gain_unit`).
    - Delays past 0.3 s or below 0.1 ps, negative, or with gaps are left out, with a warning
      (`delay_unit`).
    - Counts such as `K` and `L` that fit one other order of axes choose that order. One count
      alone only warns (`axis_order`).
    - One MATLAB column is read as it stands, with a warning. So are 100 or more unpadded paths,
      far more than samples and users (`axis_order`).
    - A tracer's zenith angles in a unit that it cannot have written are read in the other unit,
      with a warning (`angle_unit`).
    - A zenith outside 0° to 180°, or an elevation past ±90°, is refused. The message says if they
      look swapped with the azimuths (`angles`).
    - Ten or more paths that all point up at both ends, and azimuths in degrees that stay below 6.3,
      are read as named, with a warning (`angles`, `angle_unit`).
    - A negative magnitude, or a tracer's negative delay, is refused.
    - A tracer's gain above +20 dB, and two direction cosines of a length above 1, are read as they
      stand, with a warning.
    - A complex gain beside a `phase` that is not its own is read alone, with a warning.

    They leave these out without a warning:

    - Notes and labels: Text, unless its name speaks of units, angles, axes or the link, or it
      differs between the paths of one link.
    - Settings with one value: `snr_db`, `seed`, `bandwidth`, `frequency`, counts; beside paths also
      spacings and sizes.
    - What describes a path: Its number, line of sight, interactions, length or Doppler shift; the
      ends' positions; `H`.
    - A copy in another form: `aoa_deg` beside `aoa`, or `gain_db` beside a complex `gain`, if the
      values agree.

    Examples:
        >>> from pathlib import Path
        >>> from tempfile import mkdtemp
        >>> file = mkdtemp() + "/paths.csv"
        >>> _ = Path(file).write_text("user,gain,aoa_deg,aod_deg\\nann,1+2j,60,120\\n")
        >>> ft.inspect_paths(file).users
        ['ann']
    """
    return read_source(check_path(path), options, kind=Paths)


def load_channels(file: PathLike, frequency: float | None = None, **options: Any) -> PortChannels:
    """Read channels by port, with any `places` and `bs_places` in wavelengths.

    Tables and arrays come in the containers of docs/formats.md, and share these names.

    - `H` or `gain`, complex; `gain_re` with `gain_im`; `gain_db` or `magnitude` with `phase_deg` or
      `phase_rad`: From a user's port to a base station antenna. Every name for a path's gain is
      known too, and so are `H_real`, `S21(DB)` and the like. Arrays need a name with `H` or `S21`,
      positions, `columns` or `axis_order`.
    - `x`, and on a plane `y`: The ports' positions in wavelengths, the same for all users and
      samples. `x_m`, `x_cm` and `x_mm` need a frequency. An array `places` may be `[N, 2]`.
    - `bs_x`, `bs_y`: The same for the base station's antennas.
    - `frequency_hz`, `_khz`, `_mhz` or `_ghz`: One frequency, or a sweep from which `frequency`
      picks a point. Nothing is interpolated. `fc` is the carrier, beside which a sweep may be
      `frequency_offset`.

    A bare `x` gets a warning if it spans under 0.2 wavelengths, or if its steps look like metres or
    millimetres, or if the file's `lambda` or frequency makes metres as likely. So does a real gain
    with no phase, and a `frequency` that has no effect. NaN is an error.

    **A long table** needs a gain, and `port` or `x`. `sample`, `user` and `antenna` (the base
    station's) may be left out where there is only one. Rows may come in any order. Ports and
    antennas are sorted by their numbers or labels, or without those by x and then y, and are then
    counted from 0; a gap in their numbers gets a warning. A missing or doubled entry, a port with
    two positions, and two ports at one position are errors that name them.

    **An array** is `[B, U, M, N]` or `[U, M, N]`, and a vector is the ports of one link. The
    lengths of `x`, `bs_x` and the frequencies must fit it. They may also show that MATLAB has
    dropped a last axis of length 1, which axis is the sweep, or that a matrix is `[M, N]`. Any
    other shape needs `axis_order`. A count such as `K` or `num_ports` that does not fit gets a
    warning. Without any of these, another order leaves no trace.

    **Touchstone files** may be of version 1 or 2. Their names must all have one form, and give the
    position (`pos_12mm`, `pos_-1.5mm`, `x12mm_y4mm`) or the port's number (`port_3`, `sweep003`).
    `sample2`, `user1` or `antenna0` in a name is read as that column is.

    `save_channels` and `fastorch convert` write `H` with `x`, `y`, `bs_x` and `bs_y`, or the long
    table, in wavelengths and to the last digit.

    The options are those of `load_paths` for arrays and tables, and:

    - `frequency`: In Hz. It picks one point of a sweep, or gives the wavelength where the file has
      no frequency.
    - `subcarrier`: One point of a sweep by its index from 0, in the file's order.
    - `file_names`: What the names of Touchstone files hold, such as `"run*_{x_mm}mm"`.
    - `length_unit`: `wavelengths`, `m`, `cm` or `mm`, whatever the positions' names say.
    - `s_parameters`: Touchstone's, one for each base station antenna, such as `"S21,S31,S41"`.
      Default for two ports: S21.

    Args:
        file: an array `H` in .npz or .mat, a table with a row for each entry, or a folder of
            Touchstone files.
        frequency: in Hz. It picks one point of a sweep, and turns metres into wavelengths.
        options: what the file does not settle; a warning or an error names the one that is needed.

    Raises:
        ValueError: as `load_paths` does.

    Examples:
        >>> from tempfile import mkdtemp
        >>> import numpy as np
        >>> np.savez(file := mkdtemp() + "/rail.npz", H=[1, 1j, -1], x=[0, 0.4, 1])
        >>> ft.load_channels(file).places.tolist()
        [0.0, 0.4, 1.0]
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

    It reads version 0.19 and later. In a mapping or file, `a` may be `a_real` and `a_imag`, or a
    magnitude beside `phase`. The base station is a receiver, by index (default 0); one transmitter
    with several receivers is read as a downlink, with a warning. Users go by index. Batches and
    time steps are samples.

    `Paths.a` lacks the carrier phase. It is known by having no time axis, or the batch axis of
    0.19, and f is the source's `frequency`. `cir()`, which has a time axis, holds it; it returns no
    angles, so add those of `Paths`. Sionna wraps its carrier phase in float32, which moves it by up
    to 0.02 rad. The reader rounds the same way, and so rebuilds Sionna's own channel matrices to
    within 1e-5. `cir()` and version 0.19 start each link's delays at 0, which changes no capacity.

    Args:
        source: the object; or a mapping or file of `a`, `tau`, `theta_t`, `phi_t`, `theta_r` and
            `phi_r`, in Sionna's shapes or as `[user, path]`. `a` and `tau` may be those of `cir()`.
        link: "uplink" if the users were traced as transmitters, or "downlink". Unless it is given,
            one transmitter with several receivers is read as a downlink, with a warning.
        base_station: its number among the receivers (uplink) or the transmitters (downlink).
        carrier_phase: add exp(−j2πfτ) if `a` lacks it. `frequency` defaults to the source's.
        mounting: the other options of `load_paths`, such as `users`, `bs_axes` and `frequency`.

    Examples:
        >>> rays = dict.fromkeys(("theta_t", "phi_t", "theta_r", "phi_r"), [[1.0]])
        >>> ft.from_sionna({"a": [[1e-4j]], "tau": [[1e-7]], **rays}, carrier_phase=False)
        Paths(users=1, paths=1, planar=True...)
    """
    options = {"format": "sionna", "link": link, "base_station": base_station}
    return read_source(
        source, options | ({} if carrier_phase else {"carrier": "included"}) | mounting
    ).paths


def from_deepmimo(
    source: Any, *, link: str = "downlink", base_station: int | None = None, **mounting: Any
) -> Paths:
    """Paths from a DeepMIMO scenario, with a dataset's own array rotations.

    For DeepMIMO 4, give a scenario's folder, a dataset, or a mapping or file of arrays `[rx, path]`
    or, as from DiffeRT, `[tx, rx, path]` with a `mask`. The base station is a transmitter, counted
    from 0, and links between stations are passed over. Users go by index in their set. A dataset's
    array rotations apply, unless you give axes or a rotation; its antenna patterns and fields of
    view do not, and a warning says so. A dynamic scenario's subfolders are samples, in order of
    name.

    For DeepMIMO 3, give a scenario's folder, or one `BS1_UE_0-1024.mat`. The base station goes by
    the number in the files' names, and users by index. `params.mat` gives the transmit power.

    In a DeepMIMO 4 folder, a `base_station` that does not single out one station's links counts the
    sets of links in order of name. DeepMIMO's converter for AODT has stored elevations, and
    arrivals that point along the ray: for those give `angles="elevation"` and `user_axes="-y-z"`.

    The phases of DeepMIMO 3, and of 4 traced by InSite, hold the carrier's. Those of 4 traced by
    Sionna lack it; DeepMIMO's own channels omit it, and so differ from ours. `rt_params` tells
    which, and gives f. Arrays alone are taken to hold it unless you give `frequency`; f may also be
    their `carrier_frequency`.

    Args:
        source: a dataset object, a mapping or file of arrays `[rx, path]`, or a scenario's folder.
        link: "downlink" if the transmitter is the base station, as is usual. With "uplink" it is
            the one user, and a receiver is the base station.
        base_station: which station, of several; for "uplink", that receiver.
        mounting: as for `from_sionna`.

    Examples:
        >>> rays = {"aoa_az": [[30]], "aoa_el": [[95]], "aod_az": [[-150]], "aod_el": [[85]]}
        >>> rays |= {"power": [[-80.0]], "phase": [[40.0]], "delay": [[1e-7]]}
        >>> round(ft.from_deepmimo(rays, carrier="included").gain.abs().item(), 8)
        0.0001
    """
    options = {"format": "deepmimo", "link": link, "base_station": base_station}
    return read_source(source, options | mounting).paths


def from_nist_qd(
    source: PathLike, *, link: str = _UPLINK, base_station: int | None = None, **mounting: Any
) -> Paths:
    """Paths `[time, U, L]` from the NIST Q-D software's JSON, its text files or their folder.

    Give `qdOutput.json` (of sensing runs too), `Tx1Rx0.txt`, or their folder. Links to the base
    station are read if there are any. Time steps are samples.

    The text files cannot tell a node's arrays apart; use the JSON. Phases lack the carrier's, or
    with `enablePhaseOutput 1` hold it with a plus sign, and are negated. `Input/paraCfgCurrent.txt`
    tells which, and f is its `carrierFrequency`.

    Args:
        link: "uplink" reads the links to the base station; "downlink" reverses those from it.
            Unless it is given, a source with only the latter is read as a downlink.
        base_station: its node number; by default the lowest. `users` are node numbers too.
        mounting: as for `from_sionna`. `user_array` and `bs_array` choose among a node's arrays.

    Examples:
        >>> from pathlib import Path
        >>> from tempfile import mkdtemp
        >>> file = Path(mkdtemp(), "Tx1Rx0.txt")  # a count; delay, dB, phase, and four angles
        >>> _ = file.write_text("1\\n1e-7\\n-80\\n0\\n85\\n30\\n95\\n210\\n")
        >>> round(ft.from_nist_qd(file, frequency=60e9, carrier="missing").gain.abs().item(), 8)
        0.0001
    """
    options = {"format": "nist-qd", "link": link, "base_station": base_station}
    return read_source(source, options | mounting).paths


def read_source(
    origin: Any, given: dict[str, Any], spare: tuple[str, ...] = (), kind: type | None = None
) -> Labelled[Any]:
    """Read channels from a file, folder or object, with the `given` reading options.

    An option that the format does not take is refused, unless it is listed in `spare`. If `kind` is
    `Paths` or `PortChannels`, a source of the other kind is refused.
    """
    given = {name: value for name, value in given.items() if not isinstance(value, _Default)}
    options = Options(**check_table("reading option", given, Options))
    formats = list(FORMATS)
    if options.format is not None:
        check_choice("format", options.format, dict.fromkeys(module.NAME for module in FORMATS))
        formats = [module for module in FORMATS if options.format == module.NAME]
    origin = dict(origin) if isinstance(origin, NpzFile) else origin  # so each array is read once
    source = Source(origin, options)
    # What overflows or is undefined is refused as not finite, so NumPy need not warn of it too.
    with naming(source.label), np.errstate(all="ignore"):
        candidates = [
            module for module in formats if (module in OF_PORTS) == (kind is PortChannels)
        ] or formats
        # A file may hold both kinds, so what the user has named decides which is tried first.
        ports_first = is_of_ports(source.stated) or (kind is PortChannels and options.variable)
        ordered = sorted(formats, key=lambda module: bool(ports_first) and module not in OF_PORTS)
        reader = next((module for module in ordered if module.recognises(source)), candidates[-1])
        if reader in OF_PORTS and kind is Paths:
            raise ValueError(f"it holds no paths, but {reader.TITLE}; read it with load_channels")
        if reader not in OF_PORTS and kind is PortChannels:
            raise ValueError(f"it holds paths ({reader.TITLE}); read it with load_paths")
        if reader.recognises(source) or not (source.file or source.folder):
            _check_options(source, reader, spare)
        try:
            labelled = reader.read(source)
        except ValueError as error:
            if rivals := source.name_rivals():
                raise ValueError(f"{error}{rivals}") from error
            raise
        _check_options(source, reader, spare)  # `format` may have forced the reader
        source.report_unused(reader not in OF_PORTS)
        if options.draw_phases is not None and not source.drew_phases:
            raise ValueError(f"{option('draw_phases')} does not apply, since it has phases")
    _report_blocked(labelled)
    reading = summarise(source, labelled, reader.TITLE)
    return replace(labelled, format=reader.TITLE, conventions=source.conventions, reading=reading)


def _check_options(source: Source, reader: ModuleType, spare: tuple[str, ...]) -> None:
    """Refuse an option that the format does not take, or that chooses among what is not there."""
    for name in source.options.given:
        if name not in ("format", *spare, *reader.OPTIONS):
            raise ValueError(f"{option(name)} does not apply to {reader.TITLE}")
    if source.options.variable is not None and not (source.file or source.folder):
        raise ValueError(f"{option('variable')} applies only to a file; pass the struct itself")
    if source.stated and not (source.file or isinstance(source.origin, Mapping)):
        raise ValueError(f"{option('columns')} applies only to one file, or to a mapping")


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
