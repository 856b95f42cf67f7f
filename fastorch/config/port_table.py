"""The keys of a setting that a table of channels by port determines."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastorch.channels.ports import PortChannels
from fastorch.errors import warn


def keys_of(channels: PortChannels, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that follow from the table, checked against those that are `given`.

    By default the users choose among their ports, and the base station uses all of its own.
    """
    rows, columns = channels.shape[-2:]
    fixed_bs = given.get("fixed_bs") or _count(given.get("bs_antennas", rows)) == rows
    fixed_users = given.get("fixed_users") or columns == 1
    keys = {"fixed_bs": bool(fixed_bs), "fixed_users": bool(fixed_users)}
    keys |= _end("", "each user", columns, channels.places, fixed_users, given)
    return keys | _end("bs_", "the base station", rows, channels.bs_places, fixed_bs, given)


def _count(value: Any) -> Any:
    return math.prod(value) if isinstance(value, list | tuple) else value


def _end(
    prefix: str, end: str, count: int, places: Any, fixed: bool, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the keys for one end of the link, which has `count` ports."""
    end_keys = {
        key.removeprefix(prefix): v
        for key, v in given.items()
        if key.startswith("bs_") == bool(prefix)
    }
    wanted = _count(end_keys.get("antennas", count if fixed else 0))
    if wanted != count if fixed else isinstance(wanted, int) and wanted > count:
        raise ValueError(
            f"{prefix}antennas is {wanted}, but the table has {count} ports at {end}"
            + ", and a fixed array uses all" * (fixed and count > 1)
        )
    if _count(end_keys.get("ports", count)) != count:
        raise ValueError(
            f"{prefix}ports is {end_keys['ports']}, but the table has {count} at {end}"
        )
    keys: dict[str, Any] = {"antennas": end_keys.get("antennas", count)} if fixed else {}
    spacings = [key for key in ("size", "ports", "places", "spacing") if key in end_keys]
    if fixed and end_keys.get("min_spacing") and count > 1:
        raise ValueError(
            f"{prefix}min_spacing has no effect, since {end} uses all its {count} ports; give "
            f"fewer {prefix}antennas to choose among them"
        )
    unused = [key for key in (("size", "ports") if fixed else ("spacing",)) if key in end_keys]
    if unused:
        does = "has a single port" if count == 1 else f"uses all its {count} ports"
        does = does if fixed else "chooses among its ports"
        raise ValueError(f"{prefix}{unused[0]} has no effect, since {end} {does}")
    if places is not None:
        if spacings:
            raise ValueError(f"the table says where the ports lie; leave {prefix}{spacings[0]} out")
        keys["places"] = places.tolist()
    elif not fixed and "size" in end_keys and "places" not in end_keys:
        keys["ports"] = end_keys.get("ports", count)
    elif not fixed and "places" not in end_keys:
        if end_keys.get("min_spacing") or "efficiency" in end_keys:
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
