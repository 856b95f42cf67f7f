"""A layout's SINRs, its powers under a rule, and its value."""

import math
from typing import Any

from fastorch.kernels.algebra import TINY, log_det, squared
from fastorch.kernels.lanes import LANES, constant, maximum, minimum, real, where
from fastorch.kernels.linear.inverse import invert
from fastorch.kernels.linear.rule import (
    BALANCED,
    CAPPED,
    DETERMINANT,
    FULL,
    RATES,
    SHARES,
    TARGET,
    WATER,
    WMMSE,
    Rule,
)
from fastorch.kernels.linear.state import State
from fastorch.kernels.runtime import adaptable, inlined, routine

MIN_POWER_SHARE = 1e-3
"""A user's minimum power under a sum rate, as a fraction of an equal share. It lets a user who is
switched off come back."""
FAILED_VALUE = -1e3
"""The value in nats of a layout that rounding has spoilt: below any other, yet safe to sum."""
_MIN_SINR, _MAX_SNR = 1e-14, 1e12
"""The smallest SINR and the largest SNR that float64 can resolve beside the noise."""


@inlined
def square_repeatedly(ratio: Any, squarings: int) -> Any:
    """Return ratio^(2^squarings)."""
    for _ in range(squarings):
        ratio *= ratio
    return ratio


@routine
def update_sinrs(state: State) -> None:
    """Set `sinr` from `inverse` and the current powers."""
    for v in range(state.ridge.shape[0]):
        gain = 1 / real(state.inverse[v, v]) - state.ridge[v]
        state.sinr[v] = maximum(state.current.power[v] * gain, _MIN_SINR)


@inlined
def _leak(state: State, v: int, u: int) -> Any:
    """Return user u's share of user v's error: −d log(1 + SINR_v) / d log power_u."""
    return squared(state.inverse[v, u]) / (real(state.inverse[v, v]) * state.current.power[u])


@adaptable
def update_powers(state: State, rule: Rule) -> None:
    """Take one step of the rule's powers and multipliers. `inverse` is kept up to date."""
    kind, power, sinr = rule.powers, state.current.power, state.sinr
    update_sinrs(state)
    if kind == FULL:
        return
    users, new_power = power.shape[0], state.scratch[0]
    if kind == WATER:
        _water_fill(state, rule)
    elif kind == WMMSE:
        _weigh_interference(state, rule)
    for u in range(users):
        if kind == SHARES:
            new_power[u] = sinr[u] / (1 + sinr[u])
        elif kind >= BALANCED:
            new_power[u] = power[u] * rule.weights[u] / sinr[u]
    total = constant(power[0], TINY)
    for u in range(users):
        total = maximum(total, new_power[u]) if kind == CAPPED else total + new_power[u]
    for u in range(users):
        share = new_power[u] if kind == TARGET else new_power[u] / total
        share = minimum(share, _MAX_SNR / (state.strength[u] + TINY))
        power[u] = maximum(share, TINY if kind >= BALANCED else MIN_POWER_SHARE / users)
    if not rule.nulling:
        invert(state, rule)
    update_sinrs(state)
    if kind >= BALANCED:
        _update_multipliers(state, rule.squarings)


@routine
def _water_fill(state: State, rule: Rule) -> None:
    """Put the weighted water-filling powers in `scratch[0]`."""
    users, floors = state.ridge.shape[0], state.scratch[1]
    level = constant(floors[0], 1 / TINY)
    for u in range(users):
        floors[u] = state.current.power[u] / (state.sinr[u] * (rule.weights[u] + 1e-9))
    for u in range(users):  # the water level is the minimum over all sets of the lowest floors
        total, width = constant(level, 1), constant(level, TINY)
        for v in range(users):
            included = where(floors[v] > floors[u], constant(level, 0), rule.weights[v])
            total, width = total + included * floors[v], width + included
        level = minimum(level, total / width)
    for u in range(users):
        state.scratch[0, u] = rule.weights[u] * maximum(level - floors[u], 0)


@routine
def _weigh_interference(state: State, rule: Rule) -> None:
    """Put the powers of one step of interference pricing in `scratch[0]`.

    A user's power is scaled by their marginal rate, divided by its cost to the others and to the
    budget.
    """
    users, benefit, cost = state.ridge.shape[0], state.scratch[0], state.scratch[1]
    budget = constant(benefit[0], 0)
    for u in range(users):
        benefit[u], cost[u] = rule.weights[u] * state.sinr[u] / (1 + state.sinr[u]), budget * 0
        for v in range(users):
            if v != u:
                cost[u] += rule.weights[v] * _leak(state, v, u)
        budget += benefit[u] - cost[u]
    for u in range(users):
        benefit[u] = benefit[u] / (maximum(budget, 0) + cost[u] / state.current.power[u] + TINY)


@routine
def _update_multipliers(state: State, squarings: int) -> None:
    """Set each multiplier to the user's share of the powers' norm, plus their cost to others."""
    users, power, multiplier = state.ridge.shape[0], state.current.power, state.current.multiplier
    norm_terms, total = state.scratch[0], constant(power[0], TINY)
    for u in range(users):
        norm_terms[u] = square_repeatedly(power[u], squarings)
        total += norm_terms[u]
    for u in range(users):
        multiplier[u] = norm_terms[u] / total + _cost_to_others(state, u)


@inlined
def _cost_to_others(state: State, u: int) -> Any:
    total = constant(state.sinr[0], 0)
    for v in range(state.ridge.shape[0]):
        if v != u:
            total += state.current.multiplier[v] * minimum(
                _leak(state, v, u) * (1 + 1 / state.sinr[v]), 1
            )
    return total


@adaptable
def measure(state: State, rule: Rule) -> None:
    """Set `value`, in nats, after `update_powers`. For equal SINRs it holds to first order."""
    users, current = state.ridge.shape[0], state.current
    if rule.score == DETERMINANT:
        log_det(current.value, state.root, users)
    for lane in range(LANES):
        total = power_sum = multiplier_sum = 0.0
        for u in range(users):
            power, sinr, multiplier = (
                float(current.power[u, lane]),
                float(state.sinr[u, lane]),
                current.multiplier[u, lane],
            )
            if rule.score == DETERMINANT:
                total += math.log(power)
            elif rule.score == RATES:
                total += rule.weights[u] * math.log1p(sinr)
            else:
                total += multiplier * math.log(sinr / rule.weights[u])
                power_sum += square_repeatedly(power, rule.squarings)
                multiplier_sum += multiplier
        if rule.score == DETERMINANT:
            total += current.value[0, lane]
        elif rule.score != RATES:
            total -= math.log(power_sum) / (1 << rule.squarings)
            total = total if rule.powers == TARGET else math.log1p(math.exp(total / multiplier_sum))
        current.value[0, lane] = total if math.isfinite(total) else FAILED_VALUE
