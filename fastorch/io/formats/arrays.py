"""Named arrays of gains and angles from NumPy, MATLAB or Octave, and fastorch's files of paths."""

from fastorch.io.interpret import path_arrays, path_names, vocabulary
from fastorch.io.interpret.axis_angles import in_model_units
from fastorch.io.reading.own_files import is_fastorch_file, read_fastorch_file
from fastorch.io.reading.source import Labelled, Source
from fastorch.io.store.channels import paths_from_arrays
from fastorch.io.store.port_tables import PLACES

NAME, TITLE = "paths", "arrays of gains and angles"
OPTIONS = (
    *("variable", "columns", "axis_order", "angles", "draw_phases", "traced_power_dbm"),
    *("angle_unit", "phase_unit", "gain_unit", "delay_unit"),
)


def recognises(source: Source) -> bool:
    return bool(path_arrays.find(source))


def read(source: Source) -> Labelled:
    found = path_arrays.find(source)
    if is_fastorch_file(found):
        return read_fastorch_file(source, found)
    if "h" in found:  # the file also has the channel by port, so the ports' positions are expected
        source.skip(*map(found.get, PLACES))
    spellings = path_names.translated(found)
    ends = ["arrival", "departure"]
    if "arrival" not in spellings:
        ends = [(vocabulary.first(spellings, end) or [end])[0] for end in ("aoa", "aod")]
    values, used = path_arrays.gather(source, found, spellings, ends)
    return Labelled(
        paths_from_arrays(source.label, in_model_units(source, spellings, values, used))
    )
