import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from reactorkit.cases.sofc_fleet import schedules
from reactorkit.cases.sofc_fleet.ageing import Curve
from reactorkit.cli import main
from reactorkit.models import FuelCells


@pytest.fixture
def own_fleet(tmp_path, capfd):
    def run(text, *settings, status=0):
        (tmp_path / "curve.csv").write_text(text)
        options = ["--data", str(tmp_path / "curve.csv"), "--out", str(tmp_path), "--json"]
        assert main(["run", "sofc-fleet", *options, *(f"--set={setting}" for setting in settings)]) == status
        printed = capfd.readouterr()
        return printed.err if status else json.loads(printed.out)["fleets"]["own"]

    return run


@pytest.mark.parametrize(("life", "ends"), [(1, (789, 477)), (10, (1014, 476))])
def test_the_curve_has_the_published_ends_and_mean(life, ends):
    curve, area = Curve.of(FuelCells(life=life)), FuelCells(life=life).values["area"]
    assert area * np.array([*curve.density[[0, -1]], curve.mean]) == pytest.approx([*ends, 550], rel=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "age [day],power_density [W/m2]\n0,3000\n50,2000\n100,1000\n",
        "Age [h];Power density [W/cm2]\n2400;0,1\n0;0,3\n",
        "time [day],power [kW],area [m2]\n0,6,2\n100,2,2\n",
    ],
)
def test_a_straight_curve_of_ones_own(own_fleet, tmp_path, text):
    fleet = own_fleet(text, "demand=10", "years=2", "interval=10")
    assert (fleet["area"], fleet["modules"]) == (pytest.approx(10e6 / 2000), 10)
    assert (fleet["power_when_new"], fleet["power_when_old"]) == pytest.approx((15, 5))
    assert (fleet["optimal_first_day"], fleet["optimal_lowest_output"]) == pytest.approx((10e6 / 2800, 10))
    filling = [sum(2900 - 200 * n for n in range(k + 1)) * 500e-6 for k in range(10)]
    assert fleet["staggered_mean_output"] == pytest.approx((sum(filling) + 63 * 10) / 73)
    assert "data:image/png" in (tmp_path / "report.html").read_text()
    assert len(pd.read_csv(tmp_path / "schedules.csv")) == 73


def test_the_programme_beats_topping_up_where_cells_first_improve():
    lowest, prices = np.array([0.2, 1.0, 0.9, 0.3]), 0.99 ** np.arange(14)
    supply = np.array([[lowest[k - n] if 0 <= k - n < 4 else 0 for n in range(14)] for k in range(14)])
    expected = linprog(prices, -supply, np.full(14, -5.0), method="highs-ipm").fun
    areas, greedy = schedules.cheapest(lowest, prices, 5), schedules.topped_up(lowest, 14, 5)
    assert prices @ areas == pytest.approx(expected)
    assert min((supply @ areas).min(), (supply @ greedy).min()) > 5 - 1e-9
    assert prices @ areas < 0.7 * prices @ greedy


def test_a_dip_within_a_period_counts():
    means, lowest = Curve(np.array([0, 2, 4, 10.0]), np.array([4, 1, 4, 4.0])).by_period(5)
    assert (means.tolist(), lowest.tolist()) == ([2.8, 4], [1, 4])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,current\n0,1\n1,2\n", "needs the columns"),
        ("age,power\n0.5,700\n1,500\n", "at age 0"),
        ("age,power\n0,700\n0,600\n1,500\n", "row 3: this age stands twice"),
        ("age,power\n0,700\n1,-5\n", "row 3, column 'power'"),
        ("age [h],power\n0,700\n10,500\n", "shorter than one period"),
        ("age,power\n0,700\n1,500\n2,\n", "at the end of life"),
        ("age,power\n0,700\n40000,500\n", "40,000 years. Give its unit"),
        ("age,power,area\n0,700,1e5\n1,500,\n", "row 3 has a power but no area"),
        ("age,power\n0,0\n1,500\n", "no power in its first period"),
    ],
)
def test_a_wrong_curve_is_named(own_fleet, text, message):
    assert message in own_fleet(text, status=2)
