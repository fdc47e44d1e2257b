"""The reference values of the kinetic fits, and of how well each set of data determines the kinetics."""

import runpy
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from reactorkit.cases.checks import Check, within
from reactorkit.cases.trickle_bed.study import PUBLISHED_DATA, SYNTHETIC_DATA
from reactorkit.core.analysis.steady import steady_state
from reactorkit.core.model.declaration import Model
from reactorkit.estimation.fitting.fitter import fit
from reactorkit.resources import bundled

_FACTORS = ["k0_1", "k0_2"]
_FOUR = ["k0_1", "k0_2", "E_1", "E_2"]
_SIX = [*_FOUR, "k0_ad", "E_ad"]
_NIL = {"diolefins_out": 0.005}  # the reference reads "nil" as 0 +- 0.005, not as a detection limit
# The reference states no tolerance for these. Its figures have one or two digits, and its designs differ a little.
_ASSUMED_TOLERANCE = 0.25


def fit_checks(model: Model, solver: str) -> list[Check]:
    return [*published_checks(model, solver), *campaign_checks(model, solver)]


def published_checks(model: Model, solver: str) -> Iterator[Check]:
    table = pd.read_csv(PUBLISHED_DATA).assign(**{"diolefins_out [kmol/m3]": 0.0})
    factors = fit(model, table, estimate=_FACTORS, noise=_NIL, solver=solver)
    for name, reference in zip(_FACTORS, (0.93, 0.86), strict=True):
        ratio = factors.model.values[name] / model.values[name]
        yield Check(f"Published data: fitted over published {name}", "", ratio, reference, 0.01)
    temperatures = factors.residuals[factors.residuals.unit == "K"]
    yield Check(
        "Published data: largest residual", "K", (temperatures.measured - temperatures.predicted).abs().max(), 3.1, 0.1
    )
    yield within(0.02, "Published data: chi-square", "", factors.sum_of_squares, 173)
    yield Check("Published data: degrees of freedom", "", factors.degrees_of_freedom, 11, 0)

    # The Fisher information at the published kinetics is that of a fit to the model's own, exact, values.
    inlets = [
        model.values["T_in"] if np.isnan(top) else steady_state(model, targets={"T_top_out": top + 273.15})["T_in"]
        for top in table["T_top_out [degC]"]
    ]
    states = [steady_state(model.with_values(T_in=inlet)) for inlet in inlets]
    exact = table.iloc[:, :2].copy()
    for header in table.columns[2:]:
        name = header.partition(" ")[0]
        exact[name] = np.where(table[header].isna(), np.nan, [state[name] for state in states])
    cases = {
        "six free": (exact, _SIX, (77, 640, 380, 520)),
        "adsorption fixed": (exact, _FOUR, (7, 16, 35, 32)),
        "k1 and k2 free": (exact, _FACTORS, (5, 5)),
        "k1, k2 and quench flows free": (
            exact.assign(quench_flow=np.where(table["T_in [K]"].isna(), np.nan, model.values["quench_flow"])),
            _FACTORS,
            (10, 8),
        ),
    }
    for name, (data, free, references) in cases.items():
        yield from _deviations(
            f"Published data, {name}", fit(model, data, estimate=free, noise=_NIL, solver=solver).covariance, references
        )


def campaign_checks(model: Model, solver: str) -> Iterator[Check]:
    noisy = fit(model, SYNTHETIC_DATA, estimate=_FOUR, solver=solver)
    for name, reference in {"k_1 at 430 K": 13.57, "k_2 at 430 K": 0.396}.items():
        yield within(0.03, f"Synthetic campaign: {name}", "m3/(kmol h)", noisy.rate_constants.value[name], reference)
    for name in ("E_1", "E_2"):
        yield within(0.03, f"Synthetic campaign: {name}", "J/mol", noisy.model.values[name], model.values[name])

    # The error of E_2 varies from 0.6 to 1.2% between hypercubes of 30 runs, and the reference's is not known.
    # So these rows take the mean information of 30 runs from a larger one.
    generate = runpy.run_path(str(bundled("data/generate_trickle_bed_synthetic.py")))["generate"]
    six = fit(model, generate(model, runs=120, noisy=False), estimate=_SIX, solver=solver).covariance * 120 / 30
    yield from _deviations("30 synthetic runs, six free", six, (0.4, 1.1, 0.7, 1.8, 150, 750))
    four = pd.DataFrame(np.linalg.inv(np.linalg.inv(six)[:4, :4]), six.index[:4], six.columns[:4])
    yield from _deviations("30 synthetic runs, adsorption fixed", four, (0.26, 0.47, 0.53, 0.9))


def _deviations(title: str, covariance: pd.DataFrame, references: Sequence[float]) -> Iterator[Check]:
    """One standard deviation of each logarithm that was fitted."""
    for label, reference in zip(covariance, references, strict=False):
        percent = 100 * float(np.sqrt(covariance.loc[label, label]))
        yield within(_ASSUMED_TOLERANCE, f"{title}: standard deviation of {label}", "%", percent, reference)
