import runpy

import pandas as pd
import pytest
from pyomo.util.check_units import assert_units_consistent

import reactorkit as rk
from reactorkit.cases.trickle_bed.reproduction import response_checks, steady_checks
from reactorkit.models.trickle_bed import build_block
from reactorkit.resources import bundled


def test_units_are_consistent(trickle_bed):
    assert_units_consistent(build_block())
    units = [
        trickle_bed.unit(name) for name in ("T_top@1", "kLa_top", "holdup_top", "diolefins_out", "transit_heat_top")
    ]
    assert units == ["K", "1/h", "", "kmol/m3", "h"]


def test_every_value_states_its_provenance(trickle_bed):
    descriptions = trickle_bed.describe().dropna(subset="value").description
    assert descriptions.str.contains(r"\[.*(?:published|assumed|corrected|calibrated).*\]").all()


def test_the_steady_and_open_loop_reference_values_hold_on_the_default_grid(trickle_bed):
    nominal = rk.steady_state(trickle_bed)
    checks = [*steady_checks(nominal), *response_checks(nominal, "default")]
    assert len(checks) == 36
    assert [check for check in checks if not check.ok] == []


def test_carbon_and_heat_balance_over_both_beds(trickle_bed):
    s = rk.steady_state(trickle_bed.with_values(T_in=375, feed_flow=80, quench_flow=20, diolefins_quench=0.3))
    species = ("diolefins", "olefins", "paraffins")
    gained = [100 * s[f"{n}_out"] - 80 * s[f"{n}_in"] - 20 * s[f"{n}_quench"] for n in species]
    assert sum(gained) == pytest.approx(0, abs=1e-5)
    heat = (8350 * 10 + 80 * 820 * 1.901) * (s["T_bottom_out"] - 375) + 20 * 820 * 1.901 * (s["T_bottom_out"] - 309.67)
    assert heat == pytest.approx(125520 * (gained[2] - gained[0]), rel=1e-7)


def test_start_up_reaches_the_steady_state(trickle_bed):
    run = rk.simulate(trickle_bed, duration=1, initial="declared")
    assert run["T_top_out"].iloc[0] == 391.63
    assert (run.final["T_top_out"], run.final["T_bottom_out"]) == pytest.approx((449.6, 462.45), abs=0.1)


def test_the_campaign_is_what_its_generator_makes():
    generate = runpy.run_path(str(bundled("data/generate_trickle_bed_synthetic.py")))["generate"]
    stored = pd.read_csv(bundled("data/trickle_bed_synthetic.csv"), index_col="run")
    pd.testing.assert_frame_equal(generate(rk.models.TrickleBed(grid=(20, 4))), stored, rtol=1e-4, atol=1e-4)
