"""Gains, angles and delays in the model's units, from columns or arrays in a user's own.

A reading changes only where the values rule out the usual one. Where they merely make it unlikely,
it stands, with a warning. The counts below keep an ordinary file's chance of one near 1e-6.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.channels.paths import MOST_ANGLE, MOST_COSINE
from fastorch.io.names import Spelt, is_shift
from fastorch.io.options import option
from fastorch.io.phases import OFFER, require_draw, without_phases
from fastorch.io.reading import Source

Values = dict[str, NDArray[Any]]
Mask = NDArray[np.bool_]

DELAYS = ("delay_s", "delay_ns", "delay_us", "delay")
SECONDS = {"s": 1.0, "us": 1e-6, "ns": 1e-9}
_LONGEST_DELAY = 0.3
"""Seconds: to a geostationary satellite and back."""
_GAIN_WORDS = {
    "amplitude": "real amplitudes",
    "power": "powers",
    "db": "decibels (dB)",
    "loss-db": "losses in dB",
}
_STATED = {"db": "db", "dbm": "db", "loss": "loss-db", "power": "power"}
"""The unit that the end of a gain's name states."""
_MANY_SIGNS = 16
"""So many real gains with no minus among them are magnitudes."""
WORDS = {"rad": "radians", "deg": "degrees"}


def _named(values: Values, stem: str) -> tuple[str, str | None]:
    """The name under which a quantity stands, and the unit that the name states."""
    name = next((name for name in values if name.partition("_")[0] == stem), "")
    return name, name.partition("_")[2] or None


def radians(values: NDArray[Any], unit: str) -> NDArray[Any]:
    return np.deg2rad(values) if unit == "deg" else values


def looks_like_radians(degrees: NDArray[Any], least: int = 4) -> bool:
    fractions = np.unique(degrees[degrees % 1 != 0])
    return len(fractions) >= least and bool(np.abs(degrees).max() <= MOST_ANGLE)


def gains(source: Source, values: Values, used: Mask) -> NDArray[Any]:
    """Complex amplitudes from `gain`, `gain_db` or `gain_re` and `gain_im`, and any `phase`."""
    name, stated = _named(values, "gain")
    gain = values["gain_re"] + 1j * values["gain_im"] if "gain_re" in values else values[name]
    has_phase = bool(_named(values, "phase")[0])
    if np.iscomplexobj(gain) and gain[used].imag.any():
        if source.options.gain_unit not in (None, "amplitude") or stated in _STATED:
            raise ValueError("the gains are complex, so they can only be amplitudes")
        if has_phase and not _is_phase_of(values[_named(values, "phase")[0]], gain):
            source.doubt(
                "the phase is ignored, since the gains are complex and may hold it already; if "
                "they do not, multiply them by it"
            )
        source.assume("gains are complex amplitudes")
        return gain
    phased = has_phase or source.options.draw_phases is not None
    unit = source.options.gain_unit or _gain_unit(source, gain[used].real, stated, phased)
    source.assume(f"gains are {_GAIN_WORDS[unit]}" + ", with no phase" * (not has_phase))
    if unit == "power":
        if (gain[used].real < 0).any():
            raise ValueError(f"a power is negative; for decibels give {option('gain_unit', 'db')}")
        gain = np.sqrt(gain)
    elif unit != "amplitude":
        gain = np.where(used, 10 ** ((gain.real if unit == "db" else -gain.real) / 20), 0)
    if has_phase:
        gain = gain * np.exp(1j * phases(source, values, gain != 0))
    return gain


def _is_phase_of(phase: NDArray[Any], gain: NDArray[Any]) -> bool:
    turned = (gain * np.exp(-1j * radians(phase, unit)) for unit in WORDS)
    return any(np.abs(np.angle(own[gain != 0])).max() < 1e-3 for own in turned)


def path_gains(source: Source, values: Values, used: Mask, lack: str = "") -> NDArray[Any]:
    """As `gains`, for paths. A lack of phases is a warning, or with `lack` that refusal."""
    name, stated = _named(values, "gain")
    real = values[name][used].real
    bare = "gain_re" not in values and not _named(values, "phase")[0]
    bare = bare and not values[name][used].imag.any()
    signed = stated is None and real.min(initial=0) < 0 < real.max(initial=0) and real.mean() > -3
    told, asked = source.options.gain_unit, source.options.draw_phases is not None
    if bare and lack and not signed and told != "amplitude":
        require_draw(source, lack)  # before any doubt of the unit, which matters less
    gain = np.where(used, gains(source, values, used), 0)
    if stated == "dbm":
        gain = gain * 10 ** (-traced_power(source, None, "it has received powers only") / 20)
    elif source.options.traced_power_dbm is not None:
        gain = gain * 10 ** (-traced_power(source, None, "") / 20)
    real = real[real != 0]
    sizes = stated or (len(real) >= _MANY_SIGNS and real.min() > 0 and not _like_losses(real))
    if bare and (asked or (sizes and not told)):
        gain = without_phases(source, gain)
    source.use(gain.astype(complex))
    return gain


