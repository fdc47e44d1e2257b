"""Published fits: gas oil and pinene from the COPS 3 collection, and BoxBOD from NIST's reference datasets.

The data are not part of this project. REACTORKIT_REFERENCE names their folder.
"""

import os
from pathlib import Path

import pytest
from example_models import ode

import reactorkit as rk

FOLDER = Path(os.environ.get("REACTORKIT_REFERENCE") or Path(__file__).parents[4] / "shared" / "reference")
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the outside data are not here")


def gas_oil(q):
    return -(q["p1"] + q["p3"]) * q["y1"] ** 2, q["p1"] * q["y1"] ** 2 - q["p2"] * q["y2"]


def pinene(q):
    a, b, c, d, e = (q[f"p{n}"] * q[f"y{source}"] for n, source in enumerate((1, 1, 3, 3, 5), 1))
    return -a - b, a, b - c - d + e, c, d - e


def check(model, file, sum_of_squares, values, errors):
    fit = rk.fit(model, FOLDER / file, estimate=model.parameters)
    assert fit.sum_of_squares == pytest.approx(sum_of_squares, rel=1e-4)
    assert fit.parameters.value.tolist() == pytest.approx(values, rel=1e-4)
    assert fit.parameters.std_error.tolist() == pytest.approx(errors, rel=0.01)


@pytest.mark.parametrize("guess", [0, 1])
def test_gas_oil(guess):
    model = ode(gas_oil, {"y1": 1, "y2": 0}, dict.fromkeys(["p1", "p2", "p3"], guess))
    check(model, "gasoil.csv", 5.2366e-3, [11.84674, 8.34452, 1.00144], [0.326, 0.308, 0.349])


@pytest.mark.parametrize("guess", [0, 1e-4, 1])
def test_pinene(guess):
    model = ode(pinene, {f"y{n}": 100 * (n == 1) for n in range(1, 6)}, {f"p{n}": guess for n in range(1, 6)})
    values, errors = [5.92585, 2.96340, 2.04728, 27.4468, 3.99795], [0.051, 0.049, 0.310, 2.32, 0.838]
    check(model, "pinene.csv", 19.8721, [1e-5 * v for v in values], [1e-5 * e for e in errors])


@pytest.mark.parametrize("guesses", [{"b1": 1, "b2": 1}, {"b1": 100, "b2": 0.75}])
def test_box_bod(guesses):
    model = ode(lambda q: [q["b2"] * (q["b1"] - q["bod"])], {"bod": 0}, guesses)
    check(model, "boxbod.csv", 1168.0088766, [213.80940889, 0.54723748542], [12.354515176, 0.10455993237])
