"""Expected values follow from the definitions of the units."""

import pytest

import reactorkit as rk
from reactorkit.utils.units import as_duration, conversion, convert, difference_unit

POUND, FOOT, GALLON, BTU = 0.45359237, 0.3048, 231 * 0.0254**3, 1055.056
BARREL = 42 * GALLON


@pytest.mark.parametrize(
    ("units", "to", "factor"),
    [
        (["KW", "kw", "Kw", "kJ/s", "KJ/S"], "W", 1e3),
        (["KPA", "kpa", "kPaa", "kPa(a)", "kPa abs", "kN/m²"], "Pa", 1e3),
        (["MPa", "MPA", "Mpa", "MPaa"], "bar", 10),
        (["bara", "BARA", "bar(a)", "bar a", "bar (abs)"], "Pa", 1e5),
        (["psia", "PSIA"], "Pa", POUND * 9.80665 / 0.0254**2),
        (["kgmol/h", "kg-mol/hr", "KGMOLE/HR", "kg mol/h", "KMOL/H"], "mol/h", 1e3),
        (["lbmol/h", "lb-mole/hr"], "kmol/h", POUND),
        (["W/m2K", "W/m²·K", "W/(m2 K)", "W/m2.°C", "W/m^2-K", "W m-2 K-1", "W·m⁻²·K⁻¹", "W/m2/C"], "W/m2/K", 1),
        (["W/mK", "W/m K"], "W/m/K", 1),
        (["kJ/kgK", "kJ/kg°C", "kJ/kg*K", "kJ/kg degC"], "J/kg/K", 1e3),
        (["Btu/hr-ft2-F", "BTU/(h ft² °F)"], "W/m2K", BTU / 3600 / FOOT**2 * 1.8),
        (["cP", "cp", "mPas", "mPa.s", "MPA.S", "g/ms"], "Pa*s", 1e-3),
        (["kbbl/d", "kbpd", "KBD", "kb/d"], "m3/d", 1e3 * BARREL),
        (["bbl/d", "BPD", "bbls/day"], "m3/d", BARREL),
        (["klb/h", "KLBS/HR"], "kg/h", 1e3 * POUND),
        (["M3/H", "cubic metre per hour", "m**3/hr"], "L/h", 1e3),
        (["°C/min", "C/min", "degC/min"], "K/s", 1 / 60),
        (["wt%", "wt.%", "% w/w", "%wt", "mass %", "% (m/m)"], "g/kg", 10),
        (["mol%", "mole %", "MOL-%"], "mol/mol", 0.01),
        (["vol%", "%v/v"], "mL/L", 10),
        (["ppmw", "wppm", "ppm (wt)"], "mg/kg", 1),
        (["% w/v"], "g/L", 10),
        (["ppb"], "ppm", 1e-3),
        (["Nm3/min"], "Nm3/h", 60),
        (["degF", "delta_degF", "°R"], "delta_degC", 1 / 1.8),
        (["Δ°C", "delta °C", "delta_degC"], "K", 1),
    ],
)
def test_the_spellings_of_the_trade(units, to, factor):
    for unit in units:
        assert convert([0, 1], unit, to) == pytest.approx([0, factor], rel=1e-9), unit
        assert not conversion(unit, to).assumption, unit


@pytest.mark.parametrize(
    ("unit", "to", "factor"),
    [
        ("barrels/day", "m3/d", BARREL),
        ("MMBtu/h", "kW", 1e3 * BTU / 3600),
        ("gpm", "m3/min", GALLON),
        ("MG/L", "g/L", 1e-3),
        ("MG/G", "g/g", 1e-3),
        ("MBAR", "Pa", 100),
        ("mW", "W", 1e-3),
        ("T/H", "kg/h", 1e3),
        ("ppm", "mol/mol", 1e-6),
        ("wt%", "", 0.01),
    ],
)
def test_a_likely_meaning_is_taken_and_stated(unit, to, factor):
    assert convert(1, unit, to) == pytest.approx(factor)
    assert conversion(unit, to).assumption.startswith(f"1 {unit} = {factor:.6g}")


@pytest.mark.parametrize(
    ("units", "to", "cause"),
    [
        (["Mlb/h", "mlb/h", "MLB/HR"], "kg/h", "a thousand in some trades"),
        (["MBtu/h", "MBH"], "W", "a thousand in some trades"),
        (["Mbbl/d", "MBPD", "Mgal/d", "Mcf/d"], "m3/h", "a thousand in some trades"),
        (["km3/h", "Mm³/d", "MMm3/d", "kft3/h"], "m3/h", "cubed"),
        (["Nm3/h", "scfm", "MMSCFD", "slpm", "NL/min"], "m3/h", "standard conditions"),
        (["barg", "bar(g)", "kPag", "PSIG"], "bara", "gauge"),
        (["tons/h", "MT/d", "tpd"], "kg/h", "metric, short or long"),
        (["Mg/L"], "g/L", "milligram / liter or megagram"),
        (["Mmol/L", "MM"], "mol/L", "no one meaning"),
        (["Mbar", "mpa"], "Pa", "no one meaning"),
        (["mw", "Mw"], "kW", "megawatt or milliwatt"),
        (["wt%", "g/g", "mg/kg", "ppmw"], "mol/mol", "by mass is not one by mole"),
        (["vol%", "ppmv", "mL/L"], "mol%", "by volume is not one by mole"),
        (["mol/mol/s"], "kg/kg/h", "by mole is not one by mass"),
        (["ppt"], "ppm", "thousand or per trillion"),
        (["rpm", "rev/s", "Hz"], "rad/s", "turns or radians"),
        (["dB"], "", "no multiple"),
    ],
)
def test_what_has_two_meanings_is_refused(units, to, cause):
    for unit in units:
        with pytest.raises(rk.InputError, match=cause):
            convert(1, unit, to)


def test_a_name_on_both_sides_needs_no_meaning():
    assert convert(1, "Mg/s", "Mg/h") == pytest.approx(3600)
    assert convert(1, "Mlb/h", "Mlb/d") == pytest.approx(24)


def test_a_label_is_checked_as_it_is_written():
    assert str(difference_unit("mS/cm")) == "millisiemens / centimeter"
    assert difference_unit("J/molK") == difference_unit("J/mol/K")


def test_a_duration_as_text():
    assert as_duration("It", "1.0e-1", "h") == 0.1
    with pytest.raises(rk.InputError, match="ambiguous"):
        as_duration("It", "1:30", "h")
