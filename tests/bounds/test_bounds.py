"""The sharp bound against brute force and a conic solver, and the optima that are proven."""

import csv
import functools
import itertools
import json

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import fastorch as ft
from benchmarks.common import case_problem, load_case, munich_problem
from fastorch.bounds import dual as priced
from fastorch.bounds import sharp
from fastorch.bounds.modes import FullPower, WaterFilled
from fastorch.geometry.slots import slots_of
from fastorch.model.moving_arrays import MovingArrays
from fastorch.model.work import Work
from tests import oracle
from tests.helpers import GEOMETRIES, close, geometry, make
from tests.solvers.test_hard_input import QUIRKS, awkward

pytestmark = pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")
ONE_END = [name for name in GEOMETRIES if name not in ("both ends", "station ports")]


def priced_alone(problem):
    """Without the tight bound, which would hide a fault where it is the lesser."""
    return sharp.sharp(Work.of(problem))


def port_layouts(array):
    places = np.linspace(0, array.size, array.ports)
    layouts = np.array(list(itertools.combinations(places, array.antennas)))
    return layouts[(np.diff(layouts) >= array.min_spacing - 1e-12).all(1)]


@pytest.mark.parametrize("worth", [FullPower(), WaterFilled()])
def test_a_surplus_is_the_most_that_a_mode_can_earn(worth):
    values = np.concatenate([[0], np.logspace(-4, 7, 200_001)])
    above = np.maximum(values, 1)
    earned = np.log1p(values) if isinstance(worth, FullPower) else np.log(above) - 1 + 1 / above
    prices = np.array([1e-6, 1e-3, 0.1, 0.16, 0.2, 0.3, 0.99])
    most = (earned - prices[:, None] * values).max(1)
    close(worth.surplus(torch.from_numpy(prices)), most, 1e-7)
    # The price of a weak mode is the least at which no mode earns anything.
    weak = worth.multiplier(torch.zeros(1, dtype=torch.float64))
    assert worth.surplus(weak) < 1e-6 < worth.surplus(0.99 * weak)


@given(st.integers(1, 4), st.floats(0, 0.9), st.integers(0, 99))
def test_the_slots_match_all_layouts_counted_out(antennas, spacing, seed):
    array = ft.FluidArray(antennas, 3.0, spacing, ports=11)
    scores = np.random.default_rng(seed).normal(size=11)
    index = (port_layouts(array) / 0.3).round().astype(int)
    sums, slots, given = scores[index].sum(1), slots_of(array), torch.from_numpy(scores)
    close(slots.most(given), sums.max())
    close(slots.best(given)[:, 0], 0.3 * index[sums.argmax()])
    odds = np.exp(sums) / np.exp(sums).sum()
    close(slots.occupancy(given), np.bincount(index.ravel(), odds.repeat(antennas), 11))


@pytest.mark.parametrize("snr_db", [-20, 5, 40])
@pytest.mark.parametrize(
    ("users", "array", "options"),
    [
        (1, ft.FluidArray(2, 1.3, 0.37), {"intervals": 130}),
        (2, ft.FluidArray(1, 1.7), {"intervals": 80}),
        (2, ft.FluidArray(2, 2.0, 0.4, ports=9), {}),
        (1, ft.FluidArray(2, (0.8, 0.6), 0.5), {"intervals": 10}),
        (1, ft.FluidArray(3, (1.0, 0.6), 0.5, ports=(6, 4)), {}),
    ],
)
def test_brute_force_stays_under_it_and_near(users, array, options, snr_db):
    problem = make(3, users, 3, array, 4, snr_db, planar=True)
    best = ft.solve(problem, "exhaustive", **options).capacity
    bound = ft.upper_bound(problem, "sharp")
    assert (best <= priced_alone(problem)).all() and (bound <= ft.upper_bound(problem)).all()
    assert (bound - best).mean() < 0.6


@pytest.mark.parametrize("size", [2.0, (0.9, 0.7)])
@pytest.mark.parametrize("step", [None, 0.2])
def test_it_holds_between_the_places_of_any_grid(size, step, monkeypatch):
    """For one antenna the bound is exact but for its allowance, so a missing one would show."""
    if step:
        monkeypatch.setattr(priced, "_FINE", (step, step))
    problem = make(40, 1, 4, ft.FluidArray(1, size), 1, planar=True)
    gap = priced_alone(problem) - ft.solve(problem, effort="thorough").capacity
    assert gap.min() >= 0 and gap.max() < (2 if step else 0.01)


