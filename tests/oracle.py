"""The model in plain NumPy for every geometry, sharing no arithmetic with the package."""

import itertools

import numpy as np

import fastorch as ft
from benchmarks import reference
from benchmarks.objectives_reference import coupling_root


def array_of(tensor):
    values = tensor.detach().resolve_conj().numpy()
    return values.astype(complex if np.iscomplexobj(values) else float)


def as_points(positions, planar):
    positions = np.asarray(positions, float)
    return positions if planar else np.stack([positions, 0 * positions], -1)


def own_points(array):
    if array.positions is None:
        return as_points(np.arange(array.antennas) * array.spacing, False)
    return as_points(array.positions, array.planar)


def ports_of(array):
    """Every port's place, [P, 2]; a fixed array's antennas are its ports."""
    if isinstance(array, ft.FixedArray):
        return own_points(array)
    if array.places:
        return as_points(array.places, array.planar)
    size, counts = (
        (array.size, array.ports) if array.planar else ((array.size, 0), (array.ports, 1))
    )
    x, y = (np.linspace(0, length, count) for length, count in zip(size, counts, strict=True))
    return np.array([(a, b) for a in x for b in y])


def numbers_of(array, points):
    distances = np.linalg.norm(points[:, None] - ports_of(array), axis=-1)
    assert (distances.min(1) < 1e-5).all()
    return distances.argmin(1)


def channels(problem, positions, bs_positions=None):
    """G, [U, M, N], for an unbatched problem."""
    paths, station = problem.paths, problem.base_station
    receivers = (
        own_points(station) if bs_positions is None else as_points(bs_positions, station.planar)
    )
    senders = as_points(positions, problem.planar)
    if isinstance(paths, ft.PortChannels):
        rows = array_of(paths.values)[:, numbers_of(station, receivers)]
        matrices = np.zeros((*rows.shape[:2], senders.shape[1]), complex)
        for user, array in enumerate(problem.users):
            own = numbers_of(array, senders[user, : array.antennas])
            matrices[user, :, : array.antennas] = rows[user][:, own]
    else:
        matrices = plane_waves(paths, senders, receivers)
    for user, array in enumerate(problem.users):
        matrices[user, :, array.antennas :] = 0
        if array.coupling:
            root = coupling_root(senders[user, : array.antennas], array.coupling.efficiency)
            matrices[user, :, : array.antennas] = matrices[user, :, : array.antennas] @ root
    if station.coupling:
        matrices = coupling_root(receivers, station.coupling.efficiency) @ matrices
    return matrices


def plane_waves(paths, senders, receivers):
    if paths.planar:
        arrival, departure = array_of(paths.arrival), array_of(paths.departure)
    else:
        arrival, departure = (as_points(np.cos(array_of(a)), False) for a in (paths.aoa, paths.aod))
    receive = np.exp(-2j * np.pi * np.einsum("md,uld->uml", receivers, arrival))
    transmit = np.exp(2j * np.pi * np.einsum("und,uld->uln", senders, departure))
    return (receive * array_of(paths.gain)[:, None]) @ transmit


def power_of(problem):
    return 10 ** (np.broadcast_to(array_of(problem.snr_db), len(problem.users)) / 10)


def water_filled(problem, positions, bs_positions=None):
    """The water-filled capacity of an unbatched problem."""
    scaled = channels(problem, positions, bs_positions) * np.sqrt(power_of(problem))[:, None, None]
    return reference.capacity(scaled, reference.iterative_water_fill(scaled, 1.0, 1e-12))


def assert_within(array, points, slack):
    if isinstance(array, ft.FixedArray):
        np.testing.assert_allclose(points, own_points(array), atol=slack)
        return
    if not array.places:
        extent = np.array(array.size if array.planar else (array.size, 0))
        assert (points >= -slack).all() and (points <= extent + slack).all()
    distances = np.linalg.norm(points[:, None] - points, axis=-1)[np.triu_indices(len(points), 1)]
    assert (distances >= max(array.min_spacing - slack, 1e-6)).all()
    assert (np.diff(points[:, 0]) >= 0).all()
    if array.ports or array.places:
        assert np.abs(points[:, None] - ports_of(array)).max(-1).min(1).max() <= slack


def assert_placed(problem, method, positions, station, slack):
    if method.startswith("fixed"):
        return
    for array, points in zip(problem.users, as_points(positions, problem.planar), strict=True):
        assert_within(array, points[: array.antennas], slack)
    if station is not None:
        assert_within(problem.base_station, as_points(station, problem.base_station.planar), slack)


def assert_sound(problem, solution, atol=1e-8):
    """A batched solution is feasible, and its capacity is that of what it returns."""
    single = solution.capacity.element_size() == 4
    slack = 1e-5 if single else 1e-9
    for sample in range(len(problem)):
        one = problem[sample]
        positions = array_of(solution.positions[sample])
        station = None if solution.bs_positions is None else array_of(solution.bs_positions[sample])
        assert_placed(one, solution.method, positions, station, slack)
        covariance, power = array_of(solution.covariance[sample]), power_of(one)
        assert (np.einsum("unn->u", covariance).real <= power * (1 + slack)).all()
        assert (np.linalg.eigvalsh(covariance).min(-1) >= -slack * power).all()
        expected = reference.capacity(channels(one, positions, station), covariance)
        np.testing.assert_allclose(
            solution.rates[sample].sum().item(), expected, atol=atol, rtol=1e-5 if single else 0
        )
        np.testing.assert_allclose(
            solution.capacity[sample].item(), expected, atol=atol, rtol=1e-5 if single else 0
        )


def port_choices(array):
    """Every set of ports that keeps the spacing, as positions."""
    places = ports_of(array)
    spacing = getattr(array, "min_spacing", 0) - 1e-9
    found = [
        own
        for own in itertools.combinations(places, array.antennas)
        if all(np.linalg.norm(a - b) >= spacing for a, b in itertools.combinations(own, 2))
    ]
    return np.array(found) if array.planar else np.array(found)[..., 0]


def every_layout(problem):
    """All positions [K, 1, U, N] and bs_positions [K, 1, M] or None, for users with one array."""
    users, station = port_choices(problem.users[0]), port_choices(problem.base_station)
    picks = np.indices([len(users)] * len(problem.users) + [len(station)]).reshape(
        len(problem.users) + 1, -1
    )
    fluid = isinstance(problem.base_station, ft.FluidArray)
    return users[picks[:-1].T][:, None], station[picks[-1]][:, None] if fluid else None
