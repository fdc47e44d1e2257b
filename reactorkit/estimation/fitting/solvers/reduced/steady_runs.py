"""The steady states of some runs, with the sensitivities of what they measure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reactorkit.core.analysis.batches.steady import Solved, SteadyStates
from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import Equations
from reactorkit.core.results.state import State
from reactorkit.errors import InputError, SolveError
from reactorkit.estimation.fitting.problem.prediction import steady_from

_MOST_RESCUED = 3  # runs of a batch that the general solver is asked for, within a search


def _at_rest(equations: Equations) -> Equations:
    return replace(equations.without_limits(in_time=False), compiled={})


@dataclass(frozen=True)
class SteadyRuns:
    """`outputs` are the names or the slots of quantities, and `columns` the parameters to differentiate by."""

    outputs: tuple[str | int, ...]
    columns: tuple[int, ...]
    solver: str

    def compiled(self, model: Model) -> SteadyStates:
        equations = model.equations
        if (key := (SteadyRuns, self.outputs, self.columns)) not in equations.compiled:
            slots = tuple(equations.scalar(name) if isinstance(name, str) else name for name in self.outputs)
            equations.compiled[key] = SteadyStates(equations.cached(_at_rest), slots, self.columns, holds_states=False)
        return equations.compiled[key]

    def solve(
        self, model: Model, guesses: np.ndarray, known: np.ndarray, labels: Sequence[str], *, is_first: bool
    ) -> Solved:
        """Where Newton's method fails, the general solver is asked: for all runs at first, and later for a few."""
        batch, count = self.compiled(model), len(model.equations.states)
        if len(guesses) > batch.most:
            parts = [slice(first, first + batch.most) for first in range(0, len(guesses), batch.most)]
            found = [self.solve(model, guesses[part], known[part], labels[part], is_first=is_first) for part in parts]
            return Solved(*map(np.concatenate, zip(*found, strict=True)))
        solved = batch.solve(guesses, known)
        # A state that has vanished may be a washed-out culture, where a living one exists.
        least = 1e-12 * batch.points.sizes(guesses)
        is_doubtful = ~solved.converged | ((guesses > 1e6 * least) & (solved.values <= least))[:, :count].any(axis=1)
        if not is_doubtful.any():
            return solved
        if not is_first and (~solved.converged).sum() > _MOST_RESCUED:
            raise SolveError(f"No steady state was found in run {labels[int(solved.converged.argmin())]!r}.")
        better = solved.values.copy()
        for n in np.flatnonzero(is_doubtful).tolist():
            try:
                run = model.with_values(dict(zip(model.values, known[n].tolist(), strict=True)))
                state = steady_from(run, State(run, guesses[n, :count], guesses[n, count:], known[n]), self.solver)
            except (SolveError, InputError) as error:
                raise SolveError(f"In run {labels[n]!r}: {error}") from None
            better[n] = np.append(state.x, state.z)
        if not (solved := batch.solve(better, known)).converged.all():
            raise SolveError(
                f"In run {labels[int(solved.converged.argmin())]!r} the steady equations do not determine the states, "
                "or a measured quantity has no derivative. A model that integrates, such as a batch reactor, has no "
                "single steady state: give times and initial conditions."
            )
        return solved
