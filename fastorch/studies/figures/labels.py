"""What figures and tables call a study's parameters, values and methods. All is plain text."""

from typing import Any

from fastorch.studies.analysis.findings import Findings, Row

AXES = {
    "case": "",
    # Settings
    "users": "users U",
    "paths": "paths L",
    "rician_k": "Rician factor K (power ratio)",
    "planar": "paths in three dimensions",
    "antennas": "antennas of each user N",
    "size": "aperture W (wavelengths)",
    "min_spacing": "minimum spacing (wavelengths)",
    "ports": "ports of each user",
    "fixed_users": "users' antennas held still",
    "bs_antennas": "base station antennas M",
    "fixed_bs": "base station's antennas held still",
    "bs_spacing": "base station's spacing (wavelengths)",
    "bs_size": "base station's aperture (wavelengths)",
    "bs_min_spacing": "base station's minimum spacing (wavelengths)",
    "bs_ports": "base station's ports",
    "bs_feeds": "base station's feeds",
    "snr_db": "SNR (dB)",
    "aod_error_deg": "error of departure angles (degrees)",
    "aoa_error_deg": "error of arrival angles (degrees)",
    "gain_error": "relative error of gains",
    "objective": "objective",
    "downlink": "downlink",
    "weights": "users' weights",
    "streams": "streams of each user",
    "rate": "each user's rate (bit/s/Hz)",
    "delay_spread": "delay spread (ns)",
    "bandwidth": "bandwidth (MHz)",
    "subcarriers": "subcarriers",
    "frequency": "carrier (GHz)",
    "fading": "fast fading",
    "members": "members S",
    "pooled": "one layout for all channels",
    "quantile": "outage probability",
    "efficiency": "antenna efficiency",
    "bs_efficiency": "base station's antenna efficiency",
    "aware": "optimised for the real channel",
    "probes": "probes of each user T",
    "pilot_snr_db": "pilot SNR (dB)",
    "pilot_paths": "paths estimated",
    "correlation": "correlation of the ports",
    "places": "places of each user's ports (wavelengths)",
    "bs_places": "places of the base station's ports (wavelengths)",
    "csi": "CSI",
    "channel": "channel",
    "data": "data",
    "constants": "constants",
    "variables": "variables",
    "subject_to": "constraints",
    "rates": "users' rates",
    "minimise": "minimised",
    "quantity": "quantity",
    "unit": "unit",
    "origin": "origin of the users' apertures (wavelengths)",
    "bs_origin": "origin of the base station (wavelengths)",
    "bs_arrays": "base station's arrays",
    # Methods' options, where the key's own words do not say enough
    "kind": "kind of bound",
    "effort": "search effort",
    "start": "starting layout",
    "starts": "random starts",
    "steps": "gradient steps",
    "search_paths": "paths searched",
    "backend": "back end",
    "intervals": "grid intervals K",
    "step": "grid step (wavelengths)",
    "tolerance": "stopping tolerance",
    "max_iterations": "iteration limit",
    "max_steps": "limit of MM steps",
    "max_layouts": "limit of layouts",
    "patience": "patience (iterations)",
    "tau": "penalty weight τ",
    "tau_growth": "growth of the penalty weight τ",
    "refine": "final refinement",
}
_UNITS = {"bandwidth": 1e6, "delay_spread": 1e-9, "frequency": 1e9}
"""The unit that `AXES` names for each of these parameters, in hertz or seconds."""
_PAIRS = ("size", "antennas", "ports")
"""The parameters whose two numbers are the sides of a plane."""


def axis_name(parameter: str) -> str:
    """Return the label of a swept parameter's axis, with its unit."""
    return AXES.get(parameter, parameter.removeprefix("constants.").replace("_", " "))


def scaled(parameter: str, value: Any) -> Any:
    """Convert a parameter's value to the unit of its axis."""
    convert = parameter in _UNITS and isinstance(value, int | float)
    return round(value / _UNITS[parameter], 9) if convert else value


def value_name(parameter: str, value: Any) -> str:
    """Return a parameter's value as text, in the unit of its axis."""
    if isinstance(value, bool | None):
        return {True: "yes", False: "no", None: "none"}[value]
    if isinstance(value, list):
        between = "×" if parameter.removeprefix("bs_") in _PAIRS else ", "
        forms = ("({})" if isinstance(item, list) else "{}" for item in value)
        return between.join(map(str.format, forms, (value_name(parameter, v) for v in value)))
    return f"{scaled(parameter, value):g}" if isinstance(value, int | float) else str(value)


def point_name(parameters: list[str], values: list[Any], between: str = ", ") -> str:
    """Return a point as "parameter = value" pairs. A case gives its label alone."""
    return between.join(
        f"{axis_name(name)} = " * (name != "case") + value_name(name, value)
        for name, value in zip(parameters, values, strict=True)
    )


def measure_name(results: Findings, rows: list[Row]) -> str:
    """Return "quantity (unit)" for rows that share a unit."""
    indices = [results.points.index(row.point) for row in rows]
    quantities, unit = {results.quantities[p] for p in indices}, results.units[indices[0]]
    quantity = quantities.pop() if len(quantities) == 1 else "value"
    return quantity + f" ({unit})" * bool(unit)


def gain_name(results: Findings, rows: list[Row]) -> str:
    """Return the label of the rows' difference from the baseline, with its unit."""
    unit = results.units[results.points.index(rows[0].point)]
    return f"gain over {results.baseline}" + f" ({unit})" * bool(unit)


def method_name(method: str, rows: list[Row]) -> str:
    """Return a method's label, with a note of the draws that its mean leaves out."""
    method_rows = [row for row in rows if row.method == method]
    notes = [f"{method_rows[0].draws} draws"] * (
        method_rows[0].draws < max(row.draws for row in rows)
    )
    notes += [f"{failed} failed" for failed in [sum(row.failed for row in method_rows)] if failed]
    return method + (f" ({', '.join(notes)})" if notes else "")
