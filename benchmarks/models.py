"""Shares and times on a caller's own models, and the way from three published codes to the best."""

import math
import time
import warnings
from typing import Any

import numpy as np

import fastorch as ft
from benchmarks import models_reference as own
from benchmarks.common import header, in_fresh_process, load_case, row
from benchmarks.objectives_reference import run_swarm

MODELS = ("near_field", "rotatable", "surface", "sensing")
PEERS = {"pinching_uplink": "peer_rate", "nearfield_power": "peer_power", "isac_ports": "peer_gain"}
ONE = ft.FixedArray(1)


def far_field(bs_positions, gain, cosine):
    return own.far_field(bs_positions, gain, cosine)[..., None]


def model_problem(name: str) -> tuple[ft.Problem, dict[str, Any]]:
    case = load_case(f"models/{name}")
    known = {"fixed", "local", "bs_antennas", "size", "min_spacing", "snr_db"}
    data = {k: v for k, v in case.items() if k not in known and not k.startswith("best")}
    antennas, wanted = int(case["bs_antennas"]), {"objective": "mmse"}
    if name == "rotatable":
        turn = ft.Box(antennas, -math.pi / 3, math.pi / 3, of="base_station")
        wanted["variables"] = {"boresight": turn}
    elif name == "surface":
        wanted["variables"] = {"phases": ft.Phases(32)}
    elif name == "sensing":
        wanted = {"objective": own.sum_rate, "downlink": True, "subject_to": [own.lit_target]}
        wanted["variables"] = {"beams": ft.Beams((antennas, 4), of="base_station")}
    function = far_field if name == "sensing" else getattr(own, name)
    channel = ft.ChannelModel(function, users=case["gain"].shape[1], **data)
    station = ft.FluidArray(antennas, case["size"], case["min_spacing"])
    return ft.Problem(channel, ONE, station, case["snr_db"], **wanted), case


def peer_problem(name: str) -> tuple[ft.Problem, dict[str, Any]]:
    case = load_case(f"peers/{name}")
    antennas, size = int(case["bs_antennas"]), case["bs_size"]
    if name == "pinching_uplink":
        data = {key: case[key] for key in ("user", "guide", "index", "loss_db")}
        guides = [ft.FluidArray(1, size)] * antennas
        snr_db = case["snr_db"][:, None]
        return ft.Problem(ft.ChannelModel(own.pinching, 4, **data), ONE, guides, snr_db), case
    if name == "nearfield_power":
        channel = ft.ChannelModel(own.ceiling, 1, user=case["user"])
        wanted = {"objective": ft.Minimise(own.charging_power, "power sent", "W")}
        station = ft.FluidArray(antennas, size, case["min_spacing"])
        return ft.Problem(channel, ONE, station, data={"need": case["need"]}, **wanted), case
    return ft.Problem(
        ft.PortChannels(case["table"]),
        ONE,
        ft.FluidArray(antennas, places=case["bs_places"], min_spacing=case["min_spacing"]),
        10 * np.log10(case["power"]),
        objective=ft.Maximise(own.dimmest_target, "power at the dimmest target", "W"),
        downlink=True,
        variables={"beams": ft.Beams((antennas, 11), of="base_station")},
        subject_to=[own.served],
        data={key: case[key] for key in ("target_cosine", "sinr")},
    ), case


def timed(problem: ft.Problem, method: str = "auto", seed: int = 0) -> tuple[ft.Solution, float]:
    """The solution, and its seconds per channel."""
    ft.solve(problem[:1], method, effort="fast")
    began = time.perf_counter()
    solution = ft.solve(problem, method, seed)
    return solution, (time.perf_counter() - began) / len(problem)


def share(solution: ft.Solution, low: Any, high: Any) -> str:
    return f"{(solution.value.mean().item() - low.mean()) / (high.mean() - low.mean()):.1%}"


def main() -> None:
    warnings.simplefilter("ignore", ft.FastorchWarning)  # the tables count what is not feasible
    swarm = run_swarm("uplink_mmse", load_case("objectives/uplink_mmse"), 8)[1]
    print(f"the swarm on uplink_mmse: {swarm:.2f} s per channel")
    header("Set", "Share", "Feasible", "Time over the swarm's", "Share of `gradient`", "Of `pso`")
    for name in MODELS:
        problem, case = model_problem(name)
        solution, each = timed(problem)
        answers = solution, ft.solve(problem, "gradient"), ft.solve(problem, "pso")
        shares = [share(answer, case["fixed"], case["best"]) for answer in answers]
        row(
            f"`{name}`", shares[0], int(solution.feasible.sum()), f"{each / swarm:.2f}", *shares[1:]
        )
    header("Set", "Theirs", "Ours", "Best known", "Of the way", "Feasible", "Their CPU s", "Our s")
    for name, key in PEERS.items():
        problem, case = peer_problem(name)
        solution, each = timed(problem)
        means = (f"{own.mean():.3f}" for own in (case[key], solution.value, case["best"]))
        way, feasible = share(solution, case[key], case["best"]), int(solution.feasible.sum())
        row(f"`{name}`", *means, way, feasible, f"{case['peer_seconds'].mean():.2g}", f"{each:.2g}")
    header("Set", "Batch", "Peak MiB")
    for name, copies in (("near_field", 16), ("near_field", 160), ("surface", 4), ("surface", 40)):
        code = (
            "import fastorch as ft; from benchmarks.models import model_problem\n"
            f"ft.solve(model_problem({name!r})[0][list(range(16)) * {copies}], effort='fast')"
        )
        row(f"`{name}`", 16 * copies, f"{in_fresh_process(code)[1]:.0f}")


if __name__ == "__main__":
    main()
