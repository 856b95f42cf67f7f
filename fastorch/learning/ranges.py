"""What a model was trained on."""

from fastorch.errors import warn
from fastorch.geometry.arrays import Region

Ranges = dict[str, tuple[float, float]]
"""The least and the greatest value of each quantity."""


def ranges_of(lines: list[Region], bs_antennas: int, others: dict[str, list[float]]) -> Ranges:
    values: dict[str, list[float]] = {
        "users": [len(lines)],
        "antennas": [line.antennas for line in lines],
        "size": [line.extent[0] for line in lines],
        "min_spacing": [round(line.gap, 4) for line in lines],
        "bs_antennas": [bs_antennas],
        **others,
    }
    return {name: (min(found), max(found)) for name, found in values.items() if found}


def widen_ranges(trained: Ranges, seen: Ranges) -> None:
    for name, (low, high) in seen.items():
        least, most = trained.get(name, (low, high))
        trained[name] = (min(low, least), max(high, most))


def warn_outside(trained: Ranges, seen: Ranges, instead: str) -> None:
    outside = [
        f"{name} {low if low < least else high:.3g} (trained on {least:.3g} to {most:.3g})"
        for name, (low, high) in seen.items()
        for least, most in [trained.get(name, (low, high))]
        if low < least - 1e-9 or high > most + 1e-9
    ]
    if outside:
        warn(
            f"the predictor is outside its trained range: {'; '.join(outside)}. Its answers "
            f"are feasible but may be poor; use {instead}, or train for this setting"
        )
