"""Simulates a setting's pilots, and builds the problem that its methods get from those alone."""

from dataclasses import replace

import numpy as np

from fastorch.channels.ensemble import Ensemble
from fastorch.config.setting import Setting
from fastorch.estimation.estimate import estimate_paths
from fastorch.estimation.pilots import SNR_DB, Pilots, probes_for, simulate
from fastorch.estimation.probes import PROBES
from fastorch.model.problem import Problem


def pilots_of(
    setting: Setting, truth: Problem, seed: int, stream: np.random.Generator | None = None
) -> Pilots:
    """Simulate the setting's pilots on `truth`.

    With a `stream`, a count of probes gives `varied_probes` in place of the default ones.
    """
    probes = probes_for(truth, PROBES if setting.probes is None else setting.probes, stream)
    snr_db = SNR_DB if setting.pilot_snr_db is None else setting.pilot_snr_db
    return simulate(truth, probes, snr_db, seed)


def problem_from(setting: Setting, pilots: Pilots, seed: int) -> Problem:
    """Return the problem on the estimated paths, or on posterior draws if `setting.aware`."""
    draws = setting.members if setting.aware else None
    known = estimate_paths(pilots, setting.pilot_paths, draws, seed)
    if draws:
        known = Ensemble(known.members, setting.quantile)
    users = (replace(setting, efficiency=None) if setting.aware is False else setting).arrays()[0]
    wanted = {"objective": setting.wanted(), "downlink": setting.downlink}
    return Problem(known, users, pilots.base_station, setting.snr_db, **wanted)
