"""`feasible`, `functional`, and what a torch user expects of devices, seeds and graphs."""

import copy
import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fastorch as ft

ARRAYS = [
    ft.FluidArray(4, 3, 0.5),
    ft.FluidArray(4, 1.5, 0.5),
    ft.FluidArray(3, 2),
    ft.FluidArray(4, 3, 0.5, ports=13),
    ft.FluidArray(4, (2, 1), 0.5),
    ft.FluidArray(3, (0, 2), 0.5),
    ft.FluidArray(4, (2, 2), 0.5, ports=49),
    ft.FluidArray(2, places=[3, -1, 0.2, 0.5], min_spacing=0.5),
]


def both_ends(array):
    return ft.Problem(ft.random_paths(3, planar=True), array, array)


def shapes(array):
    own = (array.antennas, *[2] * array.planar)
    return (3, 2, *own), (3, *own)


@pytest.mark.filterwarnings("ignore:antennas end up closer")
@pytest.mark.parametrize("array", ARRAYS)
@given(seed=st.integers(0, 99), scale=st.sampled_from([0, 1e-9, 1e-3, 1, 1e4]))
def test_any_numbers_become_feasible_with_bounded_slopes(array, seed, scale):
    problem, generator = both_ends(array), torch.Generator().manual_seed(seed)
    raw = [
        (0.7 + scale * torch.randn(s, generator=generator)).requires_grad_() for s in shapes(array)
    ]
    layout = ft.feasible(problem, *raw)
    value = ft.evaluate(problem, layout.positions, layout.bs_positions)
    torch.testing.assert_close(ft.solve(problem, lambda _: layout).value, value)
    slopes = torch.autograd.grad(
        layout.positions.sin().sum() + layout.bs_positions.sin().sum(), raw
    )
    assert all(own.abs().max() < 50 for own in slopes)
    again = ft.feasible(problem, layout.positions.flip(2), layout.bs_positions.flip(1))
    assert torch.equal(again.positions, layout.positions.flip(2))
    assert torch.equal(again.bs_positions, layout.bs_positions.flip(1))


@pytest.mark.parametrize("planar", [False, True])
def test_feasible_has_the_slopes_of_finite_differences_in_points_size_and_spacing(planar):
    def place(raw, size, gap):
        array = ft.FluidArray(3, (size, 0.8 * size) if planar else size, gap)
        return ft.feasible(both_ends(array).replace(base_station=ft.FixedArray(2)), raw).positions

    raw = 2 * torch.randn(3, 2, 3, *[2] * planar, generator=torch.Generator().manual_seed(0))
    inputs = [t.double().requires_grad_() for t in (raw, torch.tensor(1.9), torch.tensor(0.5))]
    assert torch.autograd.gradcheck(place, inputs)
    assert all(own.any() for own in torch.autograd.grad(place(*inputs).sin().sum(), inputs))


def test_coinciding_parameters_on_a_plane_have_bounded_slopes():
    module = ft.FeasiblePositions(both_ends(ft.FluidArray(4, (2, 2), 0.5)))
    module.raw.data.fill_(1.0)
    module().sin().sum().backward()
    assert 0 < module.raw.grad.abs().max() < 50


def test_a_tensor_keeps_its_graph_or_says_that_it_does_not():
    size = torch.tensor(3.0, requires_grad=True)
    array = ft.FluidArray(4, size, 0.5, ports=7)
    assert array == copy.deepcopy(array) == ft.FluidArray(4, 3, 0.5, ports=7)
    module = ft.FeasiblePositions(both_ends(array))
    positions = module()
    torch.testing.assert_close(
        torch.autograd.grad(positions.sum(), size)[0], positions.sum().float() / 3
    )
    size.data += 1
    with pytest.raises(ValueError, match="size has changed from 3 to 4"):
        module()
    one = torch.tensor([0.5, 1.0], requires_grad=True)
    for make in (
        lambda: ft.FixedArray(2, one[0]),
        lambda: ft.FixedArray(positions=one),
        lambda: ft.FluidArray(1, places=one),
        lambda: ft.Coupling(one[0]),
        lambda: ft.SumRate("mmse", one),
        lambda: ft.LeastPower(one[1]),
    ):
        with pytest.warns(ft.FastorchWarning, match="no gradient will reach it"):
            make()


