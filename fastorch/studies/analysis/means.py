"""Means and confidence intervals, in working memory that does not grow with the draws."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

_PIECE = 100_000


def pieces(draws: NDArray[Any], size: int | None = None) -> Iterator[NDArray[Any]]:
    """Yield views along the first axis, so that what is computed from one stays small."""
    size = size or _PIECE
    return (draws[first : first + size] for first in range(0, len(draws), size))


class Estimate(NamedTuple):
    """A sample mean with its confidence interval, which formats as "mean ± margin"."""

    mean: float
    margin: float
    """Half the width of the 95% confidence interval (Student's t); NaN below two samples."""

    def __format__(self, style: str) -> str:
        if math.isnan(self.mean):
            return "-"
        style = style.replace(".", "z.")  # no "-0.00"
        return f"{self.mean:{style}}" + (
            "" if math.isnan(self.margin) else f" ± {self.margin:{style.lstrip('+')}}"
        )


def estimate(values: NDArray[np.float64], less: NDArray[np.float64] | None = None) -> Estimate:
    """Estimate the mean of the values, or of their differences from `less`, leaving out NaN."""

    def known() -> Iterator[NDArray[np.float64]]:
        parts = pieces(values) if less is None else map(np.subtract, pieces(values), pieces(less))
        return (part[~np.isnan(part)] for part in parts)

    count, total = np.sum([(0, 0), *((len(part), part.sum()) for part in known())], 0)
    if count < 2:
        return Estimate(float(total) if count else math.nan, math.nan)
    mean = total / count
    variance = sum(np.square(part - mean).sum() for part in known()) / (count - 1)
    margin = stdtrit(count - 1, 0.975) * math.sqrt(variance) / int(count) ** 0.5
    return Estimate(float(mean), float(margin))
