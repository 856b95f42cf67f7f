"""The field-response model of the movable antenna literature: H = Fᴴ Σ G.

`Sigma` is `[receive path, transmit path]`, and each of its entries becomes one path.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.channels.paths import MOST_ANGLE, MOST_COSINE, Paths
from fastorch.errors import check_integer
from fastorch.io.containers.cells import is_cell, numeric
from fastorch.io.interpret import port_names, units
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Labelled, Source

NAME, TITLE = "paths", "a path-response matrix, Sigma"
OPTIONS = ("variable", "columns", "axis_order", "angles", "angle_unit", "link")

_ANGLES = ("theta_r", "phi_r", "theta_t", "phi_t")
_PHASES = {
    "zenith": "x sin θ cos φ + y cos θ",
    "elevation": "x cos θ sin φ + y sin θ",
    "cosine": "x θ + y φ",
}


def _variables(source: Source) -> dict[str, Any]:
    if (chosen := source.chosen_array) is None:
        return source.scope_with("sigma", "theta_t")
    # `variable` names H as a rule, and Sigma if it has an entry for each pair of paths.
    found = source.scope_around(chosen, "sigma")
    sides = [np.size(found.get(name, ())) for name in ("theta_r", "theta_t")]
    is_h = source.options.axis_order or port_names.names_the_channel(source.options.variable or "")
    return found if [*np.shape(chosen)] == sides and not is_h else {}


def recognises(source: Source) -> bool:
    return bool(_variables(source)) and not source.scope_with("a", "tau")


def read(source: Source) -> Labelled:
    found, options = _variables(source), source.options
    if missing := [name for name in _ANGLES if name not in found]:
        raise ValueError(f"it has Sigma, but lacks {', '.join(missing)}")
    source.use(*(found[name] for name in ("sigma", *_ANGLES)))
    sigma, angles = _by_user(source, found)
    known = np.concatenate([angle[~np.isnan(angle)] for angle in angles])
    unit = options.angle_unit or ("deg" if (np.abs(known) > MOST_ANGLE).any() else "rad")
    kind = options.angles or "zenith"
    if kind not in _PHASES:
        raise ValueError(f"angles={kind!r} is not for Sigma; choose from {', '.join(_PHASES)}")
    if options.angles is None:
        source.warn(
            f"papers differ on Sigma's angles, and a path's length is taken as {_PHASES[kind]}; "
            f"give {option('angles', kind)}, or elevation for {_PHASES['elevation']}, or "
            "cosine if θ and φ are the direction cosines along x and y"
        )
    if (
        kind == "zenith"
        and (lowest := min(np.nanmin(theta, initial=0) for theta in angles[::2])) < 0
    ):
        source.warn(
            f"theta goes down to {lowest:.3g}, and no zenith is negative; if it counts from the "
            f"horizon, give {option('angles', 'elevation')}"
        )
    if kind == "cosine" and (largest := np.abs(known).max(initial=0)) > MOST_COSINE:
        raise ValueError(f"the angles reach {largest:.4g}, so they are not cosines")
    words = "θ and φ as cosines" if kind == "cosine" else f"angles in {units.WORDS[unit]}"
    source.assume(f"H = Fᴴ Σ G with exp(+j2π({_PHASES[kind]})), {words}", shown=True)

    # Entries that are not zero go first, so that a diagonal matrix gives no more than its paths.
    padding = np.isnan(angles[0])[:, :, None] | np.isnan(angles[2])[:, None]
    gain = np.where(padding & np.isnan(sigma), 0, sigma).reshape(len(sigma), -1)
    count = check_integer("the number of paths", max((gain != 0).sum(-1).max(), 1), 1, limits.PATHS)
    order = np.argsort(gain == 0, -1, kind="stable")[:, :count]
    gain = np.take_along_axis(gain, order, -1)
    ends = []
    for pair, index in zip((angles[:2], angles[2:]), np.divmod(order, sigma.shape[2]), strict=True):
        theta, phi = (np.take_along_axis(angle, index, -1) for angle in pair)
        cosines = np.stack([theta, phi], -1)
        if kind != "cosine":
            theta, phi = units.radians(theta, unit), units.radians(phi, unit)
            if kind == "elevation":
                theta, phi = np.pi / 2 - theta, np.pi / 2 - phi
            cosines = np.stack([np.sin(theta) * np.cos(phi), np.cos(theta)], -1)
        ends.append(np.where(gain[..., None] != 0, cosines, 0))
    if options.link == "downlink":
        source.downlink = True
        return Labelled(
            Paths.from_cosines(gain, -ends[1], -ends[0]), base_station="the transmitter"
        )
    return Labelled(Paths.from_cosines(gain, *ends))


def _by_user(source: Source, found: dict[str, Any]) -> tuple[NDArray[Any], list[NDArray[Any]]]:
    """Return Sigma as `[U, receive path, transmit path]`, and the four angles as `[U, path]`."""
    sigma, *angles = (numeric(name, found[name]) for name in ("sigma", *_ANGLES))
    if any(map(np.iscomplexobj, angles)) or not sigma.size:
        raise ValueError("Sigma must hold something, and its angles must be real")
    readings = {"ul": (sigma, angles)}
    if sigma.ndim == 2 and not is_cell(found["sigma"]):
        readings = {"ul": (sigma[None], [angle.reshape(1, -1) for angle in angles])}
    elif sigma.ndim == 3 and not is_cell(found["sigma"]):
        readings["lu"] = np.moveaxis(sigma, -1, 0), [angle.T for angle in angles]
    fitting = [
        (matrices, directions)
        for order, (matrices, directions) in readings.items()
        if source.options.axis_order in (None, order) and matrices.ndim == 3
        if [a.shape for a in directions] == [matrices.shape[:2]] * 2 + [matrices.shape[::2]] * 2
    ]
    if len(fitting) > 1:
        raise ValueError(
            f"its users may lie along the first axis or the last; give {option('axis_order', 'ul')}"
            " for the first, or lu"
        )
    if not fitting:
        raise ValueError(
            f"Sigma is {list(sigma.shape)}, and must be [receive path, transmit path] for each "
            f"user to match theta_r {list(angles[0].shape)} and theta_t {list(angles[2].shape)}"
        )
    return fitting[0]
