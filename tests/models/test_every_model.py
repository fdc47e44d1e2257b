"""The standard test, which every model of the catalogue gets."""

import re

import numpy as np
import pytest

import reactorkit as rk
from reactorkit.cases.catalogue import built_in_model, cases


@pytest.fixture(scope="module", params=cases("model"))
def model(request):
    return built_in_model(request.param)


def test_it_passes_the_checks_without_a_warning(model):
    diagnosis = rk.check(model)
    warnings = [finding.message for finding in diagnosis.findings if finding.severity == "warning"]
    assert (diagnosis.ok, diagnosis.degrees_of_freedom, warnings) == (True, 0, [])


def test_each_value_says_where_it_comes_from(model):
    descriptions = model.describe().description[[*model.parameters, *model.disturbances]]
    source = r"\[.*(published|assumed|calibrated|corrected)"
    assert [name for name, text in descriptions.items() if not re.search(source, text)] == []


def test_a_simulation_converges_and_can_be_saved(model, tmp_path):
    runs = [rk.simulate(model, duration=model.time_span / 20, points=4, tolerance=t) for t in (1e-8, 1e-10)]
    runs[0].save(tmp_path / "run.json")
    opened = rk.load(tmp_path / "run.json")
    for name in model.outputs:
        np.testing.assert_allclose(opened.final[name], runs[1].final[name], rtol=1e-4, atol=1e-6, err_msg=name)