@pytest.mark.parametrize("steps", [1, 3])
def test_it_holds_when_the_search_for_prices_stops_early(steps, monkeypatch):
    problem = make(8, array=ft.FluidArray(3, 4.0, 0.5))
    settled = priced_alone(problem)
    monkeypatch.setattr(sharp, "dual_bound", functools.partial(priced.dual_bound, steps=steps))
    early = priced_alone(problem)
    assert (early >= ft.solve(problem).capacity).all() and early.mean() > settled.mean() + 0.05


@settings(max_examples=25)
@given(
    st.sampled_from(ONE_END), st.floats(-40, 60), st.booleans(), st.integers(1, 6),
    st.integers(0, 999),
)  # fmt: skip
def test_no_method_exceeds_it(name, snr_db, downlink, paths, seed):
    problem = geometry(name, 2, paths=paths, snr_db=snr_db, seed=seed).replace(downlink=downlink)
    bound = priced_alone(problem)
    for method, options in (("auto", {"effort": "fast"}), ("random", {}), ("spread", {})):
        assert (ft.solve(problem, method, **options).capacity <= bound).all()


@pytest.mark.parametrize("quirk", sorted(QUIRKS))
def test_it_holds_on_awkward_channels(quirk):
    for method in ("auto", "alternating"):  # several antennas each, and single ones
        problem = awkward(method, {quirk}, 0)
        bound, reached = priced_alone(problem), ft.solve(problem).capacity
        assert bound.isfinite().all() and (reached <= bound.to(reached)).all()
        assert ft.upper_bound(problem, "sharp").dtype == problem.paths.dtype


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("single_user", 0.35), ("two_users", 1.0), ("crowded", 1.7), ("one_antenna", 0.15),
        ("spaced", 0.8), ("low_snr", 0.5), ("rich", 2.8),
    ],
)  # fmt: skip
def test_it_is_near_the_best_known(name, target):
    case = load_case(name)
    gap = ft.upper_bound(case_problem(case), "sharp").numpy() - case["best"]
    assert gap.min() > 0 and gap.mean() <= target


def test_it_certifies_munich():
    assert 0 < ft.solve(munich_problem()).gap.mean() < 1.5


def test_a_fluid_base_station_gets_the_optimal_design():
    station = ft.FluidArray(4, 3.0, ports=13)
    problem = make(1, 3, 4, ft.FixedArray(1), station, 0.0)
    probe = problem.replace(base_station=ft.FixedArray(positions=np.linspace(0, 3, 13)))
    rows = oracle.channels(probe[0], np.zeros((3, 1)))[..., 0].T
    share = cp.Variable(13)
    outer = [np.outer(row, row.conj()) for row in rows]
    as_real = [np.block([[m.real, -m.imag], [m.imag, m.real]]) for m in outer]
    total = np.eye(6) + sum(share[i] * m for i, m in enumerate(as_real))
    design = cp.Problem(cp.Maximize(cp.log_det(total)), [share >= 0, share <= 1, sum(share) == 4])
    relaxed = design.solve() / 2 / np.log(2)
    assert relaxed - 1e-4 <= ft.upper_bound(problem, "sharp").item() <= relaxed + 0.02


@pytest.mark.parametrize("downlink", [False, True])
@pytest.mark.parametrize("station", [ft.FixedArray(4), ft.FluidArray(4, 3.0, 0.5)])
def test_a_linear_sum_rate_gets_the_bound_of_the_capacity(station, downlink):
    user = ft.FluidArray(1, 2.0) if isinstance(station, ft.FixedArray) else ft.FixedArray(1)
    problem = make(3, 3, array=user, station=station).replace(downlink=downlink)
    bound = ft.upper_bound(problem, "sharp")
    assert (ft.solve(problem).value <= bound).all()
    for objective, times in (("zf", 1), (ft.SumRate("mmse", [1, 3, 0.5]), 3)):
        solution = ft.solve(problem.replace(objective=objective), effort="fast").certify()
        close(solution.upper_bound, times * bound)
        assert (solution.value < solution.upper_bound).all()


