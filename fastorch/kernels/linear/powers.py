"""A layout's SINRs, the powers that a rule gives it, and what it is then worth."""

import math
from typing import Any

from fastorch.kernels.algebra import (
    TINY,
    add_outer,
    cholesky,
    log_det,
    set_diagonal,
    solve_rows,
    squared,
    zero,
)
from fastorch.kernels.lanes import (
    LANES,
    conj,
    constant,
    maximum,
    minimum,
    real,
    where,
)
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
from fastorch.kernels.runtime import inlined, routine

_NULLING = 1e-9
"""Zero forcing's ridge over the user's strength: it keeps Γ invertible with an antenna out."""
_LEAST_SHARE = 1e-3
"""Of an equal part of the power, under a sum rate: a user who is off can still come back."""
_WORTHLESS = -1e3
"""In nats, for a layout that rounding has spoilt: below any other, yet fit to add up."""
_LEAST_SINR, _MOST_SNR = 1e-14, 1e12
"""What float64 can resolve beside the noise."""


@routine
def sum_gram(state: State) -> None:
    rows, users = state.rows.shape
    set_diagonal(state.gram, users, 0.0)
    add_outer(state.gram, state.rows, rows, users, 1.0)


@routine
def invert(state: State, rule: Rule) -> None:
    """`inverse` = (`gram` + diag(`ridge`))^-1, for today's powers. Leaves its factor in `root`."""
    users, matrix, inverse = state.ridge.shape[0], state.matrix, state.inverse
    for i in range(users):
        nulled = _NULLING * state.strength[i] + TINY
        state.ridge[i] = nulled if rule.nulling else 1 / state.now.power[i]
        for j in range(i):
            matrix[i, j] = state.gram[i, j]
        matrix[i, i] = state.gram[i, i] + state.ridge[i]
    cholesky(state.root, matrix, users, TINY)
    set_diagonal(matrix, users, 1.0)
    solve_rows(matrix, state.root, matrix, users, users)
    for i in range(users):
        for j in range(i + 1):
            total = zero(matrix[0, 0])
            for k in range(i, users):
                total += conj(matrix[i, k]) * matrix[j, k]
            inverse[j, i], inverse[i, j] = conj(total), total
        growth = real(inverse[i, i]) * (real(state.gram[i, i]) + state.ridge[i])
        state.strain[0] = where(growth < state.strain[0], state.strain[0], growth)  # keeps a NaN


@inlined
def sharpen(ratio: Any, squarings: int) -> Any:
    for _ in range(squarings):
        ratio *= ratio
    return ratio


@routine
def observe(state: State, rule: Rule) -> None:
    """The SINRs for `gram` and today's powers."""
    invert(state, rule)
    for v in range(state.ridge.shape[0]):
        gain = 1 / real(state.inverse[v, v]) - state.ridge[v]
        state.sinr[v] = maximum(state.now.power[v] * gain, _LEAST_SINR)


@inlined
def _leak(state: State, v: int, u: int) -> Any:
    """u's part of v's error: −d log(1 + SINR_v) / d log power_u."""
    return squared(state.inverse[v, u]) / (real(state.inverse[v, v]) * state.now.power[u])


@routine
def adapt(state: State, rule: Rule) -> None:
    """One step of the powers and prices towards the rule's, and their SINRs."""
    kind, power, sinr = rule.powers, state.now.power, state.sinr
    observe(state, rule)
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
        power[u] = maximum(share, TINY if kind >= BALANCED else _LEAST_SHARE / users)
    observe(state, rule)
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


@routine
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
        now.value[0, lane] = total if math.isfinite(total) else _WORTHLESS
