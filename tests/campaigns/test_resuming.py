import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from example_models import lag

import reactorkit as rk

# Written by the first release, from `campaign` below. Two of its six closed loops were then deleted.
UNFINISHED = Path(__file__).with_name("unfinished_version_1")


def campaign(folder, price=0.1, runs=3):
    options = {"sample_time": 1, "track": {"x": 1.0}}
    controllers = {
        "mpc": rk.MPC(lag(), horizon=2, cost=lambda q: price * q["u"] ** 2, **options),
        "pid": rk.PID(input="u", gain=0.2, integral_time=1, **options),
    }
    return rk.compare(
        plant=lag(),
        controllers=controllers,
        estimator=rk.MHE(lag(), measured={"x": 0.05}, horizon=2),
        noise={"x": 0.05},
        disturbances=lambda rng: {"upset": rng.uniform(-1, 1)},
        duration=3,
        runs=runs,
        workers=1,
        folder=folder,
    )


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(UNFINISHED, tmp_path / "runs")


def saved_runs(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.glob("*/run-*.json")}


def test_a_campaign_of_the_first_release_resumes_in_its_folder(folder):
    resumed = campaign(folder)
    assert (resumed.resumed, list(folder.iterdir())) == (4, [resumed.folder])
    assert saved_runs(UNFINISHED).items() < saved_runs(folder).items()
    pd.testing.assert_frame_equal(rk.load(folder).summary, resumed.summary)
    assert campaign(folder).resumed == 6


@pytest.mark.slow
def test_runs_of_another_release_that_come_out_otherwise_are_not_taken_up(folder):
    """The header holds only the name of the cost's function, so the repeated runs alone show this change."""
    with pytest.warns(UserWarning, match="do not come out the same"):
        assert campaign(folder, price=0.2, runs=1).resumed == 0
    assert saved_runs(UNFINISHED).items() < saved_runs(folder).items()


@pytest.mark.slow
def test_a_campaign_of_another_release_with_other_settings_is_left_alone(folder):
    (path,) = folder.glob("*/campaign.json")
    header = json.loads(path.read_text())
    header["settings"]["controllers"]["pid"]["max_move"] = 100  # which changes no run
    path.write_text(json.dumps(header))
    assert campaign(folder, runs=1).resumed == 0
