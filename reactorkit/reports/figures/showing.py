"""The figure that a result's `plot` returns."""

from typing import Any

from matplotlib import get_backend, pyplot
from matplotlib.figure import Figure


class _InlineFigure(Figure):
    """A notebook shows a cell's value, and then each figure that is open. So this one closes once it is shown."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        pyplot.close(self)
        return {}  # IPython adds the picture


def shown_figure() -> Figure:
    """A figure that `matplotlib.pyplot.show` and notebooks know of."""
    return pyplot.figure(layout="constrained", FigureClass=_InlineFigure if "inline" in get_backend() else Figure)
