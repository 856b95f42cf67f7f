"""The names that users give to the quantities of a path, in tables and in arrays.

Each spelling stands for a canonical name of the form `stem` or `stem_unit`, which later code uses.
"""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache

Spellings = dict[str, str]
"""A mapping from the canonical name of each quantity in a file to the file's spelling of it."""

VERTICALS = {"zo": "zenith", "eo": "elevation", "elo": "either"}
"""The meaning of each stem of a vertical angle, to which `a` (arrival) or `d` (departure) is added.
By `_el` ray tracers mean the zenith and others the elevation, so only the values can tell."""

_PATH = "(average|avg|complex|channel)?(path|ray|cluster)?"
_GAIN, _MAGNITUDE = f"{_PATH}gains?", f"{_PATH}(mag|magnitudes?|amp|amplitudes?|abs|modulus)"
_POWER = f"(rx|received|relative)?{_PATH}(powers?|pow|pwr)"
_PARTS = {
    "azo": "az|azi|azim|azimuths?|phi",
    "zo": "zen|zeniths?|theta",
    "elo": "el|ele|elev|elevations?",
}
_ENDS = {"a": "aoas?|doas?|arrivals?|arr|rx|r", "d": "aods?|dods?|departures?|dep|tx|t"}
_ANGLE_UNITS = {"": "", "_rad": "(in)?(rad|radians?)", "_deg": "(in)?(deg|degrees?)"}
_DELAY_UNITS = {"_s": "s|sec", "_ns": "ns", "_us": "[uμ]s", "": ""}


def _angles() -> Iterable[tuple[str, str]]:
    for end, word in (("a", "arrival"), ("d", "departure")):
        yield f"ao{end}", f"(angles?)?[ad]o{end}s?"
        for stem in ("zo", "eo"):
            yield stem + end, f"(angles?)?{stem}{end}s?"
        for stem, part in _PARTS.items():
            one, other = f"({part})(angles?)?", f"(angles?of|of)?({_ENDS[end]})"
            yield stem + end, f"{one}{other}|{other}{one}"
        # MATLAB's rays have a pair at each end, which `writetable` numbers.
        yield f"azo{end}", f"angleof{word}1"
        yield f"eo{end}", f"angleof{word}2"
        yield f"pair{end}", f"angleof{word}"


_SPELLINGS = [
    ("gain", _GAIN),
    ("gain_db", f"({_GAIN}|{_MAGNITUDE}|{_POWER})(in)?db"),
    ("gain_re", f"{_GAIN}(re|real)|re|real"),
    ("gain_im", f"{_GAIN}(im|imag)|im|imag"),
    ("gain_size", f"{_MAGNITUDE}|{_GAIN}(size|abs|mag|magnitude)"),
    ("gain_loss", "(pathloss|pl|loss|gainloss)((in)?db)?"),
    ("gain_dbm", f"({_GAIN}|{_POWER})(in)?dbm"),
    ("gain_power", f"{_POWER}|gainpower"),
    *(
        (stem + unit, f"({spelling}){ending}")
        for stem, spelling in (
            ("phase", f"({_GAIN}|{_PATH})(phases?|phs|phaseshifts?)"),
            *_angles(),
        )
        for unit, ending in _ANGLE_UNITS.items()
    ),
    *(
        (f"delay{unit}", f"((propagation|{_PATH})delay|dly|tau|toa)(in)?({ending})")
        for unit, ending in _DELAY_UNITS.items()
    ),
    *(
        (end + axis, end + axis[1:])
        for end in ("arrival", "departure")
        for axis in ("", "_x", "_y")
    ),
    ("mask", "masks?|(is)?valid"),
    ("frequency", "(carrier|center|centre)?(frequency|freq)(hz)?|fc(hz)?"),
    *(
        (name, f"({spelling})(id|index|idx|no|number)?")
        for name, spelling in (
            ("sample", "sample"),
            ("user", "user|ue"),
            ("receiver", "receiver|rx"),
            ("transmitter", "transmitter|tx"),
        )
    ),
]
"""Canonical names with patterns of their spellings. Of two forms of a quantity, the first wins."""
_CANONICAL = list(dict.fromkeys(name for name, _ in _SPELLINGS))


def squashed(name: str) -> str:
    """Drop case and separators, so that `aoaAz` and `AoA az` become one name."""
    return re.sub(r"[\W_]+", "", name.casefold())


@lru_cache(4096)
def canonical_name(name: str) -> str | None:
    """Return the canonical name for a spelling, or None if it is unknown."""
    if name in _CANONICAL:  # for most files, this avoids compiling all the patterns
        return name
    word = squashed(name)
    if not word[:1].isalpha() or len(word) < 2:
        return None
    # A plural is not a unit: `delays` may be in nanoseconds, unlike `delay_s`.
    word = word[:-1] if name.endswith(("delays", "taus")) else word
    return next(
        (canonical for canonical, spelling in _SPELLINGS if re.fullmatch(spelling, word)), None
    )


def stem(name: str) -> str:
    """Return a canonical name without its unit: `aoa` for `aoa_deg`."""
    return name.partition("_")[0]


def translated(names: Iterable[str]) -> Spellings:
    """Map canonical names to these spellings. Of two, the canonical one wins, or else the first."""
    spellings: Spellings = {}
    for name in names:
        if (canonical := canonical_name(name)) and (
            canonical not in spellings or canonical == name
        ):
            spellings[canonical] = name
    return {canonical: spellings[canonical] for canonical in _CANONICAL if canonical in spellings}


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


def has_tracer_gain(spellings: Spellings) -> bool:
    """Whether the gain is named as a loss or a power, as ray tracers give it."""
    word = squashed(spellings[first(spellings, "gain")[0]])
    return bool(re.search("loss|^pl|pow|pwr|dbm", word))


def is_shift(spellings: Spellings) -> bool:
    """Whether the phase is called a shift, which may be a lag or a lead."""
    return "shift" in spellings.get(gain_names(spellings)[-1], "")


def in_space(names: Collection[str]) -> bool:
    """Whether directions are an azimuth with a vertical angle, and not from the array's axis."""
    stems = {stem(name) for name in names}
    if "arrival" in stems:
        return False
    vertical = any(prefix + end in stems for prefix in VERTICALS for end in "ad")
    return (vertical and bool(stems & {"aoa", "aod", "azoa", "azod"})) or (
        bool(stems & {"azoa", "paira"}) and "aoa" not in stems
    )


def angle_names(spellings: Spellings) -> list[str]:
    """Return the names of the vertical angle and the azimuth at departure, and then at arrival."""
    names = []
    for end, word in (("d", "departure"), ("a", "arrival")):
        vertical = first(spellings, *(prefix + end for prefix in VERTICALS))
        azimuth = first(spellings, f"azo{end}") or first(spellings, f"ao{end}")
        if not vertical or not azimuth:
            lack = (
                f"zenith or elevation of {word}, such as zo{end}_deg, which is 90 for level paths"
                if azimuth
                else f"azimuth of {word}, such as ao{end}_deg"
            )
            raise ValueError(
                f"its directions are azimuths with zeniths or elevations, but it lacks the {lack}; "
                f"it has {', '.join(spellings.values())}"
            )
        names += vertical + azimuth
    return names
