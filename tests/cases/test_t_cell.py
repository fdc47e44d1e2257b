import json
import math

import numpy as np
import pytest

import reactorkit as rk
from reactorkit.cases.t_cell.experiments import doubling_time
from reactorkit.cases.t_cell.single_cells import ensemble
from reactorkit.cli import main


@pytest.fixture(scope="module")
def model():
    return rk.models.TCells(stages=4)


def test_binding_to_sites_that_arrive_at_a_constant_rate(model):
    """With sites in excess, naive = 50 exp(-k r t^2 / 2)."""
    course = rk.simulate(model.with_values(apc=1e6, binding=1e-6), duration=20, points=20)
    assert course["naive"].iloc[5] == pytest.approx(50 * math.exp(-0.1 * 25 / 2), rel=1e-3)
    assert course.final["sites"] == pytest.approx(1e6)


def test_the_share_that_survives_each_stage(model):
    course, rate = rk.simulate(model, duration=192, points=1000), -60 * math.log(0.999)
    through = {name: np.trapezoid(course[name], course.times) / 5.3 for name in "BDI"}
    assert through["B"] == pytest.approx(50 / (1 + 2 * rate), rel=1e-3)
    assert through["I"] / through["D"] == pytest.approx(2**5 / (1 + rate * 5.3 / 4) ** (4 * 4), rel=1e-3)


@pytest.mark.parametrize("hours", [8, 10])
def test_J_doubles_in_its_time(model, hours):
    course = rk.simulate(model.with_values(J_division=hours), duration=192, points=192)
    assert doubling_time(course["J"]) == pytest.approx(hours, rel=1e-4)


@pytest.mark.parametrize("values", [{}, {"apc": 200, "naive_cells": 1000, "binding": 1e-3, "leaving": 0}])
def test_single_cells_approach_the_mean_field_also_with_few_sites(model, values):
    model, times = model.with_values(values), np.array([8.0, 24, 40, 72])
    mice = ensemble(model, times, 20 if values else 150, seed=1).groupby("time")
    expected = rk.simulate(model, duration=72, points=72).to_frame(model.outputs).iloc[times.astype(int)]
    misses = np.abs(mice.mean().to_numpy() - expected.to_numpy())
    is_rare = expected.to_numpy() < 1  # often in none of the mice, whose spread then says nothing
    assert (misses < np.where(is_rare, 1, 4 * mice.sem().to_numpy())).all()


def test_a_seed_gives_the_same_mice(model):
    first, more, other = (ensemble(model, np.array([30.0, 60]), n, seed) for n, seed in ((2, 0), (3, 0), (2, 1)))
    assert first.equals(more.loc[:1])
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("text", "message"),
    [("day,J\n4,61000\n", "needs the time"), ("time,B,J\n96,0,61000\n96,0,0\n", "row 3, column 'J' is 0")],
)
def test_counts_that_cannot_be_fitted(tmp_path, capfd, text, message):
    (tmp_path / "counts.csv").write_text(text)
    assert main(["run", "t-cell", "--data", str(tmp_path / "counts.csv"), "--out", str(tmp_path)]) == 2
    assert message in " ".join(capfd.readouterr().err.split())


@pytest.mark.slow
def test_a_fit_to_ones_own_counts(tmp_path, capfd):
    J = rk.simulate(rk.models.TCells().with_values(J_division=11), duration=192, points=8)["J"].iloc[4:]
    (tmp_path / "counts.csv").write_text("time [day],J\n" + "".join(f"{t / 24},{n:.0f}\n" for t, n in J.items()))
    assert (
        main(
            ["run", "t-cell", "--data", str(tmp_path / "counts.csv"), "--set=mice=5", "--out", str(tmp_path), "--json"]
        )
        == 0
    )
    assert json.loads(capfd.readouterr().out)["fits"]["own"]["parameters"]["J_division"]["value"] == pytest.approx(
        11, rel=1e-3
    )
