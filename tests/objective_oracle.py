"""What a solution's precoders and covariances really achieve, in plain NumPy."""

import numpy as np

import fastorch as ft
from tests import oracle
from tests.oracle import array_of

OBJECTIVES = {
    "capacity": "capacity",
    "zf": "zf",
    "mmse": "mmse",
    "min-rate": "min-rate",
    "least-power": ft.LeastPower(1.5),
    "weighted capacity": ft.SumRate("capacity", [1, 3]),
    "weighted zf": ft.SumRate("zf", [2, 0.5]),
    "weighted mmse": ft.SumRate("mmse", [0.5, 2]),
}


def log_det(matrix):
    return np.linalg.slogdet(np.eye(len(matrix)) + matrix)[1] / np.log(2)


def describe(problem):
    """The kind of processing, and the weights."""
    objective, ones = problem.objective, np.ones(len(problem.users))
    if isinstance(objective, ft.SumRate):
        return objective.processing, ones if objective.weights is None else np.array(
            objective.weights
        )
    return objective if isinstance(objective, str) else "least-power", ones


def achieved(problem, channels, covariance, precoder):
    """Each user's rate `[U]`, for one sample."""
    kind, weights = describe(problem)
    users = range(len(channels))
    if kind == "zf" and precoder is None:
        receivers = np.linalg.pinv(channels[..., 0].T)
        live = channels.any((1, 2))
        noise = np.where(live, (abs(receivers) ** 2).sum(1), np.inf)
        return np.log2(1 + covariance[:, 0, 0].real / noise)
    rates = []
    for u in users:
        if precoder is None:
            heard = channels @ covariance @ channels.conj().swapaxes(1, 2)
            hidden = [v for v in users if (weights[v], v) < (weights[u], u)]
        else:
            beams = channels[u].T @ precoder
            heard = beams @ beams.conj().swapaxes(1, 2)
            hidden = [v for v in users if (weights[v], v) > (weights[u], u)]
        noise = heard[[v for v in users if v != u and (kind != "capacity" or v not in hidden)]].sum(
            0
        )
        rates.append(log_det(noise + heard[u]) - log_det(noise))
    return np.array(rates)


def assert_achieved(problem, solution, atol=1e-7):
    """A batched solution keeps every constraint, and its rates and value are what it achieves."""
    kind, weights = describe(problem)
    for sample in range(len(problem)):
        one, positions = problem[sample], array_of(solution.positions[sample])
        station = None if solution.bs_positions is None else array_of(solution.bs_positions[sample])
        oracle.assert_placed(one, solution.method, positions, station, 1e-9)
        covariance = array_of(solution.covariance[sample])
        precoder = array_of(solution.precoder[sample]) if problem.downlink else None
        channels = oracle.channels(one, positions, station)
        rates = achieved(one, channels, covariance, precoder)
        np.testing.assert_allclose(solution.rates[sample], rates, atol=atol)
        np.testing.assert_allclose(solution.capacity[sample], rates.sum(), atol=atol * len(rates))
        each = (
            np.einsum("unn->u", covariance).real
            if precoder is None
            else (abs(precoder) ** 2).sum((1, 2))
        )
        if kind != "least-power":
            spent = each.sum() if problem.downlink else each
            assert (spent <= oracle.power_of(one) * (1 + 1e-8)).all()
            value = rates.min() if kind == "min-rate" else rates @ weights
        elif solution.feasible[sample]:
            np.testing.assert_allclose(
                rates, np.broadcast_to(one.objective.rate, len(rates)), atol=atol
            )
            value = 10 * np.log10(each.sum())
        else:
            value = np.inf
        np.testing.assert_allclose(solution.value[sample], value, atol=atol * weights.sum())
