"""What people call the quantities of a path, in tables and in arrays.

Each spelling stands for a name of the form `stem` or `stem_unit`, which later code goes by.
"""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache

Spelt = dict[str, str]
"""Our name for each quantity that a file has, with the file's own."""

VERTICALS = {"zo": "zenith", "eo": "elevation", "elo": "either"}
"""The stems of vertical angles, before their end's letter: `a` for arrival and `d` for departure.
Tracers mean the zenith by `_el` and others the elevation, so only its values can tell."""

_PATH = "(average|avg|complex|channel)?(path|ray|cluster)?"
_GAIN, _SIZE = f"{_PATH}gains?", f"{_PATH}(mag|magnitudes?|amp|amplitudes?|abs|modulus)"
_POWER = f"(rx|received|relative)?{_PATH}(powers?|pow|pwr)"
_PARTS = {
    "azo": "az|azi|azim|azimuths?|phi",
    "zo": "zen|zeniths?|theta",
    "elo": "el|ele|elev|elevations?",
}
_ENDS = {"a": "aoas?|doas?|arrivals?|arr|rx|r", "d": "aods?|dods?|departures?|dep|tx|t"}
_TURNS = {"": "", "_rad": "(in)?(rad|radians?)", "_deg": "(in)?(deg|degrees?)"}
_TIMES = {"_s": "s|sec", "_ns": "ns", "_us": "[uμ]s", "": ""}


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
    ("gain_db", f"({_GAIN}|{_SIZE}|{_POWER})(in)?db"),
    ("gain_re", f"{_GAIN}(re|real)|re|real"),
    ("gain_im", f"{_GAIN}(im|imag)|im|imag"),
    ("gain_size", f"{_SIZE}|{_GAIN}(size|abs|mag|magnitude)"),
    ("gain_loss", "(pathloss|pl|loss|gainloss)((in)?db)?"),
    ("gain_dbm", f"({_GAIN}|{_POWER})(in)?dbm"),
    ("gain_power", f"{_POWER}|gainpower"),
    *(
        (stem + unit, f"({spelling}){ending}")
        for stem, spelling in (
            ("phase", f"({_GAIN}|{_PATH})(phases?|phs|phaseshifts?)"),
            *_angles(),
        )
        for unit, ending in _TURNS.items()
    ),
    *(
        (f"delay{unit}", f"((propagation|{_PATH})delay|dly|tau|toa)(in)?({ending})")
        for unit, ending in _TIMES.items()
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
"""Where a file has a quantity twice, the first here is read."""
_OURS = list(dict.fromkeys(name for name, _ in _SPELLINGS))


def squashed(name: str) -> str:
    """Without case or separators, so that `aoaAz` and `AoA az` are one name."""
    return re.sub(r"[\W_]+", "", name.casefold())


@lru_cache(4096)
def our_name(name: str) -> str | None:
    if name in _OURS:  # which spares most files the compiling of every spelling
        return name
    word = squashed(name)
    if not word[:1].isalpha() or len(word) < 2:
        return None
    # A plural is not a unit: `delays` may be in nanoseconds, unlike `delay_s`.
    word = word[:-1] if name.endswith(("delays", "taus")) else word
    return next((ours for ours, spelling in _SPELLINGS if re.fullmatch(spelling, word)), None)


def stem(name: str) -> str:
    return name.partition("_")[0]


def translated(names: Iterable[str]) -> Spelt:
    """Of two spellings of one name, our own wins, and then the first."""
    spelt: Spelt = {}
    for name in names:
        if (ours := our_name(name)) and (ours not in spelt or ours == name):
            spelt[ours] = name
    return {ours: spelt[ours] for ours in _OURS if ours in spelt}


def first(names: Iterable[str], *stems: str) -> list[str]:
    """The first of `names` with one of these stems, if any."""
    return [name for name in names if stem(name) in stems][:1]


def gain_names(names: Collection[str]) -> list[str]:
    """The gain's two parts, or the gain and any phase."""
    gain, phase = first(names, "gain"), first(names, "phase")
    parts = ["gain_re", "gain_im"]
    if gain and (gain[0] in parts or (gain != ["gain"] and not phase and {*parts} <= {*names})):
        return parts
    return gain + phase * bool(gain)


def is_tracers(spelt: Spelt) -> bool:
    """Whether the gain is given as tracers give it, as a loss or a power, and not as ours is."""
    word = squashed(spelt[first(spelt, "gain")[0]])
    return bool(re.search("loss|^pl|pow|pwr|dbm", word))


def is_shift(spelt: Spelt) -> bool:
    """Whether the phase is called a shift, which may be a lag or a lead."""
    return "shift" in spelt.get(gain_names(spelt)[-1], "")


def in_space(names: Collection[str]) -> bool:
    """Whether directions are an azimuth with a vertical angle, and not from the array's axis."""
    stems = {stem(name) for name in names}
    if "arrival" in stems:
        return False
    vertical = any(own + end in stems for own in VERTICALS for end in "ad")
    return (vertical and bool(stems & {"aoa", "aod", "azoa", "azod"})) or (
        bool(stems & {"azoa", "paira"}) and "aoa" not in stems
    )


def angle_names(spelt: Spelt) -> list[str]:
    """The vertical angle and the azimuth at departure, and then at arrival."""
    names = []
    for end, word in (("d", "departure"), ("a", "arrival")):
        vertical = first(spelt, *(own + end for own in VERTICALS))
        azimuth = first(spelt, f"azo{end}") or first(spelt, f"ao{end}")
        if not vertical or not azimuth:
            lack = (
                f"zenith or elevation of {word}, such as zo{end}_deg, which is 90 for level paths"
                if azimuth
                else f"azimuth of {word}, such as ao{end}_deg"
            )
            raise ValueError(
                f"its directions are azimuths with zeniths or elevations, but it lacks the {lack}; "
                f"it has {', '.join(spelt.values())}"
            )
        names += vertical + azimuth
    return names
