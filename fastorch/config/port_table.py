"""What a table of ports settles of a setting."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastorch.channels.ports import PortChannels
from fastorch.errors import warn


def keys_of(channels: PortChannels, given: Mapping[str, Any]) -> dict[str, Any]:
    """Users choose among their ports, and the base station uses all unless told to use fewer."""
    rows, columns = channels.shape[-2:]
    whole = given.get("fixed_bs") or _count(given.get("bs_antennas", rows)) == rows
    still = given.get("fixed_users") or columns == 1
    keys = {"fixed_bs": bool(whole), "fixed_users": bool(still)}
    keys |= _end("", "each user", columns, channels.places, still, given)
    return keys | _end("bs_", "the base station", rows, channels.bs_places, whole, given)


def _count(value: Any) -> Any:
    return math.prod(value) if isinstance(value, list | tuple) else value


def _end(
    prefix: str, end: str, count: int, places: Any, fixed: bool, given: Mapping[str, Any]
) -> dict[str, Any]:
    own = {
        key.removeprefix(prefix): v
        for key, v in given.items()
        if key.startswith("bs_") == bool(prefix)
    }
    wanted = _count(own.get("antennas", count if fixed else 0))
    if wanted != count if fixed else isinstance(wanted, int) and wanted > count:
        raise ValueError(
            f"{prefix}antennas is {wanted}, but the table has {count} ports at {end}"
            + ", and a fixed array uses all" * (fixed and count > 1)
        )
    if _count(own.get("ports", count)) != count:
        raise ValueError(f"{prefix}ports is {own['ports']}, but the table has {count} at {end}")
    keys: dict[str, Any] = {"antennas": own.get("antennas", count)} if fixed else {}
    spacings = [key for key in ("size", "ports", "places", "spacing") if key in own]
    if fixed and own.get("min_spacing") and count > 1:
        raise ValueError(
            f"{prefix}min_spacing has no effect, since {end} uses all its {count} ports; give "
            f"fewer {prefix}antennas to choose among them"
        )
    idle = [key for key in (("size", "ports") if fixed else ("spacing",)) if key in own]
    if idle:
        does = "has a single port" if count == 1 else f"uses all its {count} ports"
        does = does if fixed else "chooses among its ports"
        raise ValueError(f"{prefix}{idle[0]} has no effect, since {end} {does}")
    if places is not None:
        if spacings:
            raise ValueError(f"the table says where the ports lie; leave {prefix}{spacings[0]} out")
        keys["places"] = places.tolist()
    elif not fixed and "size" in own and "places" not in own:
        keys["ports"] = own.get("ports", count)
    elif not fixed and "places" not in own:
        if own.get("min_spacing") or "efficiency" in own:
            raise ValueError(
                f"the table does not say where the ports of {end} lie, and a spacing or coupling "
                f"needs that; give {prefix}size if they are evenly spaced"
            )
        warn(
            f"the table does not say where the ports of {end} lie, so their positions are only "
            f"their numbers; give {prefix}size if they are evenly spaced"
        )
        keys |= {"places": np.arange(count).tolist(), "ports": None}
    return {prefix + key: value for key, value in keys.items()}
