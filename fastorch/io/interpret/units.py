"""Converting a file's gains, phases and delays to the model's units.

Another unit is chosen only if the values rule out the usual one. If they merely make it unlikely,
it is kept, with a warning. The thresholds on counts below keep the chance of such a warning for an
ordinary file near 1e-6.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.channels.paths import MOST_ANGLE
from fastorch.io.interpret.phases import OFFER, require_draw, without_phases
from fastorch.io.interpret.vocabulary import Spellings, is_shift
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Source

Values = dict[str, NDArray[Any]]
"""Numeric columns or arrays by canonical name."""
Mask = NDArray[np.bool_]

DELAYS = ("delay_s", "delay_ns", "delay_us", "delay")
SECONDS = {"s": 1.0, "us": 1e-6, "ns": 1e-9}
_MAX_DELAY = 0.3
"""The longest plausible delay in seconds: to a geostationary satellite and back."""
_GAIN_WORDS = {
    "amplitude": "real amplitudes",
    "power": "powers",
    "db": "decibels (dB)",
    "loss-db": "losses in dB",
}
_UNIT_OF_SUFFIX = {"db": "db", "dbm": "db", "loss": "loss-db", "power": "power"}
"""The unit that the end of a gain's name states."""
_MANY_SIGNS = 16
"""The number of real gains that are taken as magnitudes if none of them is negative."""
WORDS = {"rad": "radians", "deg": "degrees"}


def named(values: Values, stem: str) -> tuple[str, str | None]:
    """Return the name in `values` with this stem ("" if none), and the unit that it states."""
    name = next((name for name in values if name.partition("_")[0] == stem), "")
    return name, name.partition("_")[2] or None


def radians(values: NDArray[Any], unit: str) -> NDArray[Any]:
    """Convert angles in `unit`, which is `rad` or `deg`, to radians."""
    return np.deg2rad(values) if unit == "deg" else values


def looks_like_radians(degrees: NDArray[Any], least: int = 4) -> bool:
    """Whether supposed degrees stay within 2π, and have `least` or more distinct non-integers."""
    small = np.abs(degrees).max(initial=0) <= MOST_ANGLE
    return bool(small and len(np.unique(degrees[degrees % 1 != 0])) >= least)


def gains(source: Source, values: Values, used: Mask) -> NDArray[Any]:
    """Return amplitudes from `gain`, `gain_db` or `gain_re` and `gain_im`, and any `phase`.

    Only the entries where `used` is true decide the unit.
    """
    name, stated = named(values, "gain")
    gain = values["gain_re"] + 1j * values["gain_im"] if "gain_re" in values else values[name]
    has_phase = bool(named(values, "phase")[0])
    if np.iscomplexobj(gain) and gain[used].imag.any():
        if source.options.gain_unit not in (None, "amplitude") or stated in _UNIT_OF_SUFFIX:
            raise ValueError("the gains are complex, so they can only be amplitudes")
        if has_phase and not _is_phase_of(values[named(values, "phase")[0]], gain):
            source.warn(
                "the phase is ignored, since the gains are complex and may hold it already; if "
                "they do not, multiply them by it"
            )
        source.assume("gains are complex amplitudes")
        return gain
    gets_phase = has_phase or source.options.draw_phases is not None
    unit = source.options.gain_unit or _gain_unit(source, gain[used].real, stated, gets_phase)
    source.assume(
        f"gains are {_GAIN_WORDS[unit]}" + ", with no phase" * (not has_phase), shown=True
    )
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
    residuals = (gain * np.exp(-1j * radians(phase, unit)) for unit in WORDS)
    return any(np.abs(np.angle(residual[gain != 0])).max() < 1e-3 for residual in residuals)


def path_gains(source: Source, values: Values, used: Mask, lack: str = "") -> NDArray[Any]:
    """Like `gains`, for paths. Entries that are not `used` become zero.

    Missing phases get a warning, or an error if its message is given as `lack`.
    """
    name, stated = named(values, "gain")
    real = values[name][used].real
    lacks_phase = "gain_re" not in values and not named(values, "phase")[0]
    lacks_phase = lacks_phase and not values[name][used].imag.any()
    signed = stated is None and real.min(initial=0) < 0 < real.max(initial=0) and real.mean() > -3
    given_unit, may_draw = source.options.gain_unit, source.options.draw_phases is not None
    if lacks_phase and lack and not signed and given_unit != "amplitude":
        require_draw(source, lack)  # before any warning about the unit, which matters less
    gain = _less_power(source, np.where(used, gains(source, values, used), 0), stated)
    real = real[real != 0]
    magnitudes = stated or (len(real) >= _MANY_SIGNS and real.min() > 0 and not _like_losses(real))
    if lacks_phase and (may_draw or (magnitudes and not given_unit)):
        gain = without_phases(source, gain)
    source.use(gain.astype(complex))
    return gain


def _less_power(source: Source, gain: NDArray[Any], unit: str | None) -> NDArray[Any]:
    """Divide by the transmit power, if the gains are in dBm or the user gives that power."""
    if unit != "dbm" and source.options.traced_power_dbm is None:
        return gain
    return gain * 10 ** (-traced_power(source, None, "it has received powers only") / 20)