def traced_power(source: Source, own: float | None, lack: str) -> float:
    """The dBm to take from received powers. `lack` says why the source's `own` may be None."""
    given = source.options.traced_power_dbm
    if given is None and own is None:
        source.doubt(
            f"{lack}, so the transmit power is taken as 0 dBm; give {option('traced_power_dbm')}"
        )
    power = (own or 0.0) if given is None else given
    source.assume(f"gains are received powers less a transmit power of {power:g} dBm")
    return power


def _gain_unit(source: Source, gain: NDArray[Any], stated: str | None, has_phase: bool) -> str:
    unit = _STATED.get(stated or "", "amplitude")
    gain = gain[np.isfinite(gain) & (gain != 0)]
    if not gain.size:
        return unit
    negative = np.mean(gain < 0)
    if unit == "power" and negative:
        return "db"
    if unit == "amplitude" and has_phase and negative > 0.5 and gain.mean() < -3:
        return "db"  # beside a phase, an amplitude has no use for a sign
    if stated == "size" and negative:
        raise ValueError(f"a magnitude is negative; for decibels give {option('gain_unit', 'db')}")
    if unit == "amplitude" and (
        (has_phase and negative) or gain.max() < -20 or (negative > 0.8 and gain.mean() < -3)
    ):
        likely = "db"
    elif unit == "db" and len(set(gain)) >= 8 and ((gain > 0) & (gain < 1)).all():
        likely = "amplitude"
    elif unit == "loss-db" and negative > 0.5:
        likely = "db"
    elif unit != "loss-db" and _like_losses(gain):
        likely = "loss-db"
    else:
        return unit
    source.doubt(
        f"the gains run from {gain.min():.3g} to {gain.max():.3g} and are read as "
        f"{_GAIN_WORDS[unit]}, but look like {_GAIN_WORDS[likely]}; give "
        f"{option('gain_unit', likely)}, or {unit}"
        + f". It has no phases either; for paths, {OFFER}"
        * (not has_phase)
    )
    return unit


def _like_losses(gain: NDArray[Any]) -> bool:
    return bool(gain.min() > 40 and gain.max() < 300)


def phases(source: Source, values: Values, live: Mask) -> NDArray[Any]:
    name, stated = _named(values, "phase")
    phase, unit = values[name][live], source.options.phase_unit
    if unit is None:
        # Radians may be unwrapped, but those seldom end just short of 180 or 360.
        like_degrees = phase.size > 0 and 10 * math.pi < np.abs(phase).max() <= 360
        unit = stated or ("deg" if like_degrees else "rad")
        if unit == "rad":
            odd = like_degrees or (not stated and (np.abs(phase) > 2 * MOST_ANGLE).any())
        else:
            odd = looks_like_radians(phase, 6) and 3 < np.ptp(phase) <= MOST_ANGLE
        if odd:
            other = "rad" if unit == "deg" else "deg"
            source.doubt(
                f"{name} is read in {WORDS[unit]}, but looks like {WORDS[other]}; give "
                f"{option('phase_unit', other)}, or {unit}"
            )
    source.assume(f"{name} is in {WORDS[unit]}")
    return radians(values[name], unit)


def line_angles(source: Source, values: Values, live: Mask) -> list[NDArray[Any]]:
    """Arrival and departure in radians from the array's axis."""
    kind, given = source.options.angles, source.options.angle_unit
    names, stated = zip(*(_named(values, stem) for stem in ("aoa", "aod")), strict=True)
    ends = [values[name] for name in names]
    both = np.concatenate([end[live] for end in ends])
    largest = np.abs(both).max(initial=0)
    if kind in ("zenith", "elevation"):
        raise ValueError(f"angles={kind!r} is for Sigma; choose from axis, broadside, cosine")
    if kind == "cosine":
        if largest > MOST_COSINE:
            raise ValueError(f"the angles reach {largest:.4g}, so they are not cosines")
        source.assume("aoa and aod are cosines of the angle from the array's axis")
        return [np.arccos(np.clip(end, -1, 1)) for end in ends]
    units = [given or own or ("deg" if largest > 2 * MOST_ANGLE else "rad") for own in stated]
    for name, end, unit in zip(names, ends, units, strict=True):
        reach = np.abs(end[live]).max(initial=0)
        if reach > (360 if unit == "deg" else MOST_ANGLE):
            hint = f"; for degrees give {option('angle_unit', 'deg')}" * (unit == "rad")
            raise ValueError(f"{name} reaches {reach:.4g}, more than a turn in {WORDS[unit]}{hint}")
    in_degrees = [end[live] for end, unit in zip(ends, units, strict=True) if unit == "deg"]
    odd = not given and any(map(looks_like_radians, [*in_degrees, *[both] * (len(in_degrees) > 1)]))
    if odd:
        source.doubt(
            "angles that are read in degrees stay below 6.3, and look like radians; give "
            f"{option('angle_unit', 'rad')}, or deg"
        )
    ends = [radians(end, unit) for end, unit in zip(ends, units, strict=True)]
    if kind is None and not odd:
        _doubt_origin(source, np.concatenate([end[live] for end in ends]), not in_degrees)
    origin = "broadside" if kind == "broadside" else "the array's axis"
    source.assume(
        f"{names[0]} is in {WORDS[units[0]]} and {names[1]} in {WORDS[units[1]]}, from {origin}"
    )
    if kind == "broadside":
        return [np.where(end < -math.pi, -1.5 * math.pi, math.pi / 2) - end for end in ends]
    return ends


