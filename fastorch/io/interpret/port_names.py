"""The names that users give to the columns and arrays of channels by port."""

import re
from collections.abc import Iterable
from functools import lru_cache

from fastorch.io.interpret import vocabulary
from fastorch.io.interpret.vocabulary import Patterns, Spellings, look_up, squashed, stem
from fastorch.io.reading.options import option

KEYS = ("sample", "user", "antenna", "port")
"""The keys that identify an entry, in the order of the axes of `H`."""
ENDS = {"": "port", "bs_": "antenna"}
"""The prefix of each end's positions, and what a file calls one of its ports."""
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
LENGTHS = ("", "_wavelengths", *(f"_{unit}" for unit in METRES))
"""The unit suffixes that the name of a position may have."""

_CHANNEL = r"(trc\d+)?(h|s21)"
_PARTS = {
    "gain_db": "(log)?(mag|magnitude)?db|logmag",
    "gain_re": "re|real",
    "gain_im": "im|imag|imaginary",
    "gain_size": "(lin)?(mag|magnitude)|abs",
    "phase": "phase|ang|angle|arg",
    "phase_rad": "(phase|ang|angle|arg)?(rad|radians)",
    "phase_deg": "(phase|ang|angle|arg)?(deg|degrees)",
}
_OF_CHANNEL: Patterns = [
    ("gain", _CHANNEL),
    # Instruments put the part after the trace or before it, and may then repeat the unit.
    *((name, f"{_CHANNEL}({part})|({part}){_CHANNEL}") for name, part in _PARTS.items()),
    *((f"phase_{u}", f"({_PARTS['phase']})?({u})?{_CHANNEL}{u}") for u in ("rad", "deg")),
    ("gain_db", f"(db|mag){_CHANNEL}db"),
]
_OTHERS: Patterns = [
    *vocabulary.GAINS,
    *vocabulary.LABELS,
    *vocabulary.labels(antenna="(bs)?antenna|bsport", port="port", subcarrier="subcarrier"),
    *vocabulary.frequencies("frequency", "f|freqs?|frequency|frequencies"),
    *vocabulary.frequencies("carrier_frequency", "fc|(carrier|center|centre)(freq|frequency)"),
    *vocabulary.frequencies("frequency_offset", "frequencyoffsets?"),
]
_LENGTH = re.compile(r"(.+?)(?:_(?:(wavelengths?|lambda|λ)|(mm|cm|m)))?")
_LENGTHS = {
    **dict.fromkeys(("x", "pos", "position", "positions", "places"), "x"),
    **dict.fromkeys(("bs_x", "bs_places"), "bs_x"),
    **dict.fromkeys(("wavelength", "lambda", "lamda", "λ"), "wavelength"),
    **{name: name for name in ("y", "bs_y")},
}
_FORMS = list(dict.fromkeys(name for name, _ in vocabulary.GAINS))


@lru_cache(4096)
def canonical_name(name: str) -> str | None:
    """Return the canonical name for a spelling, or None if it is unknown."""
    length = _LENGTH.fullmatch(name.casefold())
    if length and length[1] in _LENGTHS:
        unit = "_wavelengths" if length[2] else f"_{length[3]}" if length[3] else ""
        return _LENGTHS[length[1]] + unit
    return look_up(squashed(name), _OF_CHANNEL + _OTHERS)


def names_the_channel(name: str) -> bool:
    """Whether this is `H` or `S21`, or a part of one, which no table of paths is likely to have."""
    return look_up(squashed(name), _OF_CHANNEL) is not None


def translated(names: Iterable[str]) -> Spellings:
    """Map canonical names to these spellings, with only one form of the gain, which comes first.

    `H` or `S21` outranks a gain, and a gain outranks a power or a loss, which may be the link's.
    """

    def rank(name: str) -> int:
        return 0 if names_the_channel(name) else 2 if vocabulary.is_power(name) else 1

    spellings: Spellings = {}
    for name in sorted(filter(canonical_name, names), key=rank):
        canonical = canonical_name(name) or ""
        earlier = spellings.setdefault(canonical, name)
        is_setting = stem(canonical) in ("carrier", "wavelength")  # a file may repeat those
        if earlier == name or rank(earlier) < rank(name) or is_setting:
            continue
        if canonical in _FORMS or canonical not in (earlier, name):
            raise ValueError(
                f"{canonical} appears twice, as {earlier} and {name}; choose with "
                + option("columns", {canonical: earlier})
            )
        spellings[canonical] = canonical
    for worst in range(3):
        forms = [n for n in _FORMS if n in spellings]
        forms = [n for n in forms if stem(n) == "phase" or rank(spellings[n]) <= worst]
        if is_whole(chosen := [n for n in vocabulary.gain_names(forms) if n in forms]):
            break
    gain = {name: spellings[name] for name in (chosen if is_whole(chosen) else forms)}
    if "gain_size" in gain and "gain" not in gain:  # real gains are amplitudes by default
        gain = {name.removesuffix("_size"): spelling for name, spelling in gain.items()}
    return gain | {name: spelling for name, spelling in spellings.items() if name not in _FORMS}


def is_whole(gain: list[str]) -> bool:
    """Whether these names, from `vocabulary.gain_names`, give a channel."""
    return len(gain) == 2 or gain in (["gain"], ["gain_size"])


def gain_names(spellings: Spellings, found: str) -> list[str]:
    """Return the names of the gain's two parts, or of the gain and any phase.

    `found` lists the file's columns or arrays, for the error message.
    """
    gain = [name for name in vocabulary.gain_names(spellings) if name in spellings]
    if is_whole(gain):
        return gain
    known = ", ".join(name for name in spellings if name in _FORMS)
    raise ValueError(
        "it needs one of gain_re with gain_im, a complex gain, or gain_db or a magnitude with "
        f"phase_deg or phase_rad; but it has {known or 'none'} ({found}); say which is which, as "
        f"in {option('columns', {'gain_db': 'NAME', 'phase_deg': 'NAME'})}"
    )


def named(names: Iterable[str], quantity: str) -> list[str]:
    """Return the one canonical name of a quantity in any unit, as a list of one name or none."""
    found = [name for name in names if vocabulary.quantity(name) == quantity]
    if len(found) > 1:
        raise ValueError(
            f"keep only one of {' or '.join(found)}, or choose with {option('columns')}"
        )
    return found


def position_names(names: Iterable[str], prefix: str) -> list[str]:
    """Return the names of one end's x and y coordinates, as far as they are among `names`."""
    x, y = (named(names, prefix + axis) for axis in "xy")
    if y and not x:
        along = {f"{prefix}x{y[0][len(prefix) + 1 :]}": y[0]}
        raise ValueError(
            f"it has {y[0]} but no {prefix}x; if that is the position on a line, give "
            + option("columns", along)
        )
    return x + y
