"""The claims of the paper's results section, each put to a test on paired draws."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.studies.analysis.findings import Findings
from fastorch.studies.analysis.means import estimate

Values = NDArray[np.float64]
Claim = tuple[str, str, str]
"""A claim's text, its verdict, and the measured numbers."""
CLOSE = 0.1
"""One method is "close" to another if it falls short by under this share of the other's gain."""


def _curve(results: Findings, method: str, panel: Any = None) -> Values:
    """Return a method's values `[x, draw]` in one panel of the figure."""
    rows = [p for p, point in enumerate(results.points) if panel is None or point[1] == panel]
    return results.capacity[rows, results.methods.index(method)]


def _verdict(*margins: Values) -> str:
    """Return "yes", "no" or "undecided": whether all have a positive mean, at 95% confidence."""
    found = [estimate(margin) for margin in margins]
    if any(e.mean + e.margin < 0 for e in found):
        return "no"
    return "yes" if all(e.mean - e.margin > 0 for e in found) else "undecided"


def _ends(name: str, curve: Values, symbol: str, results: Findings) -> str:
    first, last = results.points[0][0], results.points[-1][0]
    before, after = estimate(curve[0]), estimate(curve[-1])
    return f"{name} {before:.2f} at {symbol} = {first}, {after:.2f} at {last}"


def _close(claim: str, results: Findings, method: str, target: str) -> Claim:
    shortfall = (_curve(results, target) - _curve(results, method)).mean(0)
    gain = (_curve(results, target) - _curve(results, "Fixed")).mean(0)
    return (
        claim,
        _verdict(CLOSE * gain - shortfall),
        f"short by {estimate(shortfall):.3f} of a gain of {gain.mean():.2f}",
    )


def _grows(
    claim: str, name: str, curve: Values, symbol: str, results: Findings, sign: int = 1
) -> Claim:
    return claim, _verdict(sign * (curve[-1] - curve[0])), _ends(name, curve, symbol, results)


def _beats(claim: str, lead: Values) -> Claim:
    return claim, _verdict(lead.mean(0)), f"lead {estimate(lead.mean(0)):+.2f} over the sweep"


def _fig2(r: Findings) -> Iterator[Claim]:
    best, fixed, limit = (_curve(r, name) for name in ("ES, s = 0.1", "Fixed", "C0"))
    yield _close("A step below 0.5 gains little", r, "ES, s = 0.5", "ES, s = 0.1")
    yield _grows("The gain is large at small M and fades", "gain", best - fixed, "M", r, -1)
    apart = np.abs(best - limit) + np.abs(fixed - limit)
    yield _grows("C and fixed approach C0", "summed distance", apart, "M", r, -1)


def _fig3(r: Findings) -> Iterator[Claim]:
    yield _close("Algorithm 1 almost coincides with ES", r, "Algorithm 1", "ES")
    yield _close("Algorithm 2 is very near ES", r, "Algorithm 2", "ES")


def _fig4(r: Findings) -> Iterator[Claim]:
    small, large = r.points[0][1], r.points[-1][1]
    near, far = (_curve(r, "Upper bound", m) - _curve(r, "ES", m) for m in (small, large))
    worst = np.abs([near[0], far[0]]).max()
    yield "The bound is met at L = 1", "yes" if worst < 1e-6 else "no", f"largest gap {worst:.0e}"
    yield _grows("The bound loosens with L", f"gap for M = {small}:", near, "L", r)
    few, many = estimate(near[-1]), estimate(far[-1])
    numbers = f"at the largest L, {few:.2f} for M = {small} and {many:.2f} for {large}"
    yield "The bound loosens with M", _verdict(far[-1] - near[-1]), numbers


def _fig5(r: Findings) -> Iterator[Claim]:
    proposed = _curve(r, "Algorithm 3")
    yield _close("Algorithm 3 is close to IWF-ES", r, "Algorithm 3", "IWF-ES, s = 0.25")
    yield _beats("Algorithm 3 beats simplified IWF-ES", proposed - _curve(r, "Simplified IWF-ES"))
    yield _grows("Its gain over fixed grows with M", "gain", proposed - _curve(r, "Fixed"), "M", r)


def _fig6(r: Findings) -> Iterator[Claim]:
    proposed, rival = (_curve(r, name, 10) for name in ("Algorithm 4", "Simplified IWF-ES"))
    yield _grows("Capacity grows with W", "at 10 dB,", proposed, "W", r)
    yield _beats("Algorithm 4 beats simplified IWF-ES", proposed - rival)
    yield _grows("Its lead widens with W", "lead", proposed - rival, "W", r)


def _fig7(r: Findings) -> Iterator[Claim]:
    few, many = r.points[0][1], r.points[-1][1]
    small, large = (_curve(r, "Algorithm 4", u) - _curve(r, "Fixed", u) for u in (few, many))
    yield _grows("Capacity grows with M", f"for U = {few},", _curve(r, "Algorithm 4", few), "M", r)
    yield _grows("The gain over fixed grows with M", f"gain for U = {few}:", small, "M", r)
    numbers = (
        f"{estimate(small.mean(0)):.2f} for U = {few}, {estimate(large.mean(0)):.2f} for {many}"
    )
    yield "The gain over fixed grows with U", _verdict((large - small).mean(0)), numbers


def _fig8(r: Findings) -> Iterator[Claim]:
    proposed, fixed, limit = (_curve(r, name) for name in ("Algorithm 4", "Fixed", "Approximation"))
    yield _grows("Capacity grows with N", "capacity", proposed, "N", r)
    gain, middle = proposed - fixed, len(proposed) // 2
    numbers = (
        f"{_ends('gain', gain, 'N', r)}, {estimate(gain[middle]):.2f} at {r.points[middle][0]}"
    )
    yield (
        "The gain first grows with N, then falls",
        _verdict(gain[middle] - gain[0], gain[middle] - gain[-1]),
        numbers,
    )
    apart = np.abs(proposed - limit) + np.abs(fixed - limit)
    yield _grows("C and fixed approach the approximation", "summed distance", apart, "N", r, -1)


_CLAIMS: dict[str, Callable[[Findings], Iterator[Claim]]] = {
    f.__name__[1:]: f for f in (_fig2, _fig3, _fig4, _fig5, _fig6, _fig7, _fig8)
}


def claims_table(results: Mapping[str, Findings]) -> str:
    """Return a Markdown table of the claims of the figures that were run; empty if none has any."""
    rows = [
        f"| {name[3:]} | {' | '.join(claim)} |\n"
        for name in results
        if name in _CLAIMS
        for claim in _CLAIMS[name](results[name])
    ]
    return "| Figure | Claim | Holds | Measured (bit/s/Hz) |\n|---|---|---|---|\n" * bool(
        rows
    ) + "".join(rows)