def warn_of_shift(source: Source, spellings: Spellings) -> None:
    """Warn if the phase is called a shift, since programs give that either sign."""
    if is_shift(spellings):
        source.warn(
            "its phase shift is taken as the gain's own phase, but MATLAB's rays give a lag; "
            "negate it if it is one, and name it phase"
        )


def traced_power(source: Source, stated: float | None, lack: str) -> float:
    """Return the transmit power in dBm, which is subtracted from received powers.

    The user's option overrides the source's `stated` power. If there is neither, the result is 0,
    with a warning that gives `lack` as the reason.
    """
    given = source.options.traced_power_dbm
    if given is None and stated is None:
        source.warn(
            f"{lack}, so the transmit power is taken as 0 dBm; give {option('traced_power_dbm')}"
        )
    power = (stated or 0.0) if given is None else given
    source.assume(f"gains are received powers less a transmit power of {power:g} dBm")
    return power


def _gain_unit(source: Source, gain: NDArray[Any], stated: str | None, has_phase: bool) -> str:
    """Choose the unit of real gains by their name and values. Warn if another looks likelier."""
    unit = _UNIT_OF_SUFFIX.get(stated or "", "amplitude")
    gain = gain[np.isfinite(gain) & (gain != 0)]
    if not gain.size:
        return unit
    negative = np.mean(gain < 0)
    if unit == "power" and negative:
        return "db"
    if unit == "amplitude" and has_phase and negative > 0.5 and gain.mean() < -3:
        return "db"  # an amplitude that comes with a phase would not be negative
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
    source.warn(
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
    """Return the phases in radians. Their unit comes from the option, their name or their range."""
    name, stated = named(values, "phase")
    phase, unit = values[name][live], source.options.phase_unit
    if unit is None:
        # Radians may be unwrapped, but those seldom end just short of 180 or 360.
        like_degrees = phase.size > 0 and 10 * math.pi < np.abs(phase).max() <= 360
        unit = stated or ("deg" if like_degrees else "rad")
        if unit == "rad":
            suspicious = like_degrees or (not stated and (np.abs(phase) > 2 * MOST_ANGLE).any())
        else:
            suspicious = looks_like_radians(phase, 6) and 3 < np.ptp(phase) <= MOST_ANGLE
        if suspicious:
            other = "rad" if unit == "deg" else "deg"
            source.warn(
                f"{name} is read in {WORDS[unit]}, but looks like {WORDS[other]}; give "
                f"{option('phase_unit', other)}, or {unit}"
            )
    source.assume(f"{name} is in {WORDS[unit]}", shown=True)
    return radians(values[name], unit)


def delays(
    source: Source,
    values: Values,
    live: Mask,
    about: str = ", and the gains hold the carrier's phase",
) -> NDArray[Any] | None:
    """Return the delays in seconds, or None. `about` ends the assumption that is recorded.

    Implausible delays are left out with a warning, since a narrowband channel does not need them.
    """
    name, stated = named(values, "delay")
    if not name:
        return None
    unit = source.options.delay_unit or stated or "s"
    delay = np.where(live, values[name], 0) * SECONDS[unit]
    if not np.isfinite(delay).all():
        source.warn(f"{name} is left out, since some paths have no number there")
    elif source.options.delay_unit is None and not plausible_seconds(delay):
        source.warn(
            f"{name} is left out, since it reaches {np.abs(delay).max():.3g} s if it is in {unit}; "
            f"give {option('delay_unit', 'ns' if unit == 's' else 's')}"
        )
    elif source.options.delay_unit is None and (delay < 0).any():
        source.warn(
            f"{name} is left out, since some are negative; if they count from a later path, give "
            + option("delay_unit", unit)
        )
    else:
        source.assume(f"{name} is in {unit}{about}")
        return delay
    return None


def plausible_seconds(delay: NDArray[Any]) -> bool:
    """Whether the longest delay is zero, or is physically plausible as a number of seconds."""
    longest = np.abs(delay).max(initial=0)
    return bool(longest == 0 or 1e-13 < longest < _MAX_DELAY)


def port_gains(source: Source, values: Values, spellings: Spellings) -> NDArray[Any]:
    """Like `gains`, for channels by port. Warns of real gains, which are seldom measured."""
    real = list(values) == ["gain"] and not values["gain"].imag.any()
    shape = next(iter(values.values())).shape
    gain = gains(source, values, np.ones(shape, bool))
    if real and source.options.gain_unit is None:
        stacked = (
            "if an axis of length 2 holds the real and imaginary parts, name it c in "
            f"{option('axis_order')}; otherwise "
        )
        stacked *= 2 in shape and len(shape) > 1
        source.warn(
            f"the gains are real, and no phase is given; {stacked}"
            f"add phase_deg or phase_rad, or give {option('gain_unit', 'amplitude')}"
        )
    warn_of_shift(source, spellings)
    gain = _less_power(source, gain, named(values, "gain")[1])
    source.use(gain)  # a file may hold it in another form too
    return gain
