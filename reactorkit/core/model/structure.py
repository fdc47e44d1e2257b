"""Which unknowns of one time point stand in which equations, and what it means when they do not pair off."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from reactorkit.core.model.slicing import Row
from reactorkit.core.symbolic.tape import LEAF, Tape
from reactorkit.errors import BlockError, listed
from reactorkit.utils.labels import is_point
from reactorkit.utils.matching import row_of_each_column


@dataclass(frozen=True)
class Incidence:
    """The states are given, and their rates and the algebraic variables are the `unknowns`."""

    tape: Tape
    rows: list[Row]
    unknowns: list[str]
    states: Mapping[str, str] = field(default_factory=dict)  # by the label of the rate
    differentiated: Mapping[str, str] = field(default_factory=dict)  # variables that have a DerivativeVar, and its name

    def entries(self, *, with_states: bool = False) -> list[tuple[int, int]]:
        """Pairs of a row and the position of an unknown in it. `with_states` counts a state as its rate."""
        tape = self.tape
        columns = {tape.add(LEAF, key): column for column, key in enumerate(self.unknowns)}
        for rate, state in self.states.items() if with_states else ():
            columns[tape.add(LEAF, state)] = columns[tape.add(LEAF, rate)]
        return [(n, columns[s]) for n, row in enumerate(self.rows) for s in tape.order([row.slot]) if s in columns]

    def _matching(self, entries: list[tuple[int, int]]) -> list[int]:
        places, shape = np.array(entries, dtype=np.int32).reshape(-1, 2).T, (len(self.rows), len(self.unknowns))
        return row_of_each_column(sparse.csr_matrix((np.ones(len(entries)), tuple(places)), shape=shape)).tolist()

    def matched_rows(self) -> list[Row]:
        """In an order in which each holds the unknown at its position."""
        row_of = self._matching(self.entries())
        if sorted(row_of) != list(range(len(self.rows))):
            error = BlockError(self._explain(row_of))
            error.incidence = self
            raise error
        return [self.rows[n] for n in row_of]

    def has_high_index(self) -> bool:
        """For equations that do not match: whether differentiating some would mend that (Pantelides, 1988)."""
        return sorted(self._matching(self.entries(with_states=True))) == list(range(len(self.rows)))

    def ties(self) -> list[Row]:
        """For a high index, the rows that outnumber their unknowns, and so tie states together."""
        row_of = self._matching(self.entries())
        spare = sorted(set(range(len(self.rows))) - set(row_of))
        return self._competing(spare, row_of) if self.has_high_index() else []

    def without_balance(self) -> list[str]:
        """Scalar unknowns whose DerivativeVar is in no equation."""
        return [key for key in self.unknowns if key in self.differentiated]

    def states_in(self, rows: Sequence[Row]) -> list[str]:
        states = set(self.states.values())
        return sorted(states.intersection(self.tape.leaves([row.slot for row in rows])))

    def _competing(self, spare: list[int], row_of: list[int]) -> list[Row]:
        """The rows of which any might have been left over in place of `spare`."""
        rivals: dict[int, list[int]] = {}
        for row, column in self.entries():
            rivals.setdefault(row, []).append(row_of[column])
        found, seen = list(spare), set(spare)
        for row in found:
            new = set(rivals.get(row, ())) - seen
            found += sorted(new)
            seen |= new
        return [self.rows[n] for n in found]

    def _explain(self, row_of: list[int]) -> str:
        loose = [key for key, row in zip(self.unknowns, row_of, strict=True) if row < 0]
        spare = sorted(set(range(len(self.rows))) - set(row_of))
        unknowns, rows = listed(loose, 4), listed([self.rows[n].label for n in spare], 4)
        if not spare and all(is_point(key) for key in loose):
            return (
                f"No equation determines {unknowns}. Add a boundary condition. If you have discretised space yourself, "
                "that scheme may lack a derivative at a boundary: leave it to grid= instead."
            )
        if not spare:
            if (short := self.without_balance()) and len(short) >= len(loose):
                derivative = self.differentiated[short[0]]
                return f"No equation determines {short[0]}: {derivative} is in none. Add the balance of {short[0]}."
            return (
                f"No equation determines {unknowns}. Add an equation or a boundary condition, fix the variable, "
                "or list it under inputs, disturbances or parameters."
            )
        if not loose:
            return f"The model has more equations than unknowns; {rows} is left over. Remove one, or free a variable."
        reverse = " If the flow runs towards smaller positions, reverse the coordinate." * ("@" in unknowns)
        if not self.has_high_index():
            return (
                f"The equations are structurally singular: none determines {unknowns}, while {rows} determines "
                f"nothing new. Look for an equation that stands twice, or has a wrong variable.{reverse}"
            )
        competing = self._competing(spare, row_of)
        return (
            f"The model has an index above 1: the states are not free, since {listed(self.states_in(competing), 4)} "
            f"must satisfy {listed([row.label for row in competing], 4)}, and so no equation determines {unknowns}. "
            "That tie cannot be differentiated, as when it holds an input or a step. Put a lag before that, or drop a "
            f"balance and let its state be algebraic.{reverse}"
        )
