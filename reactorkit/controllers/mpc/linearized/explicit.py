"""A forecast and its derivatives by classical Runge-Kutta steps, compiled as one function."""

from typing import Any

import casadi
import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.core.simulation.sample_map import SampleMap
from reactorkit.core.symbolic.numeric import BufferedCall
from reactorkit.errors import InputError


class ExplicitForecast:
    def __init__(self, model: Model, sample_map: SampleMap, seeds: np.ndarray, steps: int) -> None:
        if model.equations.algebraics:
            raise InputError(
                f"explicit_steps needs an ODE, but {model.equations.algebraics[0].label} has no explicit formula. "
                "Leave it out."
            )
        self._shape = samples, _, moves = len(seeds), len(sample_map.outputs), seeds.shape[2]
        x, _, known = model.equations.symbols
        end, outputs = _sample(model, sample_map, steps)
        by_moves, seed = casadi.SX.sym("by_moves", x.numel(), moves), casadi.SX.sym("seed", *seeds.shape[1:])
        moved, results = casadi.vertcat(x, known[sample_map.columns]), casadi.vertcat(end, outputs)
        both = casadi.densify(casadi.horzcat(results, casadi.jtimes(results, moved, casadi.vertcat(by_moves, seed))))
        arguments = [casadi.horzcat(x, by_moves), known, seed]
        one = casadi.Function("sample", arguments, [both[: x.numel(), :], both[x.numel() :, :]], {"cse": True})

        start, given = casadi.MX.sym("start", x.numel()), casadi.MX.sym("given", known.numel(), samples)
        first = casadi.horzcat(start, casadi.DM.zeros(x.numel(), moves))
        states, predicted = one.mapaccum(samples)(first, given, np.hstack(list(seeds)))
        whole = casadi.Function(
            "forecast", [start, given], [states[:, : 1 + moves], predicted], ["x", "known"], ["next", "y"]
        )
        self._call = BufferedCall(whole, ["x", "known"], ["next", "y"])

    def __call__(self, x: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The states after one sample beside their derivatives; the outputs by sample; and their derivatives."""
        (first, predicted), (samples, outputs, moves) = self._call(x, parameters.ravel()), self._shape
        predicted = predicted.reshape(samples, 1 + moves, outputs).swapaxes(1, 2)
        return first.reshape(1 + moves, -1).T, predicted[:, :, 0], predicted[:, :, 1:]


def _sample(model: Model, sample_map: SampleMap, steps: int) -> tuple[Any, Any]:
    equations, step = model.equations, sample_map.length / steps
    x, _, known = equations.symbols

    def function(slots: Any) -> Any:
        return casadi.Function("part", [x, known], [equations.symbolic(list(slots))])

    rates = function(row.slot for row in equations.rates)
    end = x
    for _ in range(steps):
        stages = [rates(end, known)]
        for share in 0.5, 0.5, 1.0:
            stages.append(rates(end + share * step * stages[-1], known))
        end = end + step / 6 * (stages[0] + 2 * (stages[1] + stages[2]) + stages[3])
    if equations.jump:
        end = function(equations.jump.slots.values())(end, known)
    return end, function(sample_map.outputs)(end, known)
