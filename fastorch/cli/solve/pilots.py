"""`fastorch solve` on a file of pilots."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from fastorch.channels.capabilities import member_shape
from fastorch.channels.ensemble import Ensemble
from fastorch.cli.reading import READING_FLAGS, refuse_flags
from fastorch.config.setting import RANDOM_ONLY, Setting
from fastorch.errors import check_integer
from fastorch.estimation.pilots import Pilots
from fastorch.estimation.setting import problem_from
from fastorch.model.problem import Problem
from fastorch.model.work import Work
from fastorch.solvers.registry import PILOT_PREDICTOR


def pilot_setting(given: dict[str, Any], keys: dict[str, Any], pilots: Pilots) -> Setting:
    """Return the setting for a file of pilots, and refuse the flags that the file overrules."""
    refuse_flags(given, READING_FLAGS, "a file of paths")
    random = tuple(name for name in ("batch", *RANDOM_ONLY) if name != "paths")
    refuse_flags(given, random, "random channels, without a file")
    setting = Setting.read({"bs_antennas": Setting.bs_antennas} | keys)  # not the objective's count
    station = pilots.base_station
    recorded = {"bs_antennas": station.antennas, "bs_spacing": station.spacing}
    for name in (*recorded, "bs_size", "bs_efficiency"):
        value = setting.arrays()[1].antennas if name == "bs_antennas" else getattr(setting, name)
        if setting.sets(name) and value != recorded.get(name):
            raise ValueError(
                f"--{name.replace('_', '-')} does not match the pilots, which come from a fixed "
                f"base station of {station.antennas} antennas; leave it out, or change the file"
            )
    robust = None if given["plug_in"] else True
    changed = replace(
        setting, pilot_snr_db=pilots.snr_db, pilot_paths=given.get("paths"), aware=robust
    )
    changed.arrays()
    return changed


def pilot_problem(setting: Setting, pilots: Pilots, seed: int) -> Problem:
    """Return the problem estimated from the pilots.

    An ensemble gets as many held-out draws as it has members, to score the answer without bias.
    """
    count = check_integer("--members", setting.members)
    problem = problem_from(replace(setting, members=2 * count), pilots[:], seed)
    if not member_shape(problem.paths):
        return problem
    draws = problem.paths.members
    return problem.replace(paths=Ensemble(draws[:count], setting.quantile, fresh=draws[count:]))


def pilot_method(pilots: Pilots) -> Any:
    """Return the pilot predictor as a method of `solve`, which scores it on the estimate."""
    from fastorch.learning.networks.pilots.predict import predict_for

    def predictor(problem: Problem, model: Any = None) -> Tensor:
        return predict_for(Work.of(problem), pilots[:], model)

    predictor.__name__ = PILOT_PREDICTOR
    return predictor
