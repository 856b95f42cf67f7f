"""Second derivatives and `torch.func`, against finite differences and plain autograd."""

import pytest
import torch
from torch import func
from torch.autograd import gradcheck, gradgradcheck

import fastorch as ft

LINE, FIXED = ft.FluidArray(3, 4, 0.3), ft.FixedArray
ONE, STATION = ft.FluidArray(1, 4), ft.FluidArray(3, 4, 0.5)
COUPLED = ft.FluidArray(2, 4, 0.1, coupling=ft.Coupling(0.9))


def secrecy(channel, positions):
    return channel.abs().square().sum((-3, -2, -1)).log1p() + positions.sin().sum((-2, -1))


def band(paths):
    return ft.Ensemble.wideband(paths, 1e8, 2, 1e9)


CASES = {
    "capacity": (LINE, FIXED(3), {}),
    "many antennas": (LINE, FIXED(32), {"snr_db": -12}),
    "unequal users": ([LINE, ONE], STATION, {}),
    "plane": (ft.FluidArray(2, (2, 2), 0.5), FIXED((2, 2)), {}),
    "coupled": (COUPLED, FIXED(3, coupling=ft.Coupling()), {}),
    "band": (COUPLED, FIXED(3), {"wrap": band}),
    "outage": (LINE, FIXED(3), {"wrap": lambda p: ft.Ensemble.fading(p, 3, quantile=0.3)}),
    "dirty paper": (ft.FluidArray(2, 3), STATION, {"downlink": True}),
    "weighted": (ft.FluidArray(2, 3), FIXED(3), {"objective": ft.SumRate("capacity", [1, 2])}),
    "zf": (ONE, STATION, {"objective": "zf", "downlink": True}),
    "zf uplink": (ONE, STATION, {"objective": "zf"}),
    "mmse": (ONE, STATION, {"objective": "mmse", "downlink": True}),
    "mmse streams": (ft.FluidArray(2, 3), FIXED(4), {"objective": "mmse", "downlink": True}),
    "mmse uplink": (ft.FluidArray(2, 3), FIXED(4), {"objective": "mmse"}),
    "min-rate": (ONE, STATION, {"objective": "min-rate", "downlink": True}),
    "min-rate uplink": (ONE, STATION, {"objective": "min-rate"}),
    "least power": (ONE, STATION, {"objective": ft.LeastPower(2)}),
    "fama": (ONE, FIXED(2), {"objective": "fama", "downlink": True}),
    "own": (LINE, FIXED(3), {"objective": secrecy}),
}


def of_everything(case, reading=ft.evaluate):
    """A function of three numbers, each of which moves all the inputs in a direction of its own."""
    users, station, options = CASES[case]
    options = dict(options)
    wrap, snr_db = options.pop("wrap", lambda paths: paths), options.pop("snr_db", 5)
    paths = ft.random_paths(2, 2, 4, seed=1, planar=True, delay_spread=1e-8)
    start = ft.solve(ft.Problem(paths, users, station), "random")
    given = [paths.gain, 0.9 * paths.arrival, 0.9 * paths.departure, torch.tensor(snr_db).double()]
    given += [start.positions, *[start.bs_positions] * (start.bs_positions is not None)]
    generator = torch.Generator().manual_seed(0)
    ways = [0.2 * torch.randn(*t.shape, 3, dtype=t.dtype, generator=generator) for t in given]

    def function(x):
        gain, arrival, departure, snr, positions, *rest = (
            t + way @ x.to(way) for t, way in zip(given, ways, strict=True)
        )
        moved = wrap(ft.Paths.from_cosines(gain, arrival, departure, delay=paths.delay))
        problem = ft.Problem(moved, users, station, snr, **options)
        value = reading(problem, positions, bs_positions=rest[0] if rest else None)
        return (torch.view_as_real(value) if value.is_complex() else value).flatten()[:4]

    return function


READINGS = [(case, ft.evaluate) for case in CASES] + [
    (case, reading)
    for case in ("capacity", "many antennas", "dirty paper", "band")
    for reading in (ft.rates, ft.channel, ft.capacity)
]
each_reading = pytest.mark.parametrize(
    ("case", "reading"), READINGS, ids=[f"{case}-{own.__name__}" for case, own in READINGS]
)
ZERO = torch.zeros(3, dtype=torch.float64)


def differences(function, step):
    return torch.stack([function(s) - function(-s) for s in step * torch.eye(3).double()], -1) / (
        2 * step
    )


def close(actual, expected, tolerance):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