@pytest.mark.parametrize("quantile", [None, 0.3])
def test_an_ensemble_gets_the_bounds_of_its_members(quantile):
    problem, members = make(2), [ft.random_paths(2, 2, 4, seed) for seed in range(3)]
    own = np.stack([ft.upper_bound(problem.replace(paths=paths), "sharp") for paths in members])
    solution = ft.solve(problem.replace(paths=ft.Ensemble(members, quantile))).certify()
    expected = own.mean(0) if quantile is None else np.quantile(own, quantile, axis=0)
    close(solution.upper_bound, expected, 1e-7)
    assert (solution.gap > 0).all()


def test_it_covers_a_coupled_base_station_and_any_batch_shape():
    problem = make(station=ft.FixedArray(6, 0.1, coupling=ft.Coupling()))
    bound = ft.upper_bound(problem, "sharp")
    assert (ft.solve(problem).capacity < bound).all()
    close(ft.upper_bound(problem[1], "sharp"), bound[1], 1e-7)
    assert ft.upper_bound(problem[:0], "sharp").shape == (0,)


@pytest.mark.parametrize(
    ("problem", "kind", "message"),
    [
        (geometry("both ends"), "sharp", "both ends move"),
        (geometry("fluid station"), "tight", "use kind='sharp'"),
        (make(array=ft.FluidArray(2, 2, 0.1, coupling=ft.Coupling())), "sharp", "coupling"),
        (make(array=ft.FixedArray(1)).replace(objective="min-rate"), "sharp", "covers only"),
        (make(array=ft.FluidArray(2, (5000, 5000)), planar=True), "sharp", "kind='tight'"),
    ],
)
def test_what_is_not_covered_is_refused(problem, kind, message):
    with pytest.raises(ValueError, match=message):
        ft.upper_bound(problem, kind)


@pytest.mark.parametrize("mirrored", [False, True])
def test_ports_that_face_one_antenna_are_solved_exactly(mirrored):
    array, lone = ft.FluidArray(4, 4.0, 0.5, ports=25), ft.FixedArray(1)
    problem = make(50, 1, 8, *((array, lone) if mirrored else (lone, array)))
    every = ft.FixedArray(positions=np.linspace(0, 4, 25))
    probe = problem.replace(**{"users" if mirrored else "base_station": every})
    energy = ft.channel(probe).abs().square().flatten(1).numpy()
    best = energy[:, (port_layouts(array) * 6).round().astype(int)].sum(-1).max(1)
    for objective in ("capacity", "mmse") if mirrored else ("capacity", "zf", "min-rate"):
        solution = ft.solve(problem.replace(objective=objective, downlink=mirrored))
        close(solution.value, np.log2(1 + 10 * best), 1e-8)
        assert solution.optimal.all() and not solution.gap.any()
    if not mirrored:
        needed = ft.solve(problem.replace(objective=ft.LeastPower(1)))
        close(needed.value, -10 * np.log10(best), 1e-6)


def test_only_a_proof_makes_a_solution_optimal():
    ports = make(array=ft.FluidArray(2, 2.0, ports=5))
    assert ft.solve(ports, "exhaustive").optimal.all() and ft.solve(make(paths=1)).optimal.all()
    unproven = [
        ft.solve(ports),
        ft.solve(ports, "exhaustive", search_paths=2),
        ft.solve(make(), "closed-form", search_paths=1),
        ft.solve(make(array=ft.FluidArray(1, 2.0)), "exhaustive", intervals=5),
        ft.solve(make(paths=1), "random"),
        ft.solve(make(1, 1, 4, ft.FluidArray(3, (1, 1), 0.5, (5, 5)), 1, planar=True)),
    ]
    assert not any(solution.optimal.any() for solution in unproven)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_saved_solution_keeps_its_certificate(tmp_path, suffix):
    solution = ft.solve(make(2, paths=1)).certify()
    solution.save(tmp_path / f"s{suffix}")
    loaded = ft.load_solution(tmp_path / f"s{suffix}")
    assert torch.equal(loaded.upper_bound, solution.upper_bound) and loaded.optimal.all()


def test_the_plot_states_the_certificate():
    solution = ft.solve(make(2)).certify()
    assert f"within {solution.gap[1]:.2f}" in solution.plot(sample=1).get_suptitle()
    assert "proven optimal" in ft.solve(make(None, paths=1)).plot().get_suptitle()


