"""Code and state that a batch of samples, layouts or members would silently get wrong."""

import warnings

import pytest
import torch
from numpy.testing import assert_allclose

import fastorch as ft
from tests.contract import pieces
from tests.contract.kinds import KINDS, USERS, Kind

FLAWS = {
    "random": (
        lambda result: result * (1 + 0.1 * torch.rand(result.shape)),
        "gives different results for the same input",
    ),
    "mixes rows": (
        lambda result: result / result.abs().mean(),
        "gives a row another result when the other rows of its batch change",
    ),
}


def problems_with(change):
    """For each place that takes a user's code, a problem whose code has its result changed."""

    def model(positions, bs_positions, gain, aoa, aod):
        return change(pieces.waves(positions, bs_positions, gain, aoa, aod))

    class Model(ft.Paths):
        def matrix(self, ends, points, bs_points):
            return change(super().matrix(ends, points, bs_points))

    def goal(channel):
        return change(pieces.weighted_energy(channel))

    class Goal(pieces.Leakage):
        def score(self, scene, factor):
            return change(super().score(scene, factor))

    def limit(channel):
        return change(pieces.weighted_energy(channel))

    plain = Kind(ft.Paths).problem()
    return {
        "channel 'model'": Kind(model).problem(),
        "channel 'Model'": Kind(Model).problem(),
        "objective 'goal'": plain.replace(objective=goal),
        "objective 'Goal'": plain.replace(objective=Goal(1.0)),
        "constraint 'limit'": plain.replace(subject_to=[limit]),
    }


SUBJECTS = list(problems_with(lambda result: result))


def warnings_of(problem):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        ft.solve(problem, "spread")
    return [str(each.message) for each in seen if each.category is ft.FastorchWarning]


@pytest.mark.parametrize("subject", SUBJECTS)
@pytest.mark.parametrize("flaw", FLAWS)
def test_unsound_code_is_named_in_a_warning_at_every_solve(subject, flaw):
    change, complaint = FLAWS[flaw]
    problem = problems_with(change)[subject]
    for _ in range(2):
        (message,) = warnings_of(problem)
        assert f"{subject} {complaint}" in message


@pytest.mark.parametrize("subject", SUBJECTS)
def test_sound_code_gets_no_warning_even_if_it_rounds_to_float32(subject):
    def rounded(result):
        return result.to(torch.complex64 if result.is_complex() else torch.float32).to(result.dtype)

    assert warnings_of(problems_with(rounded)[subject]) == []


def test_mixing_rows_is_noticed_for_a_single_sample():
    (message,) = warnings_of(problems_with(FLAWS["mixes rows"][0])["channel 'model'"][0])
    assert FLAWS["mixes rows"][1] in message


def test_a_network_that_passed_in_eval_mode_is_checked_again_in_training_mode():
    class Dropped(torch.nn.Dropout):
        def forward(self, channel):
            return super().forward(channel.abs()).sum((1, 2, 3))

    network = Dropped()
    problem = Kind(ft.Paths).problem().replace(objective=network)
    network.eval()
    assert warnings_of(problem) == []
    network.train()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        (message,) = warnings_of(problem)
    assert "eval() mode" in message


def test_members_that_differ_outside_their_data_are_refused():
    members = [KINDS["Channel subclass"].channel(seed=seed) for seed in (0, 1)]
    members[1].amplitude = 0.01
    with pytest.raises(ValueError, match="members 0 and 1 differ in the attribute 'amplitude'"):
        ft.Ensemble(members)


@pytest.mark.parametrize(
    "level", [[1.0, 2, 3], [[1.0, 2], [3, 1], [2, 5]]], ids=["a number", "as long as the members"]
)
def test_one_sample_of_an_ensemble_of_functions_keeps_the_problems_data(level, tmp_path):
    def levelled(positions, bs_positions, gain, aoa, aod, level):
        plain = pieces.waves(positions, bs_positions, gain, aoa, aod)
        return level.reshape(len(level), 1, -1, 1) * plain

    members = [Kind(levelled).channel(seed=seed) for seed in (0, 1)]
    batch = ft.Problem(ft.Ensemble(members), *USERS.arrays(), data={"level": level})
    problem = batch[1]
    solution = ft.solve(problem, "spread")
    assert_allclose(solution.value, ft.solve(batch, "spread").value[1], 1e-12)
    assert_allclose(solution.rescore(problem.paths).value, solution.value, 1e-9)
    louder = ft.solve(problem.replace(snr_db=20), "spread").value
    assert_allclose(louder, ft.solve(batch.replace(snr_db=20), "spread").value[1], 1e-12)
    solution.save(tmp_path / "solution.npz")
    assert ft.load_solution(tmp_path / "solution.npz").problem.data["level"].tolist() == level[1]
