"""The predictor for any problem, its parts, and what all our predictors have in common."""

import runpy

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fastorch as ft
from fastorch.channels.base import Channel
from fastorch.learning.checkpoint import weights_digest
from fastorch.learning.training.curriculum import Curriculum
from fastorch.studies.resume.fingerprints import identity
from tests.helpers import ROOT, close, make

pytestmark = pytest.mark.filterwarnings("ignore:antennas end up closer")

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "own_scoring_network.py"))
PATHS = ft.random_paths(3, 2, 4, planar=True)
LINE, PLANE = ft.FluidArray(2, 2.0, 0.5), ft.FluidArray(3, (1, 1), 0.4)
PORTS, LISTED = (
    ft.FluidArray(2, 2.0, 0.5, 9),
    ft.FluidArray(2, places=[3, -1, 0.2, 0.4], min_spacing=0.5),
)
ONE, THREE = ft.FixedArray(1), ft.FixedArray(3)


class Whole(Channel):
    """Plane waves, as a channel that is known only as a whole."""

    def matrix(self, ends, points, bs_points):
        assert (points.shape[-2], bs_points.shape[-2]) == (2, 2)
        waves = ft.Paths(*(self.data[name] for name in ("gain", "aoa", "aod")))
        return waves.matrix(ends, points, bs_points)


def waves(gain, positions, bs_positions):
    phases = positions[:, :, None] * bs_positions[:, None, :, None]
    return gain[..., :1, None] * (3j * phases).exp() + gain[..., 1:2, None]


def table(*arrays):
    return ft.Problem(ft.rich_scattering(3, 2, *arrays), *arrays)


