"""The names that users give to the columns and arrays of channels by port."""

from collections.abc import Collection

from fastorch.io.interpret.places import HERTZ, LENGTHS


def _combine(stems: dict[str, str], endings: dict[str, str]) -> dict[str, str]:
    """Map every spelling of a stem plus an ending to its canonical name.

    Each key is a canonical part of a name, and its value lists other spellings, split by spaces.
    """
    return {
        stem + ending: name + end
        for name, others in stems.items()
        for stem in (name, *others.split())
        for end, other_endings in endings.items()
        for ending in (end, *other_endings.split())
    }


_PARTS = {"_re": "_real", "_im": "_imag", "": "_abs _mag", "_db": "_mag_db"}
_UNITS = dict.fromkeys(LENGTHS, "") | {"_wavelengths": "_wavelength _lambda _λ"}
SPELLINGS = {
    **_combine({"gain": "h s21"}, _PARTS),
    **_combine({"gain": "magnitude mag amplitude abs"}, {"": "", "_db": ""}),
    **_combine({"gain_re": "re real", "gain_im": "im imag imaginary"}, {"": ""}),
    **_combine(
        {"phase": "phases h_phase s21_phase"}, {"": "", "_deg": "_degrees", "_rad": "_radians"}
    ),
    **_combine({"x": "pos position positions places", "y": "", "bs_x": "", "bs_y": ""}, _UNITS),
    **_combine({"frequency": "freq f fc"}, {name.removeprefix("frequency"): "" for name in HERTZ}),
    **_combine({"sample": "", "user": "ue", "port": ""}, {"": "_id _index"}),
    **_combine({"antenna": "bs_antenna bs_port"}, {"": "_id _index"}),
}
"""Each spelling, in lower case, with the name that it stands for."""
PHASES = ("phase_deg", "phase_rad", "phase")


def gain_names(names: Collection[str]) -> list[str]:
    """Return the names of the gain's real and imaginary parts, or of the gain and any phase."""
    gains, phases = (
        [name for name in group if name in names]
        for group in (("gain", "gain_db", "gain_re", "gain_im"), PHASES)
    )
    if gains == ["gain_re", "gain_im"]:
        return gains
    if (gains == ["gain"] and not phases) or (
        gains in (["gain"], ["gain_db"]) and len(phases) == 1
    ):
        return gains + phases
    raise ValueError(
        "it needs one of gain_re with gain_im, a complex gain, or gain_db or a magnitude with "
        f"phase_deg or phase_rad; but it has {', '.join(gains + phases) or 'none'}"
    )
