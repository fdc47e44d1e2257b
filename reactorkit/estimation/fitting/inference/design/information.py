"""What one more run would tell, and how good a sum of such runs is by each criterion.

To tell two models apart, the difference of their predictions is one more column beside their sensitivities. What
neither model can absorb of it by a refit is the criterion of Buzzi-Ferraris and Forzatti (1983), for one noise.
"""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from reactorkit.controllers.specification import Limit, size_of
from reactorkit.core.model.declaration import noise_of
from reactorkit.core.results.state import State
from reactorkit.core.simulation.jacobians import reduced_jacobian
from reactorkit.errors import InputError, SolveError
from reactorkit.estimation.fitting.inference.design.factors import Factors, Levels
from reactorkit.estimation.fitting.inference.sensitivities import Neighbourhood, Values
from reactorkit.estimation.fitting.inference.solved import SolvedFit
from reactorkit.estimation.fitting.problem.prediction import as_rows, dense_run, predict, start_of

CRITERIA = "D", "A", "E"
VAGUE = 1e-3  # information on each coordinate, so that a first run can be compared with another


class Response(NamedTuple):
    """By time and measured name, and in the Jacobian by coordinate."""

    times: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray
    excess: float  # over the limits, in their sizes


class Responder:
    def __init__(self, fit: SolvedFit, factors: Factors, limits: Sequence[Limit]) -> None:
        self.fit, self._factors, self.limits, setup = fit, factors, limits, fit.setup
        self._noise = [noise_of(name, setup.model, setup.noise) if setup.weighted else None for name in factors.measure]
        if setup.weighted and None in self._noise:
            name = factors.measure[self._noise.index(None)]
            raise InputError(f"The noise of {name} is not known. Give it to the fit, with noise=.")
        self._slots = [setup.model.equations.scalar(name) for name in factors.measure]
        self.near = Neighbourhood(fit, setup.own_unknowns(factors.experiment(fit, (0,) * len(factors), [])))
        self._guess = next(iter(fit.states.values()))
        self._sizes = [size_of(limit, self._guess) for limit in limits]
        self.scatter = fit.error_factor if fit.error_factor > 0 else 1.0
        self.before = self.near.information() + (VAGUE * self.scatter) ** 2 * np.eye(len(self.near.scales))

    def noises(self, values: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [level.of(v) if level else np.ones(len(v)) for level, v in zip(self._noise, values.T, strict=True)]
        )

    def at(self, levels: Levels, times: Sequence[float] | None = None) -> Response:
        """Without `times` at the given ones or, if they are to be chosen, all along the run."""
        factors, setup, near = self._factors, self.fit.setup, self.near
        times = factors.times if times is None else times
        experiment = factors.experiment(self.fit, levels, times)

        def start(values: Values) -> State:
            return start_of(setup.model, experiment, values | experiment.conditions, self._guess, setup.solver)

        def sampled(values: Values) -> np.ndarray:
            if times or factors.ends is None:
                return predict(start(values), experiment).reshape(-1, len(self._slots))
            return dense_run(start(values), experiment, factors.ends).values_of(self._slots)

        state = start(near.values)
        run = as_rows([state], np.zeros(1))
        if factors.ends is not None and (self.limits or not times):
            run = dense_run(state, experiment, factors.ends)
        values = sampled(near.values) if times else run.values_of(self._slots)
        jacobian = (
            self._steady_jacobian(state) if factors.ends is None else near.jacobian(sampled, None if times else values)
        )
        excesses = [limit.excess(run)[-1 if limit.at == "end" else 0 :].max() for limit in self.limits]
        return Response(
            np.array(times) if times else run.times, values, jacobian, float(np.sum(np.divide(excesses, self._sizes)))
        )

    def _steady_jacobian(self, state: State) -> np.ndarray:
        names, n = [name for name in self.near.values if name in state.model.values], len(state.x)
        full = reduced_jacobian(state, self._slots, names)
        gains = full[n:, n:] - full[n:, :n] @ np.linalg.solve(full[:n, :n], full[:n, n:])
        return (
            gains @ np.array([[(high[k] - low[k]) / span for low, high, span in self.near.moved()] for k in names])
        )[None]


class Candidate(NamedTuple):
    """One choice of the conditions. For each rival, or else once, `rows` are by time, name and coordinate."""

    times: np.ndarray
    rows: list[np.ndarray]
    excess: float


class Criterion:
    """Matrices have the shared coordinates first, and then those of the run, which `reduced` takes out."""

    def __init__(self, own: Responder, rivals: Sequence[Responder], name: str) -> None:
        self._own, self._rivals, self._name, self.has_limits = own, rivals, name, bool(own.limits)
        self.before = [block_diag(own.before, rival.before, 0.0) for rival in rivals] or [own.before]
        self._priors = [block_diag(own.near.own_information(), r.near.own_information()) for r in rivals]
        self._priors = self._priors or [own.near.own_information()]
        self._known: dict[Levels, Candidate | None] = {}

    @property
    def failures(self) -> int:
        return sum(candidate is None for candidate in self._known.values())

    def candidate(self, levels: Levels) -> Candidate | None:
        """None where a model has no solution."""
        if levels not in self._known:
            self._known[levels] = None
            with contextlib.suppress(SolveError, np.linalg.LinAlgError):
                found = self.at(levels)
                self._known[levels] = found if all(np.isfinite(rows).all() for rows in found.rows) else None
        return self._known[levels]

    def at(self, levels: Levels, times: Sequence[float] | None = None) -> Candidate:
        ours = self._own.at(levels, times)
        shared, own = np.split(ours.jacobian, [len(self._own.before)], axis=-1)
        rows, excess = [], ours.excess
        for rival in self._rivals:
            theirs = rival.at(levels, times)
            if not np.array_equal(theirs.times, ours.times):  # its block has other breakpoints
                theirs = rival.at(levels, ours.times.tolist())
            parts = np.split(theirs.jacobian, [len(rival.before)], axis=-1)
            rows.append(
                np.concatenate([shared, parts[0], (ours.values - theirs.values)[..., None], own, parts[1]], axis=-1)
            )
            excess = max(excess, theirs.excess)
        noises = self._own.noises(ours.values)[..., None]
        return Candidate(ours.times, [each / noises for each in rows or [ours.jacobian]], excess)

    def reduced(self, view: int, whole: np.ndarray) -> np.ndarray:
        """From one information matrix of a run, or from a stack of them."""
        n = len(self.before[view])
        if whole.shape[-1] == n:
            return whole
        tied, own = whole[..., :n, n:], whole[..., n:, n:] + self._priors[view]
        return whole[..., :n, :n] - tied @ np.linalg.pinv(own, hermitian=True) @ np.swapaxes(tied, -1, -2)

    def score(self, totals: Sequence[np.ndarray]) -> Any:
        """On a logarithmic scale, the higher the better. Of several rivals, the least distinct counts."""
        if self._rivals:
            return np.log(np.min([separation(total) for total in totals], axis=0).clip(min=1e-300))
        if self._name == "D":
            return np.linalg.slogdet(totals[0])[1]
        values = np.linalg.eigvalsh(totals[0]).clip(min=1e-300)
        return -np.log((1 / values).sum(axis=-1)) if self._name == "A" else np.log(values[..., 0])


def separation(total: np.ndarray) -> np.ndarray:
    """The rise in the chi-square of the wrong model that is to be expected."""
    tied = total[..., :-1, -1:]
    return total[..., -1, -1] - (np.swapaxes(tied, -1, -2) @ np.linalg.solve(total[..., :-1, :-1], tied))[..., 0, 0]
