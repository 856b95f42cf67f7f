"""Error messages that say what an unreadable source is, and what the user can do about it."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from fastorch.io.interpret.vocabulary import squashed
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Source

_OLD_DEEPMIMO = re.compile(r".+\.\d+\.(CIR|DoA|DoD)(\.BSBS)?\.mat")
_EXPORT = "a row a path, with a gain and its phase, and an azimuth and a zenith at each end"
_UNREAD = {"CITI": r"^CITIFILE\b", "MDIF": r"^VAR .*=.*\n\s*(?:[!%].*\n\s*)*BEGIN\b|^BEGIN ACDATA"}
_FOLDERS = {
    "*.str": "WinProp's rays",
    "*.hdf5": "HDF5 files",
    "*.csv": "tables",
    "*.npz": "NumPy files",
    "*.mat": "MATLAB files",
}


def is_quadriga(names: Iterable[str]) -> bool:
    """Whether these variable names are those of a QuaDRiGa builder."""
    return len({"taus", "pow", "pin", "numclusters", "numsubpaths"} & {*map(squashed, names)}) > 1


def is_profile(names: Iterable[str]) -> bool:
    """Whether these names are those of a clustered delay line profile, which has no users."""
    joined = " ".join(map(squashed, names))
    return "user" not in joined and bool(
        re.search(r"cluster|normali[sz]eddelay|\bcasd\b|averagepathgains", joined)
    )


def lack_of_phases(names: Iterable[str]) -> str:
    """Describe a source of paths without phases for an error message, going by its names."""
    if is_quadriga(names := list(names)):
        return "it is a QuaDRiGa builder, whose gain is a power, and it has no phases"
    if is_profile(names):
        return "it is a profile of clusters, like the CDL tables of TR 38.901, and has no phases"
    return "it has azimuths and zeniths or elevations, but no phases"


def refuse_unread(source: Source) -> None:
    """If the source is a folder or a file of arrays, raise an error that says why it is unread."""
    files = [file.name for file in source.folder.iterdir()] if source.folder else [source.name]
    if any(map(_OLD_DEEPMIMO.fullmatch, files)):
        raise ValueError(
            "it is from a scenario of DeepMIMO version 1 or 2, with CIR.mat, DoA.mat and DoD.mat, "
            "which is not read; download the scenario for version 3 or 4, or save a table with "
            + _EXPORT
        )
    if source.folder:
        for pattern, what in _FOLDERS.items():
            if example := min(source.folder.glob(pattern), default=None):
                raise ValueError(
                    f"it is a folder of {what}, but not a scenario; name one file, such as "
                    f"{example.name}. If each is one port's, join them into one with the "
                    "positions, or export Touchstone files"
                )
        raise ValueError(
            "it is a folder, but not a scenario of DeepMIMO, InSite, NIST Q-D or NYUSIM, and it "
            "has no Touchstone files"
        )
    if source.variables is None:
        for name, mark in _UNREAD.items():
            if re.search(mark, source.text[:4096], re.M):
                raise ValueError(
                    f"it is in the {name} format, which is not read; export a Touchstone file for "
                    "each position, or a table"
                )
        return
    names = list(_dotted(source.variables))
    if any(name.split(".")[0] == "None" for name in names):  # SciPy's name for any object
        raise ValueError(
            "it holds a MATLAB object, such as a table or comm.Ray, which only MATLAB can read; "
            "use writetable, or save the properties as arrays or structs"
        )
    if {"coeff", "delay"} <= {name.rpartition(".")[2].lower() for name in names}:
        raise ValueError(
            "it is a QuaDRiGa channel, whose coeff is for its own antennas and has no angles; save "
            f"the builder's gain, taus, AoD, AoA, EoD and EoA, and give {option('draw_phases', 0)}"
        )
    raise ValueError(
        "it lacks gain, aoa and aod, any ray tracer's arrays, and the H of channels by port, "
        f"which {option('variable')} may name; it holds {', '.join(names) or 'nothing'}; say "
        f"which is which, as in {option('columns', {'H': 'NAME', 'x_mm': 'NAME'})}"
    )


def _dotted(variables: dict[str, Any]) -> Iterator[str]:
    """Yield the variables' names, with the fields of a struct as `struct.field`."""
    for name, value in variables.items():
        inner = list(_dotted(value)) if isinstance(value, dict) else []
        yield from [f"{name}.{field}" for field in inner] or [name]
