"""`Reactor`: the balances of a batch, a semi-batch, a stirred tank or a tube, from chemical equations."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from reactorkit.core.model.declaration import Model, Noise
from reactorkit.core.model.jump import Jump
from reactorkit.errors import InputError, unknown_name
from reactorkit.networks.kinetics import Declared, Kinetics
from reactorkit.networks.reactions import Reaction
from reactorkit.utils.units import is_convertible
from reactorkit.utils.validation import finite, non_negative, of_type, positive

MAX_REACTIONS = 500
_KINDS = "batch", "semi-batch", "cstr", "pfr"
_UNITS = {"time": ("s",), "amount": ("mol", "kg"), "volume": ("L",)}  # the default, and what else it may convert to


class Reactor(Model):
    """A model from chemical equations, for a liquid of constant density. Its `block` is ordinary Pyomo.

    Each species is a concentration under its own name; in a tube that is the outlet, and `A_profile` the profile. Its
    feed is `A_in`. Reaction n has the rate `rn`, the constants `kn` and `kn_reverse`, with an energy `kn_factor` and
    `En`, and with a heat balance `dHn`. A fit estimates all constants of the rates by default.

    Args:
        reactions: Each an equation such as "A + B -> C", which has mass action with k = 1, or a `Reaction`.
        kind: "batch", "semi-batch", "cstr" or "pfr", which is plug flow.
        initial: Concentrations at the start; others are zero. Without any, a "cstr" starts steady, as a "pfr" does.
        feed: Concentrations in the feed; others are zero.
        values: `V`, the volume, which a batch without `UA` may leave at 1; `flow`, the feed rate; and `T` in K. A heat
            balance needs `rho_cp` in J/K for each unit of volume, and takes `T_in`, `T_jacket`, and `UA` in J/K for
            each unit of time. By default `T` is 298.15, the other temperatures are `T`, and `UA` is 0.
        heat_balance: Makes `T` a state, which starts at its value. Otherwise it is a condition.
        units: Of "time", "amount" and "volume"; by default s, mol and L.
        bounds: `(lowest, highest)` of the inputs, which are `flow`, and `T` or `T_jacket`.
        duration: That of a typical run, which becomes the block's time set. By default five residence times, or for
            a batch or a semi-batch five time constants of the slowest reaction.
        noise: As for `Model`.
        jump: As for `Model`.
        grid: For a tube, as for `Model`.
        extend: A function that gets the block before it is read, and adds or replaces components.

    Raises:
        InputError: A name or a unit is unknown, a value is missing, or one is given that this reactor does not have.

    Examples:
        >>> import reactorkit as rk
        >>> batch = rk.Reactor([rk.Reaction("2 A -> B", k=0.5)], initial={"A": 1})
        >>> round(rk.simulate(batch, duration=3).final["A"], 6)  # 1 / (1 + 2 k t)
        0.25
    """

    def __init__(
        self,
        reactions: Sequence[str | Reaction],
        kind: Literal["batch", "semi-batch", "cstr", "pfr"] = "batch",
        *,
        initial: Mapping[str, float] | None = None,
        feed: Mapping[str, float] | None = None,
        values: Mapping[str, float] | None = None,
        heat_balance: bool = False,
        units: Mapping[str, str] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        duration: float | None = None,
        noise: Mapping[str, float | Noise] | None = None,
        jump: Jump | Sequence[Jump] | None = None,
        grid: tuple[int, int] | None = None,
        extend: Callable[[Any], object] | None = None,
    ) -> None:
        if kind not in _KINDS:
            raise unknown_name("kind of reactor", kind, _KINDS)
        for name, given in {
            "initial": initial,
            "feed": feed,
            "values": values,
            "units": units,
            "bounds": bounds,
        }.items():
            of_type(name, given, Mapping | None, "a dict by name")
        unused = {
            "feed": feed and kind == "batch",
            "initial": initial and kind == "pfr",
            "grid": grid and kind != "pfr",
        }
        for name in (name for name, is_unused in unused.items() if is_unused):
            raise InputError(f"A {kind} reactor takes no {name}=. Leave that out, or choose another kind.")
        kinetics = Kinetics(_listed(reactions), [*(initial or ()), *(feed or ())])
        if duration is None:
            duration = _typical_duration(
                kinetics, kind, values or {}, [*(initial or {}).values(), *(feed or {}).values()]
            )
        vessel = _Vessel(kinetics, kind, heat_balance, _checked_units(units or {}), positive("duration", duration))
        vessel.add_conditions(values or {}, feed or {}, bounds or {})
        vessel.add_balances(initial or {}, feed or {})
        declared = vessel.declared
        if extend is not None:
            extend(declared.block)
        names = [*kinetics.species, *["T"] * heat_balance, *["V"] * (kind == "semi-batch")]
        super().__init__(
            declared.block,
            time="t",
            inputs=vessel.inputs,
            outputs=names,
            grid=grid,
            jump=jump,
            units=declared.units,
            scales=declared.scales,
            ranges=dict.fromkeys([*names, *vessel.inputs], (0, None)),
            noise=noise,
            arrhenius=declared.arrhenius,
            estimate=declared.estimate,
            volume=None if kind == "pfr" else {"V": kinetics.species},
        )


def _listed(reactions: Any) -> list[Reaction]:
    reactions = [reactions] if isinstance(reactions, str | Reaction) else reactions
    of_type("reactions", reactions, list | tuple, 'a list, such as ["A + B -> C"]')
    if not 0 < len(reactions) <= MAX_REACTIONS:
        raise InputError(f"A Reactor takes 1 to {MAX_REACTIONS} reactions, not {len(reactions)}.")
    return [reaction if isinstance(reaction, Reaction) else Reaction(reaction) for reaction in reactions]


def _typical_duration(kinetics: Kinetics, kind: str, values: Mapping[str, Any], concentrations: list[Any]) -> float:
    if kind in ("cstr", "pfr") and values.get("flow") and "V" in values:
        return 5 * positive("V", values["V"]) / positive("flow", values["flow"])
    largest = max((abs(finite("A concentration", value)) for value in concentrations), default=0.0) or 1.0
    pairs = zip(kinetics.reactions, kinetics.sides, strict=True)
    return 5 / min((r.k or 1.0) * (1.0 if r.rate else largest ** (sum(s.reactants.values()) - 1)) for r, s in pairs)


def _checked_units(given: Mapping[str, str]) -> dict[str, str]:
    for name, unit in given.items():
        if name not in _UNITS:
            raise unknown_name("kind of unit", name, _UNITS, "units")
        if not str(unit).isalnum() or not any(is_convertible(unit, usual) for usual in _UNITS[name]):
            raise InputError(f"{unit!r} is no unit of {name}. Give one word, such as {_UNITS[name][0]}.")
    return {name: usual[0] for name, usual in _UNITS.items()} | dict(given)


class _Vessel:
    """A tube has the coordinate `z`, the share of its volume that lies upstream."""

    def __init__(
        self, kinetics: Kinetics, kind: str, has_heat: bool, units: Mapping[str, str], duration: float
    ) -> None:
        of_type("heat_balance", has_heat, bool, "True or False")
        self._kinetics, self._kind, self._has_heat, self._units = kinetics, kind, has_heat, units
        self._concentration, self._is_fed = "{amount}/{volume}".format(**units), kind != "batch"
        self.declared = Declared(pyo.ConcreteModel(f"{kind} reactor"))
        self._sets = [self.declared.add("t", ContinuousSet(bounds=(0, duration)), units["time"])]
        self._sets += [self.declared.add("z", ContinuousSet(bounds=(0, 1)))] if kind == "pfr" else []
        self.inputs = ["flow"] * self._is_fed + (["T_jacket"] if has_heat else ["T"] * kinetics.needs_temperature)
        for reaction in kinetics.reactions:
            if (reaction.heat is None) == has_heat:
                remedy = "Give it, or 0." if has_heat else "Give heat_balance=True, or leave that out."
                raise InputError(f"{reaction.equation} has {'no' if has_heat else 'a'} heat. {remedy}")

    def add_conditions(self, given: Mapping[str, float], feed: Mapping[str, float], bounds: Mapping[str, Any]) -> None:
        temperature = finite("T", given.get("T", 298.15))
        defaults: dict[str, Any] = {"V": None if self._is_fed or "UA" in given else 1.0, "T": temperature}
        defaults |= {"flow": 0.0 if self._kind == "semi-batch" else None} if self._is_fed else {}
        defaults |= {"rho_cp": None, "UA": 0.0, "T_jacket": temperature} if self._has_heat else {}
        defaults |= {"T_in": temperature} if self._has_heat and self._is_fed else {}
        for where, names, choices in ("values", given, defaults), ("bounds", bounds, self.inputs):
            for name in set(names) - set(choices):
                raise unknown_name("name", name, choices, f"{where} of this {self._kind} reactor")
        self._values = values = defaults | dict(given)
        for name, value in values.items():
            if value is None:
                raise InputError(f"This {self._kind} reactor needs {name}. Give it, as in values={{{name!r}: 2.5}}.")
            (non_negative if name in ("flow", "UA") else positive)(name, value)
        if min(values.get(name, 298) for name in ("T", "T_in", "T_jacket")) < 150:
            raise InputError("A temperature is below 150, and so seems to be in degC. Give it in K.")
        declared, time, (per_time, volume) = self.declared, self._sets[0], (self._units[k] for k in ("time", "volume"))
        for name in self.inputs:
            unit, doc = (f"{volume}/{per_time}", "Feed rate") if name == "flow" else ("K", "Temperature")
            declared.add(
                name, pyo.Var(time, initialize=values[name], bounds=bounds.get(name, (0, None)), doc=doc), unit
            )
        if self._kind != "semi-batch":
            declared.parameter("V", values["V"], volume, "Volume")
        for name in self._kinetics.species if self._is_fed else ():
            declared.parameter(f"{name}_in", feed.get(name, 0.0), self._concentration, f"{name} in the feed", time)
        if self._has_heat:
            declared.parameter("rho_cp", values["rho_cp"], f"J/{volume}/K", "Heat capacity of the liquid")
            declared.parameter("UA", values["UA"], f"J/K/{per_time}", "Heat transfer to the jacket")
            if self._is_fed:
                declared.parameter("T_in", values["T_in"], "K", "Temperature of the feed", time)
            for n, reaction in enumerate(self._kinetics.reactions, 1):
                unit, doc = f"J/{self._units['amount']}", f"Enthalpy of {reaction.equation}"
                declared.parameter(f"dH{n}", reaction.heat or 0.0, unit, doc, signed=True)

    def add_balances(self, initial: Mapping[str, float], feed: Mapping[str, float]) -> None:
        kinetics, values = self._kinetics, self._values
        for name, value in (*initial.items(), *feed.items()):
            if name not in kinetics.species:
                raise unknown_name("species", name, kinetics.species, "initial or feed")
            non_negative(f"The concentration of {name}", value)
        is_started = self._kind in ("batch", "semi-batch") or bool(initial)
        largest = max([*initial.values(), *feed.values()], default=0.0) or 1.0
        for name in kinetics.species:
            value = (initial if is_started else feed).get(name, 0.0)
            scale = max(initial.get(name, 0.0), feed.get(name, 0.0)) or largest
            self._add_state(name, value, self._concentration, scale, is_started=is_started)
        if self._has_heat:
            self._add_state("T", values["T"], "K", values["T"], is_started=is_started)
        if self._kind == "semi-batch":
            self._add_state("V", values["V"], self._units["volume"], values["V"], is_started=True)
            self.declared.add("V_balance", pyo.Constraint(*self._sets, rule=lambda m, t: m.dV_dt[t] == m.flow[t]))
        kinetics.add_to(self.declared, self._sets, self._local, (self._concentration, self._units["time"]), values["T"])
        for name in (*kinetics.species, *["T"] * self._has_heat):
            self._add_balance(name)

    def _add_state(self, name: str, value: float, unit: str, scale: float, *, is_started: bool) -> None:
        declared, time, doc = (
            self.declared,
            self._sets[0],
            {"T": "Temperature", "V": "Volume"}.get(name, "Concentration"),
        )
        own = f"{name}_profile" if self._kind == "pfr" else name
        bounds = (0, None) if self._kind == "cstr" and not is_started else None  # which keeps the root positive
        state = declared.add(own, pyo.Var(*self._sets, initialize=float(value), bounds=bounds, doc=doc), unit, scale)
        declared.add(f"d{name}_dt", DerivativeVar(state, wrt=time))
        if is_started:
            state[0].fix()
        if self._kind == "pfr":
            declared.add(f"d{name}_dz", DerivativeVar(state, wrt=self._sets[1]))
            declared.add(
                name, pyo.Expression(time, rule=lambda m, t: m.component(own)[t, 1], doc="At the outlet"), unit
            )
            inlet = pyo.Constraint(time, rule=lambda m, t: m.component(own)[t, 0] == m.component(f"{name}_in")[t])
            declared.add(f"{name}_inlet", inlet)

    def _local(self, m: Any, name: str, index: tuple[Any, ...]) -> Any:
        is_profile = self._kind == "pfr" and (name != "T" or self._has_heat)
        return m.component(f"{name}_profile")[index] if is_profile else m.component(name)[index[0]]

    def _add_balance(self, name: str) -> None:
        def rule(m: Any, *index: Any) -> Any:
            t, here = index[0], self._local(m, name, index)
            volume, transport = m.V[t] if self._kind == "semi-batch" else m.V, 0.0
            if self._is_fed:
                change = (
                    -m.component(f"d{name}_dz")[index] if self._kind == "pfr" else m.component(f"{name}_in")[t] - here
                )
                transport = m.flow[t] / volume * change
            if name != "T":
                return m.component(f"d{name}_dt")[index] == transport + self._kinetics.formation(m, name, index)
            steps = range(1, len(self._kinetics.reactions) + 1)
            release = -sum(m.component(f"dH{n}") * m.component(f"r{n}")[index] for n in steps)
            return m.dT_dt[index] == transport + (release + m.UA / volume * (m.T_jacket[t] - here)) / m.rho_cp

        self.declared.add(f"{name}_balance", pyo.Constraint(*self._sets, rule=rule))
