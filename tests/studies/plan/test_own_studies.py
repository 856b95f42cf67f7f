"""Studies of a caller's own model."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import fastorch as ft
from tests import own_model
from tests.helpers import DATA
from tests.studying import no_figures, work  # noqa: F401

pytestmark = pytest.mark.usefixtures("no_figures")
AUTO = {"method": "auto", "effort": "fast", "label": "auto"}
KEPT = ["positions", "variables", "slack"]


def check(results):
    """Fixed is at 0, and auto at each point's reach."""
    gain = np.sqrt((2 ** results.value[0, 0] - 1) / 40)
    assert (abs(gain - 1) < 0.5).all() and len(set(gain)) == 3
    for point, reach in enumerate([0.5, 1]):
        np.testing.assert_allclose(results.value[point, 1], own_model.capacity(gain, reach), 1e-5)
        np.testing.assert_allclose(results.slack["near"][point].T, [[reach, 0]] * 3, atol=1e-4)
    phases = results.variables["phase"]
    assert phases.shape == (2, 2, 3, 1) and np.ptp(phases, (0, 1)).max() < 0.01 < np.ptp(phases)


def study():
    sweep = {"constants": {"reach": [0.5, 1]}}
    return {"draws": 3, "methods": ["fixed", AUTO], "setting": own_model.setting(), "sweep": sweep}


def test_all_methods_and_points_see_the_same_data_and_the_files_keep_everything(tmp_path):
    check(ft.compare(study(), tmp_path, keep=KEPT))
    check(ft.load_results(tmp_path / "results.mat"))


def test_stored_variables_and_slack_open():
    check(ft.load_results(DATA / "solution_v4" / "results.npz"))


@pytest.mark.slow
def test_a_worker_gets_the_functions(tmp_path):
    check(ft.compare(study(), tmp_path, keep=KEPT, workers=1))


def test_a_draw_that_breaks_a_constraint_fails_and_keeps_its_slack(tmp_path):
    far = {"method": own_model.placed, "at": 1.5}
    with pytest.warns(ft.FastorchWarning, match="3 answers were infeasible"):
        results = ft.compare(study() | {"methods": [far], "sweep": None}, tmp_path, keep="slack")
    assert np.isnan(results.value).all() and (results.slack["near"] == -0.5).all()


def test_a_held_variable_pays_for_an_error_and_one_chosen_again_does_not(tmp_path):
    def received(channel, beam):
        return (channel[:, 0, :, 0] * beam).sum(-1).abs().square()

    setting = {"users": 1, "antennas": 1, "fixed_users": True, "bs_antennas": 2, "snr_db": 0}
    setting |= {"objective": received, "unit": "W", "variables": {"beam": ft.Beams(2)}}
    sweep = {"csi": ["perfect", "estimate"]}
    config = {"draws": 3, "methods": ["fixed"], "setting": setting | {"gain_error": 1}}
    again, held = ft.compare(config, tmp_path / "a", sweep=sweep).value[:, 0]
    norm = {"objective": lambda channel: channel.abs().square().sum((1, 2, 3)), "variables": None}
    matched = ft.compare(config | {"setting": setting | norm}, tmp_path / "b").value[0, 0]
    np.testing.assert_allclose(again, matched, 1e-6)
    assert (held < again * 0.9999).all()


@pytest.mark.parametrize(
    ("code", "named"),
    [
        ("gain[:, None] * (1 +", "channel"),
        ("reach - bs_positions[:, 0]", "constraint 'near'"),
        ('gain, "offset"', "datum 'gain'"),
    ],
)
def test_resuming_notices_a_small_change_in_what_a_function_reads(code, named, tmp_path, work):  # noqa: F811
    """Of 0.1%, which the replay of a search would put down to another processor."""
    scale, file = tmp_path / "scale.txt", tmp_path / "model.py"
    head, _, tail = (
        Path(own_model.__file__).read_text().rpartition("def capacity")[0].rpartition(code)
    )
    file.write_text(f"{head}np.loadtxt({str(scale)!r}).item() * {code}{tail}")
    config = {"draws": 2, "methods": [AUTO], "setting": own_model.setting(file)}
    scale.write_text("1")
    first = ft.compare(config, tmp_path / "run")
    scale.write_text("1.001")
    with pytest.raises(ValueError, match=f"holds a run with another {named}"):
        ft.compare(config, tmp_path / "run")
    if named == "channel":
        scale.write_text("1")
        grown = ft.compare(config, tmp_path / "run", draws=3)
        assert grown.value[..., :2].tolist() == first.value.tolist() and work[-1][1:] == (2, 1)


def test_resuming_refuses_an_edited_file(tmp_path):
    file = Path(shutil.copy(own_model.__file__, tmp_path))
    config = {"draws": 1, "methods": ["fixed"], "setting": own_model.setting(file)}
    ft.compare(config, tmp_path / "run")
    file.write_text(file.read_text().replace("reach - bs", "2 * reach - bs"))
    with pytest.raises(ValueError, match=r"different .*subject_to"):
        ft.compare(config, tmp_path / "run")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"data": lambda batch, seed: own_model.draw(batch, None)},
            "another 'gain' for the same seed",
        ),
        ({"data": lambda batch: {}}, "must have the arguments batch and seed"),
        ({"constants": {"reach": 1, "spare": 2}}, "a function that names 'spare'"),
        ({"variables": {"phase": {"kind": "phases"}}}, "needs a kind and a shape"),
        ({"fading": True}, "without paths, so fading cannot be set"),
    ],
)
def test_a_bad_setting_is_refused_before_any_work(change, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        ft.compare({"methods": ["fixed"], "setting": own_model.setting() | change}, tmp_path / "a")
    assert not (tmp_path / "a").exists()
