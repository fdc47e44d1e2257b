"""`Zones`: a coordinate of finite volumes, through stretches of different material."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

from pyomo.dae import ContinuousSet

from reactorkit.core.model.space import MAX_ELEMENTS
from reactorkit.errors import InputError, unknown_name
from reactorkit.utils.validation import count, of_type, positive


class Zones:
    """Adds a coordinate of finite volumes to a block. Its points are the centres of the cells.

    Args:
        block: The Pyomo block.
        name: Of the new ContinuousSet.
        zones: In order from position 0, the length and the number of equal cells of each; or None for a gap, such as a
            mixing chamber, which has no length and lets nothing diffuse through.

    Raises:
        InputError: A zone is malformed, or there are fewer than two cells.
    """

    def __init__(self, block: Any, name: str, zones: Mapping[str, tuple[float, int] | None]) -> None:
        of_type("zones", zones, Mapping, "{name: (length, cells)}")
        self._names = list(zones)
        self._zone: dict[float, str] = {}
        self._width: dict[float, float] = {}
        self._touching: dict[float, list[float]] = {}
        start, last = 0.0, None
        for zone, size in zones.items():
            if size is None:
                last = None
                continue
            if not isinstance(size, Sequence) or len(size) != 2:
                raise InputError(f"The zone {zone} must be (length, cells), or None for a gap, not {size!r}.")
            length = positive(f"The length of {zone}", size[0])
            cells = count(f"The number of cells in {zone}", size[1], MAX_ELEMENTS)
            for n in range(cells):
                centre = float(f"{start + (n + 0.5) * length / cells:.9g}")
                self._zone[centre], self._width[centre], self._touching[centre] = zone, length / cells, []
                if last is not None:
                    self._touching[centre].append(last)
                    self._touching[last].append(centre)
                last = centre
            start += length
        centres = list(self._zone)
        if len(centres) < 2:
            raise InputError(f"The coordinate {name} needs at least two cells.")
        self._before = {later: earlier for earlier, later in pairwise(centres)}
        self._mirror = dict(zip(centres, reversed(centres), strict=True))
        coordinate = ContinuousSet(initialize=centres)
        block.add_component(name, coordinate)
        coordinate.get_discretization_info().update(scheme="finite volumes", widths=tuple(self._width.values()))

    def _checked(self, cell: float) -> float:
        if cell not in self._zone:
            raise InputError(f"{cell!r} is the centre of no cell. Take the cells from the coordinate, or from cells().")
        return cell

    def zone(self, cell: float) -> str:
        """Looks up the zone of a cell.

        Args:
            cell: The centre of a cell.

        Returns:
            The zone's name.
        """
        return self._zone[self._checked(cell)]

    def width(self, cell: float) -> float:
        """Looks up the size of a cell.

        Args:
            cell: The centre of a cell.

        Returns:
            Its length.
        """
        return self._width[self._checked(cell)]

    def cells(self, *zones: str) -> list[float]:
        """Lists the cells of some zones.

        Args:
            *zones: Their names.

        Returns:
            The centres of the cells, in order.
        """
        for zone in zones:
            if zone not in self._names:
                raise unknown_name("zone", zone, self._names)
        return [cell for cell, zone in self._zone.items() if zone in zones]

    def before(self, cell: float) -> float | None:
        """Finds the neighbour at the next smaller position, even beyond a gap.

        Args:
            cell: The centre of a cell.

        Returns:
            Its centre, or None for the first cell.
        """
        return self._before.get(self._checked(cell))

    def mirror(self, cell: float) -> float:
        """Finds the cell that lies as far from the other end.

        Args:
            cell: The centre of a cell.

        Returns:
            Its centre.

        Raises:
            InputError: The zones are not symmetric.
        """
        first, other = next(iter(self._zone)), self._mirror[self._checked(cell)]
        length = self._mirror[first] + self._width[self._mirror[first]] / 2
        if abs(cell + other - length) > 1e-7 * length:
            raise InputError(f"No cell mirrors that at {cell:g}. Make the zones and their cells symmetric.")
        return other

    def diffusion(self, value: Callable[[float], Any], cell: float, coefficient: Any) -> Any:
        """Discretises `d/dz (coefficient * d value/dz)`. The flux is continuous, and zero at ends and gaps.

        Args:
            value: A function from a cell to a Pyomo expression.
            cell: The centre of a cell.
            coefficient: One number or expression, or `{zone: coefficient}`.

        Returns:
            A Pyomo expression.
        """

        def of(other: float) -> Any:
            if not isinstance(coefficient, dict):
                return coefficient
            if self._zone[other] not in coefficient:
                raise InputError(f"There is no coefficient for the zone {self._zone[other]}. Give one for each.")
            return coefficient[self._zone[other]]

        def conductance(other: float) -> Any:
            """Of two half cells in series."""
            a, b = of(cell), of(other)
            if a is b or any(isinstance(c, Real) and c == 0 for c in (a, b)):
                return 2 * (a if a is b else 0) / (self._width[cell] + self._width[other])
            return 2 * a * b / (b * self._width[cell] + a * self._width[other])

        inflows = (conductance(n) * (value(n) - value(cell)) for n in self._touching[self._checked(cell)])
        return sum(inflows) / self._width[cell]
