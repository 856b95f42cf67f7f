"""The problem that a setting's methods get, when all that is known is pilots."""

from dataclasses import replace

from fastorch.channels.ensemble import Ensemble
from fastorch.channels.pilots import Pilots
from fastorch.estimation.estimate import estimate_paths
from fastorch.model.problem import Problem
from fastorch.model.setting import Setting


def problem_from(setting: Setting, pilots: Pilots, seed: int) -> Problem:
    """On the estimate; or, if the setting is `aware`, on draws from the posterior."""
    draws = setting.members if setting.aware else None
    known = estimate_paths(pilots, setting.pilot_paths, draws, seed)
    if draws:
        known = Ensemble(known.members, setting.quantile)
    users = (replace(setting, efficiency=None) if setting.aware is False else setting).arrays()[0]
    wanted = {"objective": setting.wanted(), "downlink": setting.downlink}
    return Problem(known, users, pilots.base_station, setting.snr_db, **wanted)
