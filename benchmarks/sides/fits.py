"""The 30-run fit of the trickle bed: by reactorkit, and by SciPy's `least_squares` around `solve_ivp`.

SciPy's side is written as its users would write it: the steady balances as plain Python, integrated along each bed.
It searches in reactorkit's coordinates. Its tolerances are IPOPT's, 1e-8; tuned, they are 1e-6.
"""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import reactorkit as rk
from reactorkit.models.trickle_bed import BED_LENGTHS, GAS_CONSTANT
from reactorkit.resources import bundled

ESTIMATED = ["k0_1", "E_1", "k0_2", "E_2"]
GUESSES = {"k0_1": 5000.0, "E_1": 22000.0, "k0_2": 10000.0, "E_2": 36000.0}
_REFERENCE = GAS_CONSTANT * 430.0
_POSITIONS = {"top": [1.58, 3.16, 4.74, 6.32, 7.9], "bottom": [3.15, 6.3, 9.45, 12.6, 15.75]}
_LIQUID = "hydrogen", "diolefins", "olefins", "paraffins"
_BOOTSTRAP = 20  # the fewest refits that reactorkit takes


def campaign() -> pd.DataFrame:
    """Synthetic: five conditions, ten temperatures and three analyses in each run."""
    return pd.read_csv(bundled("data/trickle_bed_synthetic.csv"), index_col="run").rename(
        columns=lambda n: n.split()[0]
    )


class ReactorkitFit:
    def __init__(self, table: pd.DataFrame | None = None) -> None:
        self._table = campaign() if table is None else table

    def fit(self) -> dict[str, float]:
        """With the model's build, and the standard errors."""
        model = rk.models.TrickleBed().with_values(GUESSES)
        self.result = rk.fit(model, self._table, estimate=ESTIMATED, check_grid=False)
        return {name: self.result.model.values[name] for name in ESTIMATED}

    def refit_seconds(self, seed: int) -> list[float]:
        """Between the progress reports of a bootstrap."""
        times: list[float] = []
        self.result.bootstrap(samples=_BOOTSTRAP, seed=seed, workers=1, progress=lambda _: times.append(perf_counter()))
        return np.diff(times).tolist()


class ScipyFit:
    def __init__(self, tolerance: float = 1e-8) -> None:
        self._tolerance = tolerance
        model, table = rk.models.TrickleBed(), campaign()
        self._runs = [dict(model.values) | run for run in table.iloc[:, :5].to_dict("records")]
        measured = table.iloc[:, 5:]
        noises = np.column_stack(
            [model.noise[name.partition("@")[0]].of(measured[name].to_numpy()) for name in measured]
        )
        self._measured, self._noises = measured.to_numpy().ravel(), noises.ravel()

    def fit(self) -> dict[str, float]:
        start = [
            [math.log(GUESSES[f"k0_{n}"]) - GUESSES[f"E_{n}"] / _REFERENCE, math.log(GUESSES[f"E_{n}"])] for n in "12"
        ]
        self._optimum = self._search(np.ravel(start), 0.0)
        return _parameters(self._optimum.x)

    def refit_seconds(self, seed: int) -> list[float]:
        errors = self._optimum.fun
        shifts = errors + np.random.default_rng(seed).choice(errors - errors.mean(), len(errors))
        began = perf_counter()
        self._search(self._optimum.x, shifts)
        return [perf_counter() - began]

    def _search(self, start: np.ndarray, shifts: Any) -> Any:
        def errors(point: np.ndarray) -> np.ndarray:
            predicted = np.concatenate([_predictions(run | _parameters(point), self._tolerance) for run in self._runs])
            return (predicted - self._measured) / self._noises - shifts

        result = least_squares(errors, start, diff_step=self._tolerance**0.5 / 10, ftol=self._tolerance)
        if not result.success:
            raise SystemExit(f"SciPy's fit failed: {result.message}")
        return result


def _parameters(point: np.ndarray) -> dict[str, float]:
    log_k1, e1, log_k2, e2 = point[0], math.exp(point[1]), point[2], math.exp(point[3])
    return {
        "k0_1": math.exp(log_k1 + e1 / _REFERENCE),
        "E_1": e1,
        "k0_2": math.exp(log_k2 + e2 / _REFERENCE),
        "E_2": e2,
    }


def _slopes(v: dict[str, float], flow: float) -> Callable[[float, np.ndarray], list[float]]:
    area = math.pi * v["diameter"] ** 2 / 4
    liquid, gas = flow / area, v["gas_flow"] / (v["rho_gas"] * area)
    schmidt = v["viscosity"] / (v["rho_liquid"] * v["diffusivity"])
    flux = v["rho_liquid"] * liquid / 3600 / v["viscosity"]
    transfer = 7 * v["diffusivity"] * 1e4 * (flux * 0.01) ** 0.4 * schmidt**0.5 * 3600
    heating = -v["dH"] / (gas * v["rho_gas"] * v["cp_gas"] + liquid * v["rho_liquid"] * v["cp_liquid"])
    k1, k2, k_ad = (1 - v["voidage"]) * v["k0_1"], (1 - v["voidage"]) * v["k0_2"], v["k0_ad"]
    e1, e2, e_ad = (v[f"E_{n}"] / GAS_CONSTANT for n in ("1", "2", "ad"))

    def slopes(_: float, y: np.ndarray) -> list[float]:
        temperature, in_gas, hydrogen, diolefins, olefins, _ = y.tolist()
        r1 = k1 * math.exp(-e1 / temperature) * diolefins * hydrogen
        r2 = (
            k2
            * math.exp(-e2 / temperature)
            * olefins
            * hydrogen
            / (1 + k_ad * math.exp(-e_ad / temperature) * diolefins)
        )
        absorbed = transfer * (in_gas - hydrogen)
        return [
            heating * (r1 + r2),
            -absorbed / gas,
            (absorbed - r1 - r2) / liquid,
            -r1 / liquid,
            (r1 - r2) / liquid,
            r2 / liquid,
        ]

    return slopes


def _predictions(v: dict[str, float], tolerance: float) -> np.ndarray:
    def through(bed: str, flow: float, inlet: Any) -> np.ndarray:
        span = 0, BED_LENGTHS[bed]
        return solve_ivp(_slopes(v, flow), span, inlet, "LSODA", _POSITIONS[bed], rtol=tolerance, atol=tolerance).y

    feed, quench = v["feed_flow"], v["quench_flow"]
    top = through("top", feed, [v["T_in"], v["hydrogen_gas_in"], *(v[f"{name}_in"] for name in _LIQUID)])
    carriers = np.array([feed + v["gas_flow"] * v["cp_gas"] / (v["rho_liquid"] * v["cp_liquid"]), feed, *[feed] * 4])
    added = np.array([v["T_quench"], top[1, -1], *(v[f"{name}_quench"] for name in _LIQUID)])
    bottom = through("bottom", feed + quench, (carriers * top[:, -1] + quench * added) / (carriers + quench))
    return np.concatenate([top[0], bottom[0], bottom[3:, -1]])