def _doubt_origin(source: Source, angles: NDArray[Any], may_be_cosines: bool) -> None:
    """Angles from the axis lie in [0, π], or go all the way round."""
    low, high = angles.min(initial=math.inf), np.abs(angles).max(initial=0)
    cosines = may_be_cosines and high <= 1 + 1e-9 and (low < 0 or len(np.unique(angles)) >= 12)
    if cosines or (low < 0 and high <= math.pi / 2 + 1e-5):
        looks = "cosines, or angles from broadside" if cosines else "angles from broadside"
        source.doubt(
            f"the angles are read from the array's axis, but all lie within "
            f"±{'1' if cosines else '90°'} and look like {looks}; give "
            f"{option('angles', 'cosine' if cosines else 'broadside')}, or axis"
        )


def delays(
    source: Source,
    values: Values,
    live: Mask,
    about: str = ", and the gains hold the carrier's phase",
) -> NDArray[Any] | None:
    """Seconds. Doubtful ones are left out, since a narrow band has no need of them."""
    name, stated = _named(values, "delay")
    if not name:
        return None
    unit = source.options.delay_unit or stated or "s"
    delay = np.where(live, values[name], 0) * SECONDS[unit]
    if not np.isfinite(delay).all():
        source.doubt(f"{name} is left out, since some paths have no number there")
    elif source.options.delay_unit is None and not plausible_seconds(delay):
        source.doubt(
            f"{name} is left out, since it reaches {np.abs(delay).max():.3g} s if it is in {unit}; "
            f"give {option('delay_unit', 'ns' if unit == 's' else 's')}"
        )
    elif source.options.delay_unit is None and (delay < 0).any():
        source.doubt(
            f"{name} is left out, since some are negative; if they count from a later path, give "
            + option("delay_unit", unit)
        )
    else:
        source.assume(f"{name} is in {unit}{about}")
        return delay
    return None


def plausible_seconds(delay: NDArray[Any]) -> bool:
    longest = np.abs(delay).max(initial=0)
    return bool(longest == 0 or 1e-13 < longest < _LONGEST_DELAY)


def in_model_units(source: Source, spelt: Spelt, values: Values, used: Mask) -> Values:
    """The arrays of `paths_from_arrays`. Entries that are not `used` are zero, as padding."""
    gain = path_gains(source, values, used)
    if is_shift(spelt):
        source.doubt(
            "its phase shift is taken as the gain's own phase, but MATLAB's rays give a lag; "
            "negate it if it is one, and name it phase"
        )
    live = gain != 0
    if "arrival" in values:
        source.assume("directions are cosines along the arrays' two axes")
        ends = {name: values[name] for name in ("arrival", "departure")}
        for name, cosines in ends.items():
            if 1.02 < (length := np.linalg.norm(cosines[live], axis=-1).max(initial=0)) < 1.42:
                source.doubt(
                    f"the two cosines of {name} have a length of up to {length:.3g}, and those of "
                    "a direction at most 1; are they along axes at right angles?"
                )
    else:
        ends = dict(zip(("aoa", "aod"), line_angles(source, values, live), strict=True))
    delay = delays(source, values, live)
    return {"gain": gain, **ends} | ({} if delay is None else {"delay": delay})


def port_gains(source: Source, values: Values) -> NDArray[Any]:
    """As `gains`, for channels by port. A measured gain is hardly ever real."""
    real = list(values) == ["gain"] and not values["gain"].imag.any()
    gain = gains(source, values, np.ones(next(iter(values.values())).shape, bool))
    if real and source.options.gain_unit is None:
        source.doubt(
            "the gains are real, and no phase is given; add phase_deg or phase_rad, or give "
            + option("gain_unit", "amplitude")
        )
    return gain
