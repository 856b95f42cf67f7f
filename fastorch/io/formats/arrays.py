"""Named arrays of gains and angles, from NumPy, MATLAB or Octave, and our own files of them."""

from fastorch.io.interpret import path_arrays
from fastorch.io.interpret import path_names as names
from fastorch.io.interpret.axis_angles import in_model_units
from fastorch.io.reading.own_files import is_own, read_own
from fastorch.io.reading.source import Labelled, Source
from fastorch.io.store.channels import paths_from_arrays
from fastorch.io.store.port_tables import PLACES

NAME, TITLE = "paths", "arrays of gains and angles"
OPTIONS = (
    *("variable", "axis_order", "angles", "draw_phases", "traced_power_dbm"),
    *("angle_unit", "phase_unit", "gain_unit", "delay_unit"),
)


def recognises(source: Source) -> bool:
    return bool(path_arrays.find(source))


def read(source: Source) -> Labelled:
    found = path_arrays.find(source)
    if is_own(found):
        return read_own(source, found)
    if "h" in found:  # the same channel by port, and where its ports lie
        source.use(*map(found.get, PLACES))
    spelt = names.translated(found)
    ends = ["arrival", "departure"]
    if "arrival" not in spelt:
        ends = [(names.first(spelt, end) or [end])[0] for end in ("aoa", "aod")]
    values, used = path_arrays.gather(source, found, spelt, ends)
    return Labelled(paths_from_arrays(source.label, in_model_units(source, spelt, values, used)))
