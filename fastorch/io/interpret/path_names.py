"""The names of a path's directions and delay, which join those of `vocabulary`."""

from collections.abc import Collection, Iterable
from functools import lru_cache

from fastorch.io.interpret import vocabulary
from fastorch.io.interpret.vocabulary import Spellings, first, squashed, stem
from fastorch.io.reading.options import option

VERTICALS = {"zo": "zenith", "eo": "elevation", "elo": "either"}
"""The meaning of each stem of a vertical angle, to which `a` (arrival) or `d` (departure) is added.
By `_el` ray tracers mean the zenith and others the elevation, so only the values can tell."""

_PARTS = {
    "azo": "az|azi|azim|azimuths?|phi",
    "zo": "zen|zeniths?|theta",
    "elo": "el|ele|elev|elevations?",
}
_ENDS = {"a": "aoas?|doas?|arrivals?|arr|rx|r", "d": "aods?|dods?|departures?|dep|tx|t"}
_DELAY_UNITS = {"_s": "s|sec", "_ns": "ns", "_us": "[uμ]s", "": ""}


def _angles() -> Iterable[tuple[str, str]]:
    for end, word in (("a", "arrival"), ("d", "departure")):
        yield f"ao{end}", f"(angles?)?[ad]o{end}s?"
        for prefix in ("zo", "eo"):
            yield prefix + end, f"(angles?)?{prefix}{end}s?"
        for prefix, part in _PARTS.items():
            one, other = f"({part})(angles?)?", f"(angles?of|of)?({_ENDS[end]})"
            yield prefix + end, f"{one}{other}|{other}{one}"
        # MATLAB's rays have a pair at each end, which `writetable` numbers.
        yield f"azo{end}", f"angleof{word}1"
        yield f"eo{end}", f"angleof{word}2"
        yield f"pair{end}", f"angleof{word}"


_SPELLINGS = [
    *vocabulary.GAINS,
    *(
        (name + unit, f"({spelling}){ending}")
        for name, spelling in _angles()
        for unit, ending in vocabulary.ANGLE_UNITS.items()
    ),
    *(
        (f"delay{unit}", f"((propagation|{vocabulary.PATH})delay|dly|tau|toa)(in)?({ending})")
        for unit, ending in _DELAY_UNITS.items()
    ),
    *(
        (end + axis, end + axis[1:])
        for end in ("arrival", "departure")
        for axis in ("", "_x", "_y")
    ),
    ("mask", "masks?|(is)?valid"),
    *vocabulary.frequencies("frequency", "(carrier|center|centre)?(frequency|freq)|fc"),
    *vocabulary.LABELS,
    *vocabulary.labels(receiver="receiver|rx", transmitter="transmitter|tx"),
]
_CANONICAL = list(dict.fromkeys(name for name, _ in _SPELLINGS))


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
    return vocabulary.look_up(word, _SPELLINGS)


def translated(names: Iterable[str]) -> Spellings:
    """Map canonical names to these spellings. Of two, the canonical one wins, or else the first."""
    spellings: Spellings = {}
    for name in names:
        if (canonical := canonical_name(name)) and (
            canonical not in spellings or canonical == name
        ):
            spellings[canonical] = name
    return {canonical: spellings[canonical] for canonical in _CANONICAL if canonical in spellings}


def has_directions(names: Iterable[str]) -> bool:
    """Whether any of these spellings is that of a direction."""
    directions = {"arrival", "departure", *(name for name, _ in _angles())}
    return any(stem(name) in directions for name in translated(names))


def has_tracer_gain(spellings: Spellings) -> bool:
    """Whether the gain is named as a loss or a power, as ray tracers give it."""
    return vocabulary.is_power(spellings[first(spellings, "gain")[0]])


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
                f"it has {', '.join(spellings.values())}, and {option('columns')} names others"
            )
        names += vertical + azimuth
    return names
