"""A subclass keeps a claim only while it is true, and a proof rests only on claims that it kept."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import fastorch as ft
from fastorch.channels.capabilities import capabilities
from fastorch.objectives.capacity import Capacity
from fastorch.objectives.mmse import Mmse
from tests.contract import pieces, reference
from tests.contract.kinds import KINDS, ON_PORTS, USERS, Kind, layout_of

pytestmark = pytest.mark.filterwarnings("error::fastorch.FastorchWarning")


def claims_of_paths(kind):
    offered = capabilities(kind([[1.0]], [[0.5]], [[1.0]]))
    return offered.local, offered.plane_waves


def claims_of(objective):
    return {
        "gram_only": objective.gram_only,
        "interchangeable_antennas": objective.interchangeable_antennas,
        "rises_with_energy": objective.rises_with_energy,
        "is_sum_capacity": objective.is_sum_capacity,
        "receiver_kind": objective.receiver_kind,
        "rule": objective.rule(2, True),
        "is_global": objective.is_global(1, False),
        "rate_weights": objective.rate_weights(2) is not None,
    }


class Tapering:
    """A mixin that is no `Channel` itself."""

    def matrix(self, ends, points, bs_points):
        return super().matrix(ends, points, bs_points) * pieces.taper(points[..., 0])


def test_a_channel_loses_its_claims_with_its_matrix_until_it_makes_them_again():
    class Labelled(ft.Paths):
        def check(self, ends):
            pass

        def label(self):
            return "mine"

    class Grandchild(pieces.TaperedPaths):
        pass

    class Local(pieces.TaperedPaths):
        local = True

    class Mixed(Tapering, ft.Paths):
        pass

    class MixedAgain(Tapering, Local):
        pass

    assert claims_of_paths(ft.Paths) == claims_of_paths(Labelled) == (True, True)
    assert claims_of_paths(Local) == (True, False)
    for kind in (pieces.TaperedPaths, Grandchild, Mixed, MixedAgain):
        assert claims_of_paths(kind) == (False, False), kind


def test_keeps_declarations_holds_for_that_class_and_not_for_its_childrens_changes():
    class Counted(ft.Paths, keeps_declarations=True):
        def matrix(self, ends, points, bs_points):
            return super().matrix(ends, points, bs_points)

    class Child(Counted):
        pass

    class Changed(Tapering, Counted):
        pass

    class AfterALapse(pieces.TaperedPaths, keeps_declarations=True):
        pass

    assert claims_of_paths(Counted) == claims_of_paths(Child) == (True, True)
    assert claims_of_paths(Changed) == claims_of_paths(AfterALapse) == (False, False)


def test_keeps_declarations_covers_a_mixin_of_that_class():
    class Logging:
        def matrix(self, ends, points, bs_points):
            return super().matrix(ends, points, bs_points)

    class Logged(Logging, ft.Paths, keeps_declarations=True):
        pass

    assert claims_of_paths(Logged) == (True, True)


def test_an_objective_loses_its_claims_and_its_name_with_its_score_or_sign():
    class Reversed(Capacity):
        sign = -1

    class Labelled(Capacity):
        def describe(self):
            return "throughput", "bit/s/Hz"

    class Counted(Capacity, keeps_declarations=True):
        def score(self, scene, factor):
            return super().score(scene, factor)

    assert all(claims_of(Capacity()).values())
    for kind in (Labelled, Counted):
        assert all(claims_of(kind()).values()) and kind.name == "capacity", kind
    for kind in (Reversed, pieces.Penalised):
        assert not any(claims_of(kind()).values()) and kind.name == kind.__name__, kind


def test_an_objective_loses_its_claims_and_its_name_through_a_mixin():
    class Halving:
        def score(self, scene, factor):
            return super().score(scene, factor) / 2

    class Mixed(Halving, Capacity):
        pass

    assert not any(claims_of(Mixed()).values())
    assert Mixed.name == "Mixed"


def test_bounds_need_declared_plane_waves_and_a_declared_sum_of_rates():
    problem = KINDS["declared plane waves"].problem()
    plain = problem.replace(paths=problem.paths.plane_waves())
    assert_allclose(ft.upper_bound(problem), ft.upper_bound(plain), 1e-12)
    for name in ("Paths subclass", "Objective subclass", "subclass of a built-in objective"):
        with pytest.raises(ft.NotApplicableError):
            ft.upper_bound(KINDS[name].problem())


def test_plane_waves_that_are_not_the_channels_paths_are_refused():
    class Wrong(pieces.Amplified):
        def plane_waves(self):
            return ft.random_paths(1, 5)

    with pytest.raises(ValueError, match=r"Wrong\.plane_waves must return None, or Paths"):
        ft.solve(Kind(Wrong).problem())


def test_wanting_little_energy_does_not_get_the_strongest_port():
    """On a link of rank one the proof takes the strongest port, if the objective says it may."""

    class Undeclared(pieces.Leakage):
        def transmit(self, scene, factor):
            return super().transmit(scene, factor)

    kind, geometry = KINDS["Objective subclass"], ON_PORTS["rank one"]
    problem = kind.problem(geometry).replace(objective=Undeclared(3.0))
    solution = ft.solve(problem, effort="fast")
    assert_allclose(solution.value, kind.values(problem.paths, *geometry.layouts()).min(1), 1e-9)
    assert not solution.optimal.any()


def test_declaring_that_it_rises_with_energy_proves_a_link_too_large_to_enumerate():
    class Energy(ft.Objective):
        rises_with_energy = True
        allocate = pieces.Leakage.allocate

        def score(self, scene, factor):
            return scene.channel.abs().square().sum((1, 2, 3))

        def transmit(self, scene, factor):
            value = self.score(scene, factor)
            return ft.Transmission(value, value[:, None], factor @ factor.mH, None)

    paths, station = ft.random_paths(2, 1, 4), ft.FluidArray(8, 20, ports=41)
    solution = ft.solve(ft.Problem(paths, ft.FixedArray(1), station, objective=Energy()))
    x, q = np.zeros((1, 1)), np.linspace(0, 20, 41)[None]
    energy = [abs(reference.waves(d, x, q)).ravel() ** 2 for d in reference.samples_of(paths)]
    assert_allclose(solution.value, np.sort(energy)[:, -8:].sum(1), 1e-9)
    assert solution.optimal.all()


@pytest.mark.parametrize("method", ["auto", "exhaustive"])
def test_an_undeclared_objective_sees_every_row_of_a_large_base_station(method):
    """With more antennas than paths, a search of G^H G alone would use fewer rows."""
    kind = KINDS["Objective subclass"]
    problem = kind.problem().replace(base_station=ft.FixedArray(9))
    solution = ft.solve(problem, method)
    layouts = reference.every_layout(2, np.linspace(0, 2, USERS.ports), 9)
    assert_allclose(solution.value, kind.values(problem.paths, *layouts).min(1), 1e-9)


def test_the_order_of_antennas_counts_where_few_layouts_meet_a_constraint():
    def window(bs_positions):
        return 1 - (bs_positions - 2).abs().amax(-1)

    paths, arrays = ft.random_paths(3, 2, 5), (ft.FixedArray(1), ft.FluidArray(3, 10, ports=21))
    problem = ft.Problem(paths, *arrays, objective=pieces.weighted_energy, subject_to=[window])
    solution = ft.solve(problem, effort="fast")
    layouts = reference.every_layout(2, [0], 3, np.linspace(1, 3, 5))
    best = Kind(None, value=reference.weighted_energy).values(paths, *layouts).max(1)
    assert_allclose(solution.value, best, 1e-9)
    assert solution.optimal.all()


def test_all_orders_proves_what_a_few_trials_cannot():
    """The bonus needs one exact layout in one order, which no trial layout meets."""
    secret = torch.tensor([3.5, 11.0, 7.0])

    def bonus(bs_positions):
        return 100 * (bs_positions == secret).all(-1) + bs_positions.sum(-1)

    arrays = ft.FixedArray(1), ft.FluidArray(3, 12, ports=25)
    problem = ft.Problem(ft.random_paths(1, 1, 1), *arrays, objective=bonus)
    quick, whole = (ft.solve(problem, "exhaustive", all_orders=every) for every in (False, True))
    assert quick.value.item() == 12 + 11.5 + 11 and not quick.optimal.item()
    assert whole.bs_positions[0].tolist() == secret.tolist() and whole.optimal.item()
    assert (quick.iterations.item(), whole.iterations.item()) == (2300, 6 * 2300)
    with pytest.raises(ValueError, match="max_layouts"):
        ft.solve(problem, "exhaustive", all_orders=True, max_layouts=5000)


def fama_rate(h):
    power = abs(h) ** 2
    wanted = power.diagonal(0, 1, 2)
    return np.log2(1 + wanted / (power.sum(1) - wanted + 2 / reference.POWER)).sum(1)


def fama(function, ports, local=False):
    """The solution and the channel, for two users of FAMA."""
    model = ft.ChannelModel(function, 2, **pieces.draw_paths(8, 0, 2, 3))
    model.local = local
    arrays = ft.FluidArray(1, 2, ports=ports), ft.FixedArray(2)
    problem = ft.Problem(model, *arrays, objective="fama", downlink=True)
    return ft.solve(problem, effort="fast"), model


@pytest.mark.parametrize("local", [False, True])
def test_fama_is_proven_on_a_function_only_if_it_is_declared_local(local):
    solution, model = fama(pieces.tapered, 17, local)
    layouts = reference.every_layout(2, np.linspace(0, 2, 17), 2)
    best = Kind(None, reference.tapered, fama_rate).values(model, *layouts).max(1)
    assert_allclose(solution.value, best, 1e-9)
    assert solution.optimal.tolist() == [local] * 8


def test_fama_is_not_proven_on_a_function_that_only_seems_local():
    """One pair of ports is far better than the others, and no trial layout meets it."""

    def resonant(positions, bs_positions, gain, aoa, aod):
        pair = (positions[:, 0, 0] == 0.125) & (positions[:, 1, 0] == 1.875)
        boost = 1 + 99 * pair[:, None, None, None] * torch.eye(2)[..., None]
        return boost * pieces.waves(positions, bs_positions, gain, aoa, aod)

    def matrix(data, x, q):
        pair = (x == [0.125, 1.875]).all(1)
        return (1 + 99 * pair[:, None, None] * np.eye(2)) * reference.waves(data, x, q)

    solution, model = fama(resonant, 17)
    kind = Kind(None, matrix, fama_rate)
    assert_allclose(solution.value, kind.values_at(model, solution), 1e-9)
    best = kind.values(model, *reference.every_layout(2, np.linspace(0, 2, 17), 2)).max(1)
    missed = best > solution.value.numpy() + 1e-6
    assert missed.any(), "the trials were not fooled, so this test needs a subtler channel"
    assert not solution.optimal[missed].any()


def test_errors_and_fading_keep_a_subclass_of_paths():
    kind = KINDS["Paths subclass"]
    problem, errors = kind.problem(), {"aod_error_deg": 5, "gain_error": 0.1}
    estimate = ft.perturb_paths(problem.paths, **errors)
    plain = ft.perturb_paths(ft.Paths(**problem.paths.data), **errors)
    solution = ft.solve(problem.replace(paths=estimate), "random")
    assert type(estimate) is pieces.TaperedPaths
    assert_allclose(solution.value, kind.values_at(plain, solution), 1e-9)

    faded = ft.Ensemble.fading(problem.paths, 2)
    solution = ft.solve(problem.replace(paths=faded), "random")
    each = [kind.values_at(member, solution) for member in faded.members]
    assert_allclose(solution.member_values.T, each, 1e-9)


def test_rescore_needs_a_declared_receiver_and_then_holds_the_estimates_receivers():
    @dataclass(frozen=True)
    class Doubled(Mmse):
        def score(self, scene, factor):
            return 2 * super().score(scene, factor)

        def transmit(self, scene, factor):
            sent = super().transmit(scene, factor)
            return sent._replace(value=2 * sent.rates.sum(-1))

    class Declared(Doubled):
        receiver_kind = "mmse"

        def delivered(self, scene, covariance, rates, rounding):
            return 2 * rates.sum(-1), True

    problem = KINDS["objective function"].problem()
    truth = ft.perturb_paths(problem.paths, aoa_error_deg=10, gain_error=0.3)
    with pytest.raises(ft.NotApplicableError, match="does not say how its receivers"):
        ft.solve(problem.replace(objective=Doubled()), "random").rescore(truth)

    solution = ft.solve(problem.replace(objective=Declared()), "random")
    x, q = layout_of(solution)
    known, actual = (
        np.array([reference.waves(d, x, q)[b] for b, d in enumerate(reference.samples_of(paths))])
        for paths in (problem.paths, truth)
    )
    receivers = np.linalg.solve(np.eye(2) + reference.POWER * known @ known.conj().mT, known)
    heard = reference.POWER * abs(receivers.conj().mT @ actual) ** 2
    wanted, noise = heard.diagonal(0, 1, 2), (abs(receivers) ** 2).sum(1)
    rates = np.log2(1 + wanted / (heard.sum(2) - wanted + noise))
    assert_allclose(solution.rescore(truth).value, 2 * rates.sum(1), 1e-9)
