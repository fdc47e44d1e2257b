"""Generates a synthetic year of the trickle bed: a historian's export, a laboratory's file, and a study file.

Run it as `python data/generate_trickle_bed_year.py FOLDER [SEED]`, and then `reactorkit run FOLDER/year.yaml`.

The plant is computed without reactorkit, by SciPy along each bed. Its kinetics are the published ones. Its decay, its
operation, its instruments and all their errors are assumed.
"""

import math
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import brentq

TRUTH = {"k0_1": 7345.0, "E_1": 22500.0, "k0_2": 7839.0, "E_2": 35370.0, "k_decay": 1.2e-5, "E_decay": 30000.0}
NOMINAL = {"feed_flow": 68.69, "quench_flow": 15.43, "diolefins_in": 1.48, "olefins_in": 1.23}
SPECIFICATION, LIMIT = 0.0031, 403.0  # diolefins in the product, kmol/m3; and the inlet temperature, K
START, DAYS, PERIOD, ROWS_A_DAY = pd.Timestamp("2025-01-01"), 366, 3, 48
SHUTDOWNS = (96, 102), (231, 240)  # days, which are whole periods
POSITIONS = {"top": [1.58, 3.16, 4.74, 6.32, 7.9], "bottom": [3.15, 6.3, 9.45, 12.6, 15.75]}
THERMOCOUPLES = [f"TI-{bed}{n}" for bed in (11, 12) for n in range(1, 6)]
DRIFT, DRIFT_DAYS, WHITE = 0.4, 10.0, 0.3  # of each thermocouple: K, its correlation time, and K
R, GAS_HEAT, LIQUID_HEAT, AREA = 8.314, 8350 * 10.0, 820 * 1.901, math.pi * 1.8**2 / 4

STUDY = """\
version: 1
model: trickle-bed
values: {k0_1: 5000, E_1: 21000, k0_2: 10000, E_2: 37000, k_decay: 3.0e-5}  # guesses
data:
  files: [historian.csv, laboratory.csv]
  tags:
    TI-100: {name: T_in, noise: 0.5}
    FI-101: {name: feed_flow, noise: {absolute: 0.1, relative: 0.01}}
    FC-102.SP: quench_flow
%s
    Feed/Diolefins: {name: diolefins_in, noise: {absolute: 0.001, relative: 0.02}}
    Feed/Olefins: {name: olefins_in, noise: {absolute: 0.001, relative: 0.02}}
    Product/Diolefins: {name: diolefins_out, noise: {absolute: 0.0001, relative: 0.03}}
    Product/Olefins: {name: olefins_out, noise: {absolute: 0.001, relative: 0.02}}
  steady: 24 h
fit:
  estimate: [k0_1, E_1, k0_2, E_2, k_decay, E_decay]
  slow: [activity_top, activity_bottom]
  forecast:
    targets: {diolefins_out: 0.0031}
    free: T_in
    inputs: {feed_flow: 68.69, quench_flow: 15.43, diolefins_in: 1.48, olefins_in: 1.23}
"""


def bed(inlet: np.ndarray, flow: float, activity: float, positions: list[float]) -> np.ndarray:
    """Temperature, hydrogen in the gas and in the liquid, diolefins and olefins, at the inlet and the positions."""
    liquid, gas = flow / AREA, 8350 / (2.78 * AREA)
    transfer = 3600 * 7 * 1e-5 * (820 * liquid / 36_000 / 2.5e-3) ** 0.4 * (2.5e-3 / (0.82 * 1e-5)) ** 0.5
    heating = 125_520 * AREA / (GAS_HEAT + flow * LIQUID_HEAT)

    def slopes(y: np.ndarray, _: float) -> list[float]:
        temperature, in_gas, hydrogen, diolefins, olefins = y
        first, second = (TRUTH[f"k0_{n}"] * math.exp(-TRUTH[f"E_{n}"] / (R * temperature)) for n in "12")
        r1 = 0.6 * activity * first * diolefins * hydrogen
        r2 = (
            0.6
            * activity
            * second
            * olefins
            * hydrogen
            / (1 + 2.057 * math.exp(-14907 / (R * temperature)) * diolefins)
        )
        absorbed = transfer * (in_gas - hydrogen)
        return [heating * (r1 + r2), -absorbed / gas, (absorbed - r1 - r2) / liquid, -r1 / liquid, (r1 - r2) / liquid]

    return odeint(slopes, inlet, [0, *positions], rtol=1e-8, atol=1e-10)


