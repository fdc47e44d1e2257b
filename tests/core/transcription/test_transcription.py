import math

import numpy as np
import pytest
from example_models import tank
from scipy.optimize import brentq

from reactorkit.core.nlp.problem import Problem
from reactorkit.core.nlp.solution import Point
from reactorkit.core.results.state import declared_state
from reactorkit.core.transcription.blocks import add_interval, new_problem


def exact_level(time, inflow=4.0, start=1.0):
    """With q = sqrt(level), 2 q dq / (inflow - q) = dt."""

    def elapsed(q):
        return 2 * (math.sqrt(start) - q - inflow * math.log((inflow - q) / (inflow - math.sqrt(start))))

    return brentq(lambda q: elapsed(q) - time, 1, inflow - 1e-9, xtol=1e-15) ** 2


def collocated_level(grid):
    model, block = tank(), new_problem("interval")
    points = add_interval(
        block, model.equations, {"level": 1.0}, {"inflow": 4.0}, declared_state(model), begins=0, length=1, grid=grid
    )
    problem = Problem(block, solver="tight")
    solution = problem.solve(Point(problem.read_variables()))
    assert solution.solved
    return solution.point.x[problem.position[points[-1][1].states["level"]]]


@pytest.mark.parametrize("points", [1, 2, 3])
def test_radau_collocation_of_a_dae_has_order_2k_minus_1(points):
    errors = [collocated_level((elements, points)) - exact_level(1) for elements in (8, 16)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * points - 1, abs=0.2)
