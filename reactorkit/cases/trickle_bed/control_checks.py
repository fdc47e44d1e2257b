"""The reference table of the four control cases."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from scipy.integrate import trapezoid

from reactorkit.cases.checks import Check, holds, within
from reactorkit.cases.trickle_bed.loops import (
    CASES,
    DURATION,
    MINUTES,
    OUTLET,
    ControlCase,
    iae,
    pid,
    published_mpc,
    run_case,
)
from reactorkit.controllers.interface import Controller
from reactorkit.core.analysis.open_loop import simulate
from reactorkit.core.model.declaration import Model
from reactorkit.core.results.state import State
from reactorkit.loops.run import Run
from reactorkit.reports.terminal import Reporter

Four = tuple[float, float, float, float]
_FLOORS = 15.7, 13.4, 5.7, 7.0
# The source gives its IAE without a unit. Those of its MPC lie below the floor if they are read as K min.
_PUBLISHED_PID = 9.3862, 8.4008, 4.5246, 1.9430


@dataclass(frozen=True)
class Row:
    name: str
    controller: Callable[[Model, str], Controller]  # from the model and the solver profile
    references: Four
    tolerance: float  # relative
    published: Four | None = None
    final_error: float | None = None  # the largest allowed, in K
    duration: float = DURATION


def _mpc(sample_minutes: float = 6, weakened: str | None = None) -> Callable[[Model, str], Controller]:
    def build(model: Model, solver: str) -> Controller:
        wrong = {weakened: 0.8 * model.values[weakened]} if weakened else {}
        return published_mpc(model.with_values(wrong), sample_time=sample_minutes / MINUTES, solver=solver)

    return build


def _pid(sample_minutes: float, integral_minutes: float) -> Callable[[Model, str], Controller]:
    return lambda model, solver: pid(model, sample_minutes, integral_minutes)


MPC_ROW = Row("MPC", _mpc(), (17.1, 14.5, 6.9, 11.1), 0.15, (2.4511, 1.9982, 1.2849, 1.9172))
PID_ROW = Row("PID dt 1, tauI 10 min", _pid(1, 10), (108.3, 91.5, 42.0, 17.8), 0.05, _PUBLISHED_PID)
ROWS = [
    MPC_ROW,
    Row("MPC, 1 min sample", _mpc(1), (16.0, 13.6, 6.1, 7.8), 0.15),
    Row(
        "MPC, model dH x 0.8", _mpc(weakened="dH"), (101, 116, 109, 111), 0.25, (14.0797, 10.2721, 9.3185, 9.6515), 0.2
    ),
    Row("MPC, model k0_1 x 0.8", _mpc(weakened="k0_1"), (81, 78, 66, 82), 0.25, (9.8088, 10.6590, 9.6889, 9.0933), 0.6),
    PID_ROW,
    Row("PID dt 6, tauI 60 min", _pid(6, 60), (258, 219, 106, 27), 0.05, _PUBLISHED_PID),
    Row("PID dt 6, tauI 60 min, over 9 h", _pid(6, 60), (637, 538, 249, 53), 0.05, duration=9),
    Row("PID dt 0.1, tauI 1 min", _pid(0.1, 1), (45, 41, 29, 53), 0.2, _PUBLISHED_PID),
    Row("PID dt 6, tauI 6 min", _pid(6, 6), (52.4, 44.2, 32.5, 14.6), 0.05),
]


def control_checks(nominal: State, solver: str, progress: Reporter) -> list[Check]:
    checks: list[Check] = []
    scores = {}
    for done, row in enumerate(ROWS):
        controller = row.controller(nominal.model, solver)
        for number, case in CASES.items():
            progress(f"{row.name}, case {number}", (done + (number - 1) / len(CASES)) / len(ROWS))
            run = run_case(nominal, controller, case, duration=row.duration)
            checks += row_checks(row, number, run)
            scores[row.name, number] = iae(run)
    for number, case in CASES.items():
        floor, published = error_floor(nominal, case), 10 * _PUBLISHED_PID[number - 1]
        mpc, by_pid = scores[MPC_ROW.name, number], scores[PID_ROW.name, number]
        checks += [
            within(0.05, f"IAE floor, case {number}", "K min", floor, _FLOORS[number - 1]),
            Check(
                f"IAE, {PID_ROW.name}, against 10 x published, case {number}",
                "K min",
                by_pid,
                None,
                0.16 * published,
                published,
            ),
            holds(f"Floor < MPC < PID, case {number}", floor < mpc < by_pid),
        ]
    return checks


def row_checks(row: Row, number: int, run: Run) -> Iterator[Check]:
    published = row.published[number - 1] if row.published else None
    yield within(
        row.tolerance, f"IAE, {row.name}, case {number}", "K min", iae(run), row.references[number - 1], published
    )
    if row.final_error:
        error = run.metrics["final_error"][OUTLET]
        yield Check(f"Final error, {row.name}, case {number}", "K", error, 0.0, row.final_error)


def error_floor(nominal: State, case: ControlCase) -> float:
    """The IAE that accrues before a move of the feed temperature can reach the outlet."""
    model = nominal.model.with_values(feed_flow=case.feed_factor * nominal["feed_flow"])
    delay = State(model, nominal.x, nominal.z, model.known_vector())["transit_heat_top"]
    outlet = simulate(model, duration=delay, initial=nominal)[OUTLET]
    return float(trapezoid((outlet - case.set_point).abs(), outlet.index)) * MINUTES