def plant(inlet: float, run: dict[str, float], activities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ten temperatures and the two analyses of the product; and the changes of the activities in a day."""
    feed, quench = run["feed_flow"], run["quench_flow"]
    top = bed(
        np.array([inlet, 0.926, 0.25, run["diolefins_in"], run["olefins_in"]]), feed, activities[0], POSITIONS["top"]
    )
    carriers = np.array([feed + GAS_HEAT / LIQUID_HEAT, *[feed] * 4])
    mixed = (carriers * top[-1] + quench * np.array([309.67, top[-1, 1], 0.25, 0.0, 2.2])) / (carriers + quench)
    bottom = bed(mixed, feed + quench, activities[1], POSITIONS["bottom"])
    means = np.array([top[[0, -1], 0].mean(), bottom[[0, -1], 0].mean()])
    decay = -24 * TRUTH["k_decay"] * np.exp(TRUTH["E_decay"] / R * (1 / 430 - 1 / means)) * activities
    return np.concatenate([top[1:, 0], bottom[1:, 0], bottom[-1, 3:]]), decay


def holding(activities: np.ndarray) -> float:
    """The inlet temperature that holds the specification at the nominal feed."""
    return brentq(lambda inlet: plant(inlet, NOMINAL, activities)[0][10] - SPECIFICATION, 370, 440, xtol=1e-6)


def end_of_run(activities: np.ndarray) -> float:
    """The day on which that meets its limit, if the plant goes on from the end of the year."""

    def meets(_: float, a: np.ndarray) -> float:
        return plant(LIMIT, NOMINAL, a)[0][10] - SPECIFICATION

    meets.terminal = True  # type: ignore[attr-defined]
    span = DAYS - 1 / ROWS_A_DAY, 3 * DAYS
    return solve_ivp(lambda _, a: plant(holding(a), NOMINAL, a)[1], span, activities, events=meets, max_step=40).t[-1]


def operation(random: np.random.Generator) -> tuple[list[dict | None], np.ndarray]:
    """For each period its conditions, and what the plant does at its start, middle and end; and the last activities."""
    periods, activities = [], np.ones(2)
    for first in range(0, DAYS, PERIOD):
        if any(begins <= first < ends for begins, ends in SHUTDOWNS):
            periods.append(None)
            continue
        spreads = {"feed_flow": 0.12, "quench_flow": 0.3, "diolefins_in": 0.12, "olefins_in": 0.15}
        run = {name: round(NOMINAL[name] * (1 + random.uniform(-s, s)), 3) for name, s in spreads.items()}
        run["T_in"] = min(388 + 9 * first / DAYS + random.uniform(-9, 6), LIMIT)  # the operators follow the decay
        at_first, decay = plant(run["T_in"], run, activities)
        in_the_middle, decay = plant(run["T_in"], run, activities + decay * PERIOD / 2)
        activities = activities + decay * PERIOD
        periods.append(run | {"outputs": np.array([at_first, in_the_middle, 2 * in_the_middle - at_first])})
    return periods, activities


def historian(periods: list[dict | None], random: np.random.Generator) -> pd.DataFrame:
    """A row for each tag and time. The set point of the quench is logged on change."""
    count, levels = PERIOD * ROWS_A_DAY, []
    for run in periods:
        if run is None:
            levels.append(np.tile([300.0, 0.0, *[300.0] * 10], (count, 1)))
            continue
        # Each operating point has errors of its own, as from the feed's density, which no averaging removes.
        read = run["T_in"] + random.normal(0, 0.5), run["feed_flow"] * random.normal(1, 0.01)
        course = np.linspace(run["outputs"][0, :10], run["outputs"][2, :10], count, endpoint=False)
        levels.append(np.column_stack([np.tile(read, (count, 1)), course]))
    stamps = pd.date_range(START, periods=DAYS * ROWS_A_DAY, freq=pd.Timedelta(days=1) / ROWS_A_DAY, name="Timestamp")
    log = pd.DataFrame(np.vstack(levels), stamps, pd.Index(["TI-100", "FI-101", *THERMOCOUPLES], name="Tag"))
    is_down = log["FI-101"] == 0
    log = log.ewm(halflife=0.5, adjust=False).mean()
    alike, drift = math.exp(-1 / (DRIFT_DAYS * ROWS_A_DAY)), random.normal(0, DRIFT, (len(log), 10))
    for row in range(1, len(log)):
        drift[row] = alike * drift[row - 1] + math.sqrt(1 - alike**2) * drift[row]
    log[THERMOCOUPLES] += drift
    log += random.normal(0, WHITE, log.shape)
    log["FI-101"] = log["FI-101"].mask(is_down, 0.0)
    log[["TI-100", *THERMOCOUPLES]] -= 273.15
    log["PI-103"] = random.normal(30.1, 0.05, len(log))  # which the model has no use for
    rows = log.stack().rename("Value").reset_index()
    changes = [0.0 if run is None else run["quench_flow"] for run in periods]
    rows = pd.concat([rows, pd.DataFrame({"Timestamp": stamps[::count], "Tag": "FC-102.SP", "Value": changes})])
    rows["Unit"] = rows.Tag.str[0].map({"T": "degC", "F": "m3/h", "P": "bar"})
    is_bad = (random.random(len(rows)) < 0.004) & (rows.Tag != "FC-102.SP")
    is_bad |= (rows.Tag == "TI-123") & rows.Timestamp.between("2025-06-03", "2025-06-12")  # a broken thermocouple
    rows["Quality"] = np.where(is_bad, random.choice([0, 24, 68], len(rows)), 192)
    rows["Value"] = rows.Value.mask(is_bad, random.choice([0.0, 1370.0], len(rows))).round(3)
    return rows.sort_values("Timestamp", kind="stable")[["Tag", "Timestamp", "Value", "Unit", "Quality"]]


def laboratory(periods: list[dict | None], random: np.random.Generator) -> pd.DataFrame:
    """The feed and the product, once in each period."""
    rows = []
    for number, run in enumerate(periods):
        if run is not None:
            sampled = START + pd.Timedelta(days=PERIOD * (number + 0.5), minutes=int(random.integers(-90, 90)))
            reported = sampled + pd.Timedelta(hours=int(random.integers(5, 60)))
            values = [run["diolefins_in"], run["olefins_in"], *run["outputs"][1, 10:]]
            for n, (value, share) in enumerate(zip(values, [0.02, 0.02, 0.03, 0.02], strict=True)):
                result = float(f"{random.normal(value, max(share * value, 1e-4)):.4g}")
                rows.append([("Feed", "Product")[n // 2], ("Diolefins", "Olefins")[n % 2], sampled, reported, result])
    return pd.DataFrame(rows, columns=["Sample point", "Analysis", "Sampled", "Reported", "Result"]).assign(
        Unit="kmol/m3"
    )


def generate(folder: Path, seed: int = 0) -> dict[str, float]:
    """Writes the three files. Returns the truth, with the activities at the end and the day of the end of run."""
    random = np.random.default_rng(seed)
    periods, activities = operation(random)
    folder.mkdir(parents=True, exist_ok=True)
    historian(periods, random).to_csv(folder / "historian.csv", index=False, lineterminator="\n")
    laboratory(periods, random).to_csv(folder / "laboratory.csv", index=False, lineterminator="\n")
    names = [f"T_{bed}@{position}" for bed, positions in POSITIONS.items() for position in positions]
    tags = [f"    {tag}: {{name: {name}, noise: {DRIFT}}}" for tag, name in zip(THERMOCOUPLES, names, strict=True)]
    (folder / "year.yaml").write_text(STUDY % "\n".join(tags))
    return TRUTH | {
        "activity_top": activities[0],
        "activity_bottom": activities[1],
        "end_of_run": end_of_run(activities),
    }


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    truth = generate(Path(sys.argv[1]), *map(int, sys.argv[2:]))
    print(f"The truth: {', '.join(f'{name} = {value:.5g}' for name, value in truth.items())} days.")
    print(f"That is {START + pd.Timedelta(days=truth['end_of_run']):%Y-%m-%d}.")
