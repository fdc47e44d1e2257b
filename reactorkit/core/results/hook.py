"""The one way from a result up to the layers that save and draw it. It binds on first use, so nothing imports them."""

from pkgutil import resolve_name
from typing import Any, Literal

_PROVIDERS = {"save": "reactorkit.saved.storage:save", "plot": "reactorkit.reports.figures.results:plot"}


def delegate(action: Literal["save", "plot"], result: object, *arguments: Any) -> Any:
    return resolve_name(_PROVIDERS[action])(result, *arguments)
