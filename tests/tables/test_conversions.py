"""Temperatures and their differences, and the notes on units."""

import pandas as pd
import pytest
from example_models import heater, ode

import reactorkit as rk


def read(name, usual, declared, unit, value, **options):
    model = ode(lambda q: [-q[name]], {name: usual}, {}, units={name: declared}, **options)
    table = rk.read_table(model, pd.DataFrame({f"{name} [{unit}]": [value]}))
    return table.to_frame()[name][0], " ".join(table.notes)


@pytest.mark.parametrize(
    ("column", "expected", "note"),
    [
        (("x", 300, "K", "°C", 12), 285.15, ""),
        (("x", 90, "K", "°C", -180), 93.15, ""),
        (("x", 20, "degC", "°F", 212), 100, ""),
        (("x", 400, "degC", "K", 450), 176.85, ""),
        (("x", 1, "delta_degC", "°F", 18), 10, ""),
        (("x", 1, "K", "delta_degF", 18), 10, ""),
        (("dT", 1, "K", "°C", 12), 12, "a difference"),
        (("T_rise", 5, "degC", "°F", 18), 10, "a difference"),
        (("delta_T", 5, "degC", "K", 12), 12, "a difference"),
        (("T_riser", 1, "K", "°C", 500), 773.15, "a temperature and no difference"),
    ],
)
def test_a_temperature_or_a_difference(column, expected, note):
    value, notes = read(*column)
    assert value == pytest.approx(expected)
    assert note in notes if note else not notes


@pytest.mark.parametrize("column", [("x", 1, "K", "°C", 12), ("x", 5, "degC", "K", 12)])
def test_where_it_may_be_either_the_unit_must_say(column):
    with pytest.raises(rk.InputError, match=r"as a temperature.*as a difference.*delta_degC"):
        read(*column)


def test_a_range_may_say_it_too():
    assert read("x", 1, "K", "°C", 12, ranges={"x": (0, 50)})[0] == 12


def test_a_note_gives_the_factor_of_a_unit_that_has_another_meaning():
    table = rk.read_table(heater(), pd.DataFrame({"flow [gal/h]": [1.0], "c [mol/L]": [1.0]}))
    assert table.notes[0].endswith("otherwise: 'flow [gal/h]' (1 gal/h = 0.00378541 m3/h).")
