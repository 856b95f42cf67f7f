"""Weak users beside strong ones, and any SNR."""

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fastorch as ft
from tests.helpers import close
from tests.objective_oracle import assert_achieved


@pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")
@pytest.mark.parametrize("processing", ["capacity", "mmse", "zf"])
@settings(max_examples=12)
@given(
    losses=st.lists(st.floats(0, 120), min_size=2, max_size=6),
    snr_db=st.floats(-40, 110),
    weighted=st.booleans(),
    seed=st.integers(0, 99),
)
@example(losses=[0, 0, 100], snr_db=110, weighted=True, seed=0)
@example(losses=[0] * 6, snr_db=100, weighted=False, seed=0)
def test_a_downlinks_value_is_evaluates_and_the_precoders(
    processing, losses, snr_db, weighted, seed
):
    losses = losses[:4] if processing == "zf" else losses
    drawn = ft.random_paths(4, len(losses), 5, seed)
    gain = drawn.gain * 10 ** (-torch.tensor(losses).double()[:, None] / 20)
    objective = ft.SumRate(processing, np.linspace(1, 10, len(losses)) if weighted else None)
    arrays = ft.FixedArray(1), ft.FixedArray(4)
    paths = ft.Paths(gain, drawn.aoa, drawn.aod)
    problem = ft.Problem(paths, *arrays, snr_db, objective=objective, downlink=True)
    solution = ft.solve(problem, "fixed")
    # Noise is known to float64's rounding of the received power.
    rounding = 1e-7 + 1e-13 * 10 ** (snr_db / 10)
    close(solution.value, ft.evaluate(problem, solution.positions), rounding)
    assert_achieved(problem, solution, rounding)