def test_everything_follows_to():
    problem = ft.Problem(ft.random_paths(2), ft.FluidArray(2, 3, 0.5), ft.FixedArray(4))
    solution = ft.solve(problem)
    for arguments, named in [
        (("meta", torch.float32), {}),
        ((), {"device": "meta", "dtype": torch.float32, "non_blocking": True}),
        ((torch.zeros(1, device="meta"),), {}),
    ]:
        paths, moved, answer = (
            own.to(*arguments, **named) for own in (problem.paths, problem, solution)
        )
        tensors = paths.aoa, moved.paths.aod, answer.positions, answer.problem.paths.aoa
        assert {(t.device.type, t.dtype) for t in tensors} == {("meta", torch.float32)}
        assert moved.snr_db.is_meta and answer.converged.dtype == torch.bool
    for module in (ft.FeasibleCovariance(problem), ft.FeasiblePositions(problem)):
        assert module.to("meta")().is_meta
    assert ft.solve(problem.to(dtype=torch.float32)).value.dtype == torch.float32
    assert not problem.paths.gain.is_meta
    with pytest.raises(ValueError, match="dtype must be"):
        problem.to(torch.float16)


ARRAY_PAIR = ft.FluidArray(1, 2, ports=5), ft.FixedArray(2)
DRAWS = {
    "paths": lambda seed: ft.random_paths(2, seed=seed).gain,
    "errors": lambda seed: ft.perturb_paths(ft.random_paths(2), gain_error=1, seed=seed).gain,
    "scattering": lambda seed: ft.rich_scattering(2, 2, *ARRAY_PAIR, seed=seed).values,
    "solve": lambda seed: ft.solve(both_ends(ARRAYS[0]), "random", seed).positions,
    "module": lambda seed: ft.FeasiblePositions(both_ends(ARRAYS[0]), seed=seed)(),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_a_seed_may_be_none_a_list_or_a_generator(draw):
    with torch.random.fork_rng():
        for make in (
            lambda: torch.Generator().manual_seed(1),
            lambda: np.random.default_rng(1),
            lambda: torch.manual_seed(1) and None,
        ):
            source = make()
            first, second = draw(source), draw(source)
            assert torch.equal(draw(make()), first) and not torch.equal(first, second)
    assert torch.equal(draw([1, 2]), draw((1, 2))) and not torch.equal(draw([1, 2]), draw([1, 3]))
    with pytest.raises(ValueError, match="seed must be"):
        draw("one")


def test_replace_repeats_what_was_given_once_for_all():
    array = ft.FluidArray(2, 3)
    problem = ft.Problem(ft.random_paths(4, 2), array, ft.FixedArray(4), 7)
    for own in (problem, problem[0], problem[[1, 2]], problem.replace(objective="mmse")):
        other = own.replace(paths=ft.random_paths(5, 3))
        assert other.users == (array,) * 3 and other.snr_db == 7
    with pytest.raises(ValueError, match="users lists 2 arrays"):
        problem.replace(users=[array, array]).replace(paths=ft.random_paths(5, 3))
    with pytest.raises(ValueError, match="snr_db must be"):
        problem.replace(snr_db=[1, 2]).replace(paths=ft.random_paths(5, 3))


class Plain(torch.nn.Module):
    def forward(self, gain, aoa, aod, positions, bs_positions, covariance):
        channel = ft.functional.channel(gain, aoa, aod, positions, bs_positions)
        return ft.functional.capacity(channel, covariance)


def plain_inputs(antennas, dtype):
    problem = ft.Problem(
        ft.random_paths(3, dtype=dtype), ARRAYS[0], ft.FluidArray(antennas, 9, 0.5)
    )
    best, paths = ft.solve(problem, "random"), problem.paths
    inputs = paths.gain, paths.aoa, paths.aod, best.positions, best.bs_positions, best.covariance
    return inputs, best.value


@pytest.mark.parametrize(
    ("antennas", "dtype"), [*itertools.product([3, 16], [torch.float32, torch.float64])]
)
def test_functional_is_the_model_in_the_precision_of_its_inputs(antennas, dtype):
    inputs, value = plain_inputs(antennas, dtype)
    graph = torch.export.export(Plain(), inputs)
    close = {"rtol": 1e-4, "atol": 0} if dtype == torch.float32 else {}
    for run in (Plain(), graph.module(), torch.func.vmap(Plain())):
        torch.testing.assert_close(run(*inputs), value, **close)
    kinds = {getattr(node.meta.get("val"), "dtype", None) for node in graph.graph.nodes}
    assert kinds - {None} == {dtype, dtype.to_complex()}
    assert Plain()(*(t.to("meta") for t in inputs)).shape == (3,)


@pytest.mark.slow
def test_functional_compiles_as_one_graph_with_its_gradients():
    inputs = [t.clone().requires_grad_() for t in plain_inputs(16, torch.float64)[0]]
    compiled = torch.compile(Plain(), fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(
        *(torch.autograd.grad(f(*inputs).sum(), inputs) for f in (compiled, Plain()))
    )
    assert torch.autograd.gradcheck(Plain(), inputs, fast_mode=True)
