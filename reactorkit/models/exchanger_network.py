"""Networks of the bypass exchanger of `heat_exchanger.py`, without delays in the pipes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError, unknown_name
from reactorkit.models.heat_exchanger import Feed, Flowsheet
from reactorkit.utils.validation import finite, of_type, positive

MAX_NETWORK_CELLS = 5000


@dataclass(frozen=True, kw_only=True)
class Stream:
    """A stream of an `ExchangerNetwork`.

    Args:
        flow: In kg/s.
        cp: Its heat capacity, in J/(kg K).
        T_in: Its inlet temperature, in degrees Celsius.
        through: The exchangers that it passes, in order.
    """

    flow: float
    cp: float
    T_in: float
    through: Sequence[str]

    def __post_init__(self) -> None:
        positive("The flow of a stream", self.flow)
        positive("The cp of a stream", self.cp)
        finite("The T_in of a stream", self.T_in)
        object.__setattr__(self, "through", [self.through] if isinstance(self.through, str) else list(self.through))


# [assumed: the source's layout is not recoverable. In this one, every bypass acts on the outlet of C2.]
_AREAS = {"E1": 230, "E2": 150, "E3": 230}
_HOT = {
    "H1": Stream(flow=3.93, cp=4000, T_in=180, through=["E1"]),
    "H2": Stream(flow=8, cp=2500, T_in=150, through=["E2", "E3"]),
}
_COLD = {
    "C1": Stream(flow=12, cp=4000, T_in=40, through=["E2"]),
    "C2": Stream(flow=30.95, cp=2500, T_in=30, through=["E3", "E1"]),
}


class ExchangerNetwork(Model):
    """Exchangers with bypasses between hot and cold streams. Without arguments, the three-unit network.

    Time is in seconds, and temperatures are in degrees Celsius. The inputs are named like `E1.bypass`, the disturbances
    like `H1.T_in`, and the outputs like `C2.T_out`.

    Args:
        areas: Of each exchanger by name, in m2. One hot and one cold stream pass through each.
        hot: The hot streams, by name.
        cold: The cold streams, by name.
        cells: In each exchanger.

    Raises:
        InputError: An exchanger does not have exactly one hot and one cold stream, or there are too many cells.
    """

    def __init__(
        self,
        *,
        areas: Mapping[str, float] | None = None,
        hot: Mapping[str, Stream] | None = None,
        cold: Mapping[str, Stream] | None = None,
        cells: int = 13,
    ) -> None:
        tag = ""
        if areas is None and hot is None and cold is None:
            areas, hot, cold, tag = _AREAS, _HOT, _COLD, " [assumed]"
        if not areas or not hot or not cold:
            raise InputError("A network needs areas=, hot= and cold=. Leave out all three for the built-in one.")
        sheet = Flowsheet("exchanger network", cells)
        if (size := len(areas) * cells) > MAX_NETWORK_CELLS:
            raise InputError(f"The network has {size} cells, and the limit is {MAX_NETWORK_CELLS}. Lower cells=.")
        m = sheet.block
        blocks = {name: _add_block(m, name) for name in [*areas, *hot, *cold]}
        on_hot_side, on_cold_side = _streams_by_exchanger(areas, hot, "hot"), _streams_by_exchanger(areas, cold, "cold")
        for name, area in areas.items():
            declared = positive(f"The area of {name}", area), "m2", f"Outer area of the tubes{tag}"
            sheet.add_exchanger(blocks[name], declared, 0.5, (on_hot_side[name].T_in, on_cold_side[name].T_in))
        feeds: dict[str, list[Feed]] = {name: [] for name in areas}
        for side, streams in (("hot", hot), ("cold", cold)):
            for name, stream in streams.items():
                for exchanger, feed in _add_stream(sheet, blocks[name], stream, side, tag).items():
                    feeds[exchanger].append(feed)
        for name, both in feeds.items():
            sheet.add_balances(blocks[name], *both)
        super().__init__(
            m,
            inputs=[f"{name}.bypass" for name in areas],
            outputs=[f"{name}.T_out" for name in (*cold, *hot)],
            units=sheet.units,
            ranges=sheet.ranges,
        )


def _add_block(m: Any, name: str) -> Any:
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f"The name {name!r} must be a letter followed by letters, digits or _, such as E_101.")
    if hasattr(m, name):
        raise InputError(f"The name {name!r} is taken, by another stream or exchanger or by Pyomo. Choose another.")
    m.add_component(name, pyo.Block())
    return m.component(name)


def _streams_by_exchanger(areas: Mapping[str, float], streams: Mapping[str, Stream], side: str) -> dict[str, Stream]:
    passing: dict[str, list[Stream]] = {name: [] for name in areas}
    for name, stream in streams.items():
        of_type(f"The stream {name}", stream, Stream, "an rk.models.Stream")
        for exchanger in stream.through:
            if exchanger not in areas:
                raise unknown_name("exchanger", exchanger, areas, f"The stream {name}")
            passing[exchanger].append(stream)
    for exchanger, found in passing.items():
        if len(found) != 1:
            raise InputError(f"{len(found)} {side} streams pass through {exchanger}. List it in through= of just one.")
    return {exchanger: found[0] for exchanger, found in passing.items()}


def _add_stream(sheet: Flowsheet, b: Any, stream: Stream, side: str, tag: str) -> dict[str, Feed]:
    """Returns what the stream feeds to each exchanger on its way."""
    conditions = {"T_in": (stream.T_in, "degC", f"Inlet{tag}"), "flow": (stream.flow, "kg/s", f"Flow{tag}")}
    sheet.add_values(b, conditions, over_time=True)
    sheet.add_values(b, {"cp": (stream.cp, "J/kg/K", f"Heat capacity{tag}")})
    feeds, temperature = {}, b.T_in
    for name in stream.through:
        exchanger = sheet.block.component(name)
        feeds[name] = Feed(b.flow, b.cp, temperature.__getitem__)
        if side == "cold":
            sheet.add_mixer(exchanger, feeds[name])
        temperature = exchanger.component(f"T_{side}_out")
    sheet.add_temperature(b, "T_out", lambda t: temperature[t], "Outlet")
    return feeds