FLAT = ft.random_paths(3, 2, 4)
PROBLEMS = {
    "users of each kind": ft.Problem(PATHS, [LINE, PLANE], THREE, [0, 10]),
    "both ends": ft.Problem(PATHS, [LISTED, ONE], PLANE, objective="mmse", downlink=True),
    "least power": ft.Problem(PATHS, ONE, PORTS, objective=ft.LeastPower(1)),
    "table of users": table(LISTED, THREE),
    "table of both": table(PORTS, LISTED),
    "ensemble": ft.Problem(ft.Ensemble.fading(PATHS, 3, quantile=0.3), LINE, LINE),
    "ensemble of tables": ft.Problem(
        ft.Ensemble([ft.rich_scattering(3, 2, PORTS, LISTED, seed=k) for k in (0, 1)]),
        PORTS,
        LISTED,
    ),
    "several arrays": ft.Problem(
        PATHS, ONE, [ft.FluidArray(1, 1.0), ONE, ft.FluidArray(2, 1, 0.3)]
    ),
    "function": ft.Problem(
        ft.ChannelModel(waves, 2, gain=FLAT.gain), LINE, [ft.FluidArray(1, 1.0), LINE]
    ),
    "own channel": ft.Problem(Whole(gain=FLAT.gain, aoa=FLAT.aoa, aod=FLAT.aod), LINE, LINE),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_last_candidate_completes_the_channel_and_gains_what_it_says(name):
    problem, seen = PROBLEMS[name], []
    placed = ft.place_antennas(problem, lambda own: seen.append(own) or own.gain)
    ft.solve(problem, lambda _: placed)  # which refuses an infeasible layout
    last = seen[-1]
    trials = last.placed[:, :, None].repeat(1, 1, len(last.places), 1, 1)
    if last.user is None:
        trials[..., -1, :] = last.vectors
    else:
        trials[..., -1] = last.vectors
    inverse = torch.linalg.inv(torch.eye(trials.shape[-1]) + trials.mH @ trials)
    nats = -inverse.logdet().real.mean(1)
    offset = last.gain - nats / nats.std(1, correction=0, keepdim=True)
    close(offset, offset[:, :1].expand_as(offset), 2e-2)
    rates = -inverse.diagonal(dim1=-2, dim2=-1).real.log().mean(1).unflatten(-1, (2, -1)).sum(-1)
    close(last.features[..., 6], rates.log1p(), 1e-4)
    assert last.features.shape[-1] == ft.Candidates.FEATURES and last.features.isfinite().all()

    chosen = trials[range(3), :, last.gain.masked_fill(~last.free, -9).argmax(1)]
    whole = ft.channel(problem, placed.positions, bs_positions=placed.bs_positions)
    whole = whole.view(3, -1, *whole.shape[-3:]).transpose(2, 3).flatten(3)
    scale = chosen.norm(dim=-2, keepdim=True) / whole.norm(dim=-2, keepdim=True).clamp_min(1e-30)
    close(chosen, whole * scale)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_loss_has_a_gradient_and_the_untrained_model_beats_chance(name):
    problem, model = PROBLEMS[name], ft.CandidatePredictor(width=4)
    gain = ft.solve(problem, "predictor", model=model).value - ft.solve(problem, "random").value
    assert gain.mean() * (-1 if name == "least power" else 1) > 0
    torch.manual_seed(0)
    model.loss(problem)[0].backward()
    assert model._out.weight.grad.isfinite().all() and model._out.weight.grad.any()


def test_tight_empty_single_and_blocked_problems_get_feasible_answers():
    model = ft.CandidatePredictor()
    tight = ft.Problem(PATHS, ft.FluidArray(5, 2.0, 0.5), ft.FluidArray(4, (0.5, 0.5), 0.5))
    close(ft.solve(tight, model).positions, [0, 0.5, 1, 1.5, 2], 1e-6)
    apart = model(tight.replace(users=ft.FluidArray(2, 1.0, 0.5, origin=4))).positions
    assert 4 <= apart.min() < apart.max() <= 5 and len(apart.unique()) > 4
    assert model(tight[:0]).positions.shape == (0, 2, 5)
    assert model(tight[0]).bs_positions.shape == (4, 2)
    dark = ft.Paths(0 * FLAT.gain, FLAT.aoa, FLAT.aod).to(torch.float32)
    assert not ft.solve(ft.Problem(dark, LINE, LINE), model).value.any()
    for score, message in (
        (lambda own: own.features, r"must return a real \[R, C\]"),
        (lambda own: own.gain * torch.nan, "NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            ft.place_antennas(tight, score)
    bound = model(tight.replace(subject_to=[lambda positions: positions[:, 0, 0]]))
    close(bound.positions, model(tight).positions)  # constraints count only in its training
    with pytest.raises(ValueError, match="rollouts=8"):
        ft.policy_loss(tight, model(tight))


@pytest.mark.parametrize("objective", ["zf", ft.LeastPower(1)])
def test_the_policy_gradient_favours_the_better_layouts(objective):
    problem = ft.Problem(FLAT[:1], ONE, LINE, objective=objective)
    drawn = ft.place_antennas(problem, lambda own: 0 * own.gain, rollouts=6)
    chance = drawn.log_probability.requires_grad_()
    (slope,) = torch.autograd.grad(ft.policy_loss(problem, drawn), chance)
    values = ft.evaluate(problem, drawn.positions, drawn.bs_positions)
    best = values.argmax() if objective == "zf" else values.argmin()
    assert slope.argmin() == best and abs(slope.sum()) < 1e-6


@pytest.mark.parametrize(
    ("config", "kind"),
    [
        ({"setting": {"ports": 9}}, ft.Predictor),
        ({"setting": {"probes": 4}}, ft.PilotPredictor),
        ({"setting": {"probes": 4, "downlink": True}}, ft.CandidatePredictor),
        ({"vary": {"efficiency": [None, 0.9]}}, ft.CandidatePredictor),
        ({"setting": {"bandwidth": 1e7, "delay_spread": 1e-8}}, ft.CandidatePredictor),
        ({"setting": {"objective": lambda g: g.abs().sum((1, 2, 3))}}, ft.CandidatePredictor),
    ],
)
def test_the_default_model_is_one_that_covers_the_setting(config, kind):
    assert type(Curriculum(config | {"validation_size": 1, "steps": 9}).model) is kind


@pytest.mark.slow
def test_training_on_a_file_of_tables_learns_an_objective_that_is_not_capacity(tmp_path):
    arrays = ft.FluidArray(1, 2.0, ports=12), THREE
    ft.save_channels(ft.rich_scattering(200, 3, *arrays), tmp_path / "own.npz")
    config = {"file": str(tmp_path / "own.npz"), "setting": {"objective": "fama"}}
    config |= {"steps": 40, "learning_rate": 0.03, "network": {"passes": 1}}
    ft.train(config, tmp_path / "run")
    events = EventAccumulator(str(tmp_path / "run")).Reload()
    before, after = (event.value for event in events.Scalars("validation/share"))
    assert before < 0.4 and after > 0.85 and len(events.Images("validation/placement")) == 2
    with pytest.warns(ft.FastorchWarning, match="for fama on the downlink, not for capacity"):
        other = ft.Problem(ft.rich_scattering(1, 3, *arrays), *arrays)
        ft.solve(other, "predictor", model=tmp_path / "run")


@pytest.mark.slow
def test_the_example_of_a_scoring_network_learns():
    before, after = EXAMPLE["main"](steps=40, batch=16)
    assert before < 0.6 and after > 0.8


def test_whatever_changes_a_predictors_forward_is_run():
    problem = make(2, 2, 5, ft.FluidArray(4, 10.0), 64)

    class Mirrored(ft.Predictor):
        def forward(self, problem, *others):
            points, chance = super().forward(problem, *others)
            return torch.tensor([10.0, 0.0]) - points, chance

    class Placing(ft.Predictor):
        def forward(self, problem):
            return ft.feasible(problem, [[1, 2, 3, 4]] * 2)

    class Leftmost(ft.Predictor):
        def _logits(self, board, view):
            return -torch.arange(81.0) - 1e9 * ~view.free

    def positions(model):
        return ft.solve(problem, "predictor", model=model).positions

    usual, hooked = positions(ft.Predictor()), ft.Predictor()
    close(ft.solve(problem, ft.Predictor()).positions, usual, 1e-3)
    close(positions(Mirrored()), 10 - usual.flip(-1), 1e-3)
    close(positions(Placing()), [1, 2, 3, 4])
    assert positions(Leftmost()).max() < 1
    hooked._direct.register_forward_hook(lambda module, given, out: out - 9)
    assert not positions(hooked).allclose(usual, atol=0.1)
    assert len({str(identity(kind())) for kind in (ft.Predictor, Mirrored, Placing)}) == 3


def test_a_subclass_is_not_stored_as_the_class_that_it_extends(tmp_path):
    class Own(ft.PilotPredictor):
        def forward(self, seen, line):
            self.ran = True
            return super().forward(seen, line)

    setting = {"size": 2, "antennas": 2, "bs_antennas": 4, "probes": 4}
    config = {"steps": 1, "batch": 2, "validation_size": 1, "setting": setting}
    assert ft.train(config, tmp_path, model=Own(width=4)).ran
    with pytest.raises(ValueError, match="your own Own"):
        ft.load_predictor(tmp_path)
    assert ft.load_predictor(tmp_path, model=Own(width=4)).ranges["probes"] == (4, 4)


@pytest.mark.parametrize(
    ("name", "digest"), [("default", "9d1e8d0ba765"), ("pilots", "e1d62e3701c1")]
)
def test_a_state_dict_keeps_the_ranges_and_digests_do_not_see_them(name, digest):
    model = ft.load_predictor(name)
    outer, other = torch.nn.Sequential(model), torch.nn.Sequential(type(model)())
    other.load_state_dict(outer.half().float().state_dict())
    assert other[0].ranges == model.ranges != {}
    released = {key: t for key, t in outer.state_dict().items() if "extra" not in key}
    other.load_state_dict(released, strict=True)
    assert len(released) == len(outer.state_dict()) - 1 and identity(outer) == identity(released)
    assert weights_digest(ft.load_predictor(name)).startswith(digest)