@each_reading
def test_second_derivatives_pass_gradgradcheck(case, reading):
    function, x = of_everything(case, reading), ZERO.clone().requires_grad_()
    assert gradcheck(function, x, eps=1e-4, atol=1e-4, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(function, x, fast_mode=True)


@each_reading
def test_transforms_agree_with_finite_differences(case, reading):
    whole = of_everything(case, reading)

    def function(x):
        return whole(x).sin().sum()

    x = ZERO.clone().requires_grad_()
    (slope,) = torch.autograd.grad(function(x), x)
    close(func.grad(function)(ZERO), slope, 1e-9)
    close(func.jvp(function, (ZERO,), (ZERO + 1,))[1], slope.sum(), 1e-9)
    curvature = torch.autograd.functional.hessian(function, ZERO)
    exact_slope = lambda x: torch.autograd.functional.jacobian(function, x, True)  # noqa: E731
    close(curvature, differences(exact_slope, 1e-5).detach(), 1e-4)
    close(func.hessian(function)(ZERO), curvature, 1e-5)
    close(func.jacfwd(func.jacfwd(function))(ZERO), curvature, 1e-5)
    several = 0.01 * torch.eye(3).double()[:2]
    close(func.vmap(whole)(several), torch.stack([whole(x) for x in several]), 1e-6)


@pytest.mark.parametrize("case", ["capacity", "zf", "coupled"])
def test_transforms_nest_in_any_order(case):
    whole = of_everything(case)

    def function(x):
        return whole(x).sum()

    curvature = torch.autograd.functional.hessian(function, ZERO)
    close(func.jacrev(func.jacrev(function))(ZERO), curvature, 1e-5)
    close(func.jacrev(func.jacfwd(function))(ZERO), curvature, 1e-5)
    close(torch.autograd.functional.jacobian(func.grad(function), ZERO), curvature, 1e-5)
    close(torch.autograd.functional.hessian(function, ZERO, vectorize=True), curvature, 1e-5)
    many = ZERO.expand(2, 2, 3)
    close(func.vmap(func.vmap(func.hessian(function)))(many)[1, 1], curvature, 1e-5)
    mapped = func.grad(lambda x: func.vmap(function)(x).sum())(many[0])
    close(mapped[0], func.grad(function)(ZERO), 1e-9)
    close(func.linearize(function, ZERO)[1](ZERO + 1), mapped[0].sum(), 1e-9)
    close(func.functionalize(func.grad(function))(ZERO), mapped[0], 1e-9)


@pytest.mark.parametrize("reading", [ft.evaluate, ft.rates])
@pytest.mark.parametrize(
    "array", [ft.FluidArray(2, 2, ports=5), ft.FluidArray(2, places=[0, 3, 1, 2, 5])]
)
def test_tables_have_second_derivatives_in_their_values(array, reading):
    table = ft.rich_scattering(2, 2, array, FIXED(3)).values
    positions = ft.solve(ft.Problem(ft.PortChannels(table), array, FIXED(3)), "random").positions

    def function(x):
        channels = ft.PortChannels(table + x[0] * table.roll(1, 0) + x[1] * table.conj())
        return reading(ft.Problem(channels, array, FIXED(3), x[2]), positions).square().sum()

    assert gradgradcheck(function, ZERO.clone().requires_grad_())
    close(func.hessian(function)(ZERO), torch.autograd.functional.hessian(function, ZERO), 1e-5)
    problem = ft.Problem(ft.PortChannels(table), array, FIXED(3))
    both = torch.stack([positions, positions.flip(0)])
    close(func.vmap(lambda own: reading(problem, own))(both), reading(problem, both), 1e-12)


def test_a_given_covariance_goes_through_transforms_and_is_still_checked():
    problem = ft.Problem(ft.random_paths(None, 2, 4), LINE, FIXED(16))
    positions = ft.solve(problem, "random").positions

    def function(x):
        return ft.capacity(problem, positions, torch.diag_embed(x).expand(2, 3, 3))

    close(func.jacfwd(func.jacfwd(function))(ZERO + 1), func.hessian(function)(ZERO + 1), 1e-9)
    close(func.grad(function)(ZERO + 1), differences(lambda x: function(x + 1), 1e-5), 1e-7)
    with pytest.raises(ValueError, match="positive semidefinite"):
        func.vmap(function)(torch.stack([ZERO + 1, ZERO - 1]))
    with pytest.raises(ValueError, match="positions holds NaN"):
        func.grad(lambda x: ft.capacity(problem, x))(positions * torch.nan)


def test_the_response_matches_the_closed_form_of_two_parallel_streams():
    """With both in use, C = 2 log2((P + 1/a + 1/b)/2) + log2(ab)."""

    def ours(gains):
        table = ft.PortChannels(torch.diag_embed(gains.sqrt())[None])
        return ft.capacity(ft.Problem(table, FIXED(2), FIXED(2), 0))

    def formula(gains):
        return 2 * ((1 + (1 / gains).sum()) / 2).log2() + gains.log2().sum()

    gains = torch.tensor([3.0, 1.5]).double()
    close(func.hessian(ours)(gains), func.hessian(formula)(gains), 1e-9)
    with pytest.warns(ft.FastorchWarning, match="a stream is just starting"):
        assert func.hessian(ours)(torch.tensor([1.0, 0.5]).double()).isfinite().all()


@pytest.mark.filterwarnings("ignore:on . of . layouts")
@pytest.mark.parametrize(
    "case", ["capacity", "dirty paper", "zf", "mmse", "min-rate", "least power"]
)
def test_a_blocked_user_leaves_second_derivatives_finite(case):
    users, station, options = CASES[case]
    paths = ft.random_paths(2, 2, 4)
    gain = paths.gain * torch.tensor([[1.0, 0.0], [1.0, 1.0]])[..., None]
    problem = ft.Problem(ft.Paths(gain, paths.aoa, paths.aod), users, station, **options)
    start = ft.solve(problem, "random")
    curvature = torch.autograd.functional.hessian(
        lambda x: ft.evaluate(problem, x, start.bs_positions).nan_to_num(0, 0, 0).sum(),
        start.positions,
    )
    assert curvature.isfinite().all() and curvature[1].any()