def test_the_command_gives_the_bound_that_is_asked_for(run, tmp_path):
    line = "solve --batch 2 --size 3 --min-spacing 0.5 --bs-antennas 8"
    default, asked, none = (
        json.loads(run(f"{line} --json --out s.npz {flag}")[1])
        for flag in ("", "--bound sharp", "--bound none")
    )
    assert "upper_bound" not in none and ft.load_solution(tmp_path / "s.npz").upper_bound is None
    assert (np.array(asked["upper_bound"]) < default["upper_bound"]).all()
    close(torch.tensor(asked["gap"]), np.subtract(asked["upper_bound"], asked["value"]), 1e-6)
    assert "looser" in run(f"{line} --antennas 1 --objective zf --bound sharp")[1]
    status, out, err = run(f"{line} --bs-size 5 --bound sharp")
    assert (status, out) == (2, "") and "both ends move" in err


def test_an_interrupted_bound_does_not_cost_the_answer(run, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("fastorch.cli.solve.work.upper_bound", interrupt)
    status, out, _ = run("solve --batch 2 --json --out s.npz")
    assert status == 130
    assert ft.load_solution(tmp_path / "s.npz").value.tolist() == json.loads(out)["value"]


def test_a_study_draws_several_bounds(tmp_path):
    bounds = [{"method": "upper-bound", "kind": kind} for kind in ("sharp", "tight")]
    study = {"methods": ["auto", *bounds], "draws": 4, "setting": {"size": 3, "bs_antennas": 8}}
    reached, near, far = ft.compare(study, tmp_path / "run").capacity[0]
    assert (reached < near).all() and (near < far).all()


def test_the_table_of_a_solution_has_every_antenna_and_keeps_labels_as_text(run, tmp_path):
    (tmp_path / "p.csv").write_text(
        "sample,user,gain_re,gain_im,aoa_deg,aod_deg\n"
        + "".join(
            f"north,{user},1,{k},{30 + 37 * k + 9 * u},{150 - 41 * k}\n"
            for u, user in enumerate(("=1+1", "bus"))
            for k in range(3)
        )
    )
    flags = "--antennas 2 --size 2x1 --bs-antennas 3 --bs-size 2 --bs-ports 5"
    answer = json.loads(run(f"solve p.csv {flags} --json --out s.csv")[1])
    with open(tmp_path / "s.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["user"] for row in rows] == ["'=1+1"] * 2 + ["bus"] * 2 + [""] * 3
    assert {(row["sample"], float(row["value"])) for row in rows} == {("north", *answer["value"])}
    places = [[float(row["x"]), float(row["y"])] for row in rows]
    assert places[:4] == np.reshape(answer["positions"], (4, 2)).tolist()
    assert [int(row["port"]) for row in rows[4:]] == answer["bs_ports"][0]
    assert [float(row["rate"]) for row in rows[:4:2]] == answer["rates"][0]


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("offset", [0, 1e-7])
def test_dependent_users_leave_the_sharp_bound_close(planar, offset):
    drawn = ft.random_paths(2, 2, 5, seed=4, planar=planar)
    gain, arrival, departure = (
        t[:, [0, 0, 1]] for t in (drawn.gain, drawn.arrival, drawn.departure)
    )
    arrival[:, 0] *= 1 - offset
    station = ft.FluidArray(4, (1.5, 1.5) if planar else 5, 0.5)
    problem = ft.Problem(
        ft.Paths.from_cosines(gain, arrival, departure), ft.FixedArray(1), station, 110
    )
    gap = ft.upper_bound(problem, "sharp") - ft.solve(problem).value
    assert (gap > 0).all() and (gap < 3).all()


def test_the_allowance_between_grid_points_holds_where_paths_cancel():
    """Two paths that nearly cancel, on a grid so coarse that the peaks lie between its points."""
    directions = torch.tensor([[0.9, 0], [0.901, 0], [-0.8, 0], [-0.801, 0]]).double()[None, None]
    signatures = torch.tensor([1, -1, 1j, -1j], dtype=torch.complex128).view(1, 1, 1, 4)
    array = ft.FluidArray(1, 3.0)
    movers, slots = MovingArrays((array,), signatures, directions), slots_of(array, 0.2)
    on_grid, anywhere = (
        movers.strengths(own.places.flatten(0, 1)).sqrt() for own in (slots, slots_of(array, 1e-3))
    )
    allowance = priced._between(movers, slots, on_grid).item()
    assert 0 < anywhere.max() - on_grid.max() < allowance < 0.3 * on_grid.max()
