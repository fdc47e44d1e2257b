"""The two adaptive laws in continuous time."""

from dataclasses import dataclass

import casadi
import numpy as np

from reactorkit.controllers.laws.adaptive.regressor import Regressor
from reactorkit.core.symbolic.numeric import NumericFunction


@dataclass(frozen=True)
class Tuning:
    gain: float
    integral_gain: float
    adaptation: np.ndarray  # by parameter
    predictor_gain: np.ndarray  # by state
    steady_inputs: np.ndarray | None  # only the matching law has them


class Law:
    """Its memory is the predicted states, then the estimates, and then the integrals.

    `move(x, target, known, memory)` is a column of the inputs. `drift(x, target, known, inputs)` is the matrix
    `[b, A]` of `memory' = b + A memory`.
    """

    def __init__(self, regressor: Regressor, tuning: Tuning, parameters: int, inputs: int) -> None:
        states, symbol = len(tuning.predictor_gain), casadi.SX.sym
        x, target, known, u = (
            symbol("x", states),
            symbol("xs", states),
            symbol("known", parameters),
            symbol("u", inputs),
        )
        predicted, theta, integral = symbol("xh", states), symbol("th", len(tuning.adaptation)), symbol("xi", inputs)
        (p, q, g), (p_target, q_target, g_target) = regressor.parts(x, known), regressor.parts(target, known)
        error, prediction_error = x - target, x - predicted
        output = g.T @ error  # the plant is passive from the inputs to this
        if tuning.steady_inputs is None:
            inverse = casadi.solve(g_target.T @ g_target, g_target.T)
            move = -inverse @ (p_target @ theta + q_target) - tuning.gain * output
            learnt = (inverse @ p_target).T @ output
        else:
            here, there = regressor.damping(x, theta, known), regressor.damping(target, theta, known)
            wanted = g_target @ tuning.steady_inputs - (there - here + tuning.gain * here) * error
            move = casadi.solve(g_target.T @ g, g_target.T @ wanted)
            learnt = (p - p_target).T @ error
        memory = casadi.vertcat(predicted, theta, integral)
        rates = casadi.vertcat(
            p @ theta + q + g @ u + prediction_error * tuning.predictor_gain,
            (p.T @ prediction_error + learnt) * tuning.adaptation,
            -tuning.integral_gain * output,
        )
        at_zero = casadi.substitute(rates, memory, casadi.SX.zeros(memory.numel()))
        self.move = NumericFunction([x, target, known, memory], move + tuning.integral_gain * integral)
        self.drift = NumericFunction([x, target, known, u], casadi.horzcat(at_zero, casadi.jacobian(rates, memory)))
