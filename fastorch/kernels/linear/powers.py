"""A layout's SINRs, the powers that a rule gives it, and what it is then worth."""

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
    PRICED,
    RATES,
    SHARES,
    TARGET,
    WATER,
    Rule,
)
from fastorch.kernels.linear.state import State
from fastorch.kernels.runtime import adaptable, inlined, routine

LEAST_SHARE = 1e-3
"""Of an equal part of the power, under a sum rate: a user who is off can still come back."""
WORTHLESS = -1e3
"""In nats, for a layout that rounding has spoilt: below any other, yet fit to add up."""
_LEAST_SINR, _MOST_SNR = 1e-14, 1e12
"""What float64 can resolve beside the noise."""


@inlined
def sharpen(ratio: Any, squarings: int) -> Any:
    for _ in range(squarings):
        ratio *= ratio
    return ratio


@routine
def observe(state: State) -> None:
    """The SINRs for `inverse` and today's powers."""
    for v in range(state.ridge.shape[0]):
        gain = 1 / real(state.inverse[v, v]) - state.ridge[v]
        state.sinr[v] = maximum(state.now.power[v] * gain, _LEAST_SINR)


@inlined
def _leak(state: State, v: int, u: int) -> Any:
    """u's part of v's error: −d log(1 + SINR_v) / d log power_u."""
    return squared(state.inverse[v, u]) / (real(state.inverse[v, v]) * state.now.power[u])


@adaptable
def adapt(state: State, rule: Rule) -> None:
    """One step of the powers and prices towards the rule's. `inverse` is today's, and stays so."""
    kind, power, sinr = rule.powers, state.now.power, state.sinr
    observe(state)
    if kind == FULL:
        return
    users, wanted = power.shape[0], state.spare[0]
    if kind == WATER:
        _water_fill(state, rule)
    elif kind == PRICED:
        _price_interference(state, rule)
    for u in range(users):
        if kind == SHARES:
            wanted[u] = sinr[u] / (1 + sinr[u])
        elif kind >= BALANCED:
            wanted[u] = power[u] * rule.weights[u] / sinr[u]
    total = constant(power[0], TINY)
    for u in range(users):
        total = maximum(total, wanted[u]) if kind == CAPPED else total + wanted[u]
    for u in range(users):
        share = wanted[u] if kind == TARGET else wanted[u] / total
        share = minimum(share, _MOST_SNR / (state.strength[u] + TINY))
        power[u] = maximum(share, TINY if kind >= BALANCED else LEAST_SHARE / users)
    if not rule.nulling:
        invert(state, rule)
    observe(state)
    if kind >= BALANCED:
        _price_shortfall(state, rule.squarings)


@routine
def _water_fill(state: State, rule: Rule) -> None:
    users, floors = state.ridge.shape[0], state.spare[1]
    level = constant(floors[0], 1 / TINY)
    for u in range(users):
        floors[u] = state.now.power[u] / (state.sinr[u] * (rule.weights[u] + 1e-9))
    for u in range(users):  # the level is the least over all sets of the lowest floors
        total, width = constant(level, 1), constant(level, TINY)
        for v in range(users):
            member = where(floors[v] > floors[u], constant(level, 0), rule.weights[v])
            total, width = total + member * floors[v], width + member
        level = minimum(level, total / width)
    for u in range(users):
        state.spare[0, u] = rule.weights[u] * maximum(level - floors[u], 0)


@routine
def _price_interference(state: State, rule: Rule) -> None:
    """A user's power grows with their own marginal rate, over its cost to others and the budget."""
    users, own, cost = state.ridge.shape[0], state.spare[0], state.spare[1]
    budget = constant(own[0], 0)
    for u in range(users):
        own[u], cost[u] = rule.weights[u] * state.sinr[u] / (1 + state.sinr[u]), budget * 0
        for v in range(users):
            if v != u:
                cost[u] += rule.weights[v] * _leak(state, v, u)
        budget += own[u] - cost[u]
    for u in range(users):
        own[u] = own[u] / (maximum(budget, 0) + cost[u] / state.now.power[u] + TINY)


@routine
def _price_shortfall(state: State, squarings: int) -> None:
    """A shortfall costs the user's part of the powers' norm, and what others then need more."""
    users, power, price = state.ridge.shape[0], state.now.power, state.now.price
    own, total = state.spare[0], constant(power[0], TINY)
    for u in range(users):
        own[u] = sharpen(power[u], squarings)
        total += own[u]
    for u in range(users):
        price[u] = own[u] / total + _passed_on(state, u)


@inlined
def _passed_on(state: State, u: int) -> Any:
    total = constant(state.sinr[0], 0)
    for v in range(state.ridge.shape[0]):
        if v != u:
            total += state.now.price[v] * minimum(_leak(state, v, u) * (1 + 1 / state.sinr[v]), 1)
    return total


@adaptable
def measure(state: State, rule: Rule) -> None:
    """`value`, in nats, from the last `adapt`. For equal SINRs it holds to first order."""
    users, now = state.ridge.shape[0], state.now
    if rule.score == DETERMINANT:
        log_det(now.value, state.root, users)
    for lane in range(LANES):
        total = spent = priced = 0.0
        for u in range(users):
            power, sinr, price = (
                float(now.power[u, lane]),
                float(state.sinr[u, lane]),
                now.price[u, lane],
            )
            if rule.score == DETERMINANT:
                total += math.log(power)
            elif rule.score == RATES:
                total += rule.weights[u] * math.log1p(sinr)
            else:
                total += price * math.log(sinr / rule.weights[u])
                spent += sharpen(power, rule.squarings)
                priced += price
        if rule.score == DETERMINANT:
            total += now.value[0, lane]
        elif rule.score != RATES:
            total -= math.log(spent) / (1 << rule.squarings)
            total = total if rule.powers == TARGET else math.log1p(math.exp(total / priced))
        now.value[0, lane] = total if math.isfinite(total) else WORTHLESS
