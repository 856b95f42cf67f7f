"""The names that paths and channels by port share, in tables and in arrays.

Each spelling stands for a canonical name of the form `stem` or `stem_unit`, which later code uses.
`path_names` adds directions and delays to these, and `port_names` adds positions.
"""

import re
from collections.abc import Collection, Iterable

Spellings = dict[str, str]
"""A mapping from the canonical name of each quantity in a file to the file's spelling of it."""
Patterns = list[tuple[str, str]]
"""Canonical names with patterns of their spellings. Of two forms of a quantity, the first wins."""

HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
ANGLE_UNITS = {"": "", "_rad": "(in)?(rad|radians?)", "_deg": "(in)?(deg|degrees?)"}
PATH = "(average|avg|complex|channel)?(path|ray|cluster)?"
_GAIN, _MAGNITUDE = f"{PATH}gains?", f"{PATH}(mag|magnitudes?|amp|amplitudes?|abs|modulus)"
_POWER = f"(rx|received|relative)?{PATH}(powers?|pow|pwr)"

GAINS: Patterns = [
    ("gain", _GAIN),
    ("gain_db", f"({_GAIN}(mag)?|(log)?{_MAGNITUDE}|{_POWER})(in)?db|logmag"),
    ("gain_re", f"({_GAIN})?(re|real)(part)?"),
    ("gain_im", f"({_GAIN})?(im|imag|imaginary)(part)?"),
    ("gain_size", f"{_MAGNITUDE}|{_GAIN}(size|abs|mag|magnitude)"),
    ("gain_loss", "(pathloss|pl|loss|gainloss)((in)?db)?"),
    ("gain_dbm", f"({_GAIN}|{_POWER})(in)?dbm"),
    ("gain_power", f"{_POWER}|gainpower"),
    *(
        (f"phase{unit}", f"({_GAIN}|{PATH})(phases?|phs|phaseshifts?){ending}")
        for unit, ending in ANGLE_UNITS.items()
    ),
]


def frequencies(name: str, spelling: str) -> Patterns:
    """Return the patterns of a frequency in each unit. Without one it is in Hz."""
    units = (("", "(hz)?"), *((f"_{unit}", unit) for unit in ("khz", "mhz", "ghz")))
    return [(name + unit, f"({spelling}){ending}") for unit, ending in units]


def labels(**spellings: str) -> Patterns:
    """Return the patterns of columns that number or name things, such as `user_id`."""
    return [(name, f"({words})(id|index|idx|no|number)?") for name, words in spellings.items()]


LABELS = labels(sample="sample", user="user|ue")


def squashed(name: str) -> str:
    """Drop case and separators, so that `aoaAz` and `AoA az` become one name."""
    return re.sub(r"[\W_]+", "", name.casefold())


def look_up(word: str, patterns: Patterns) -> str | None:
    """Return the canonical name of a `squashed` word, or None if it is unknown."""
    return next((name for name, spelling in patterns if re.fullmatch(spelling, word)), None)


def stem(name: str) -> str:
    """Return the first word of a canonical name: `aoa` for `aoa_deg`, and `gain` for `gain_re`."""
    return name.partition("_")[0]


def quantity(name: str) -> str:
    """Return a canonical name without its unit: `bs_x` for `bs_x_mm`, but `gain_re` as it is."""
    units = "db|dbm|size|loss|power|deg|rad|[un]?s|[kmg]hz|[cm]?m|wavelengths"
    return re.sub(f"_({units})$", "", name)


def in_hertz(name: str) -> float:
    """Return how many Hz the unit in the canonical name of a frequency is."""
    return HERTZ.get(name.rpartition("_")[2], 1.0)


def first(names: Iterable[str], *stems: str) -> list[str]:
    """Return the first of `names` with one of these stems, as a list of one name or none."""
    return [name for name in names if stem(name) in stems][:1]


def gain_names(names: Collection[str]) -> list[str]:
    """Return the names of the gain's real and imaginary parts, or of the gain and any phase."""
    gain, phase = first(names, "gain"), first(names, "phase")
    parts = ["gain_re", "gain_im"]
    if gain and (gain[0] in parts or (gain != ["gain"] and not phase and {*parts} <= {*names})):
        return parts
    return gain + phase * bool(gain)


def is_power(spelling: str) -> bool:
    """Whether a gain is named as a loss or a power, as ray tracers give it."""
    return bool(re.search("loss|^pl|pow|pwr|dbm", squashed(spelling)))


def is_shift(spellings: Spellings) -> bool:
    """Whether the phase is called a shift, which may be a lag or a lead."""
    return "shift" in spellings.get(gain_names(spellings)[-1], "")
