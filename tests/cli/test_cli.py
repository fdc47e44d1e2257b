import json
import math
from pathlib import Path

import pytest

from reactorkit.cli import main

EXAMPLES = Path(__file__).parents[1] / "example_models.py"


@pytest.fixture(autouse=True)
def _in_a_folder_with_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {
        "steps.csv": "time,u\n0.5,1\n1,\n2,0\n",
        "cases.csv": "run,u,gain\nlow,1,\nhigh,2,3\n",
        "line.csv": "run,u,x\n$a_$,1,3.1\n[/b],2,5.9\n=c,3,9.0\n",
        "typo.csv": "T_in,T_top_outt\n390,450\n",
        "celsius.csv": "T_in,T_top_out\n390,450\n118,175\n",
        "backwards.csv": "time,u\n1,1\n0,2\n2,1\n",
        "outputs.csv": "x\n1\n",
        "broken.py": "import math\nmath.sqrt(-1)\n",
        "script.py": "import sys\nsys.exit(0)\n",
        "chatty.py": "from example_models import lag\nprint('hello')\nmodel = lag()\n",
    }
    for name, text in files.items():
        Path(name).write_text(text)


def as_json(capfd, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capfd.readouterr().out)


def test_list(capfd):
    names = ["trickle-bed", "heat-exchanger", "exchanger-network", "jacketed-cstr", "batch", "cstr", "van-de-vusse"]
    names += ["reverse-flow", "delayed-recycle", "adiabatic-recycle"]
    listed = as_json(capfd, "list")
    assert list(listed["models"]) == [*names, "sofc-fleet", "t-cell", "polymerisation"]
    further = ["sofc-fleet", "lime-kiln", "t-cell", "trickle-bed-robust", "trickle-bed-feedback"]
    assert list(listed["studies"]) == [*names, *further, "polymerisation"]


@pytest.mark.parametrize(
    "command", ["", "list", "new", "check", "run", "simulate", "fit", "table", "compare", "reproduce"]
)
def test_help(command, capfd):
    assert main([*command.split(), "--help"]) == 0
    assert f"Usage: reactorkit {command}" in capfd.readouterr().out


def test_a_steady_state_with_a_changed_value(capfd):
    steady = as_json(capfd, "simulate", "trickle-bed", "--set", "T_in=403", "--out", "out")["steady"]
    assert steady["nominal"]["T_top_out"] == pytest.approx(467.2, abs=0.2)
    assert "T_top_out [K]" in Path("out/steady.csv").read_text()


def test_a_steady_state_for_each_row_and_no_stray_output(capfd):
    steady = as_json(capfd, "simulate", "chatty.py:model", "--inputs", "cases.csv")["steady"]
    assert (steady["low"]["x"], steady["high"]["x"]) == pytest.approx((2, 6))


@pytest.mark.parametrize("model", ["heat-exchanger", "exchanger-network", "jacketed-cstr"])
def test_every_model_has_a_nominal_steady_state(capfd, model):
    assert list(as_json(capfd, "simulate", model)["steady"]) == ["nominal"]


def test_steps_from_a_table(capfd):
    final = as_json(capfd, "simulate", f"{EXAMPLES}:lag", "--inputs", "steps.csv", "--out", "out")["final"]
    assert final["x"] == pytest.approx(2 * (1 - math.exp(-1.5)), rel=1e-5)


def test_a_fit_with_awkward_labels(capfd):
    arguments = "fit", f"{EXAMPLES}:lag", "line.csv", "--estimate", "gain,", "--estimate", "tau", "--noise", "x=0.1"
    parameters = as_json(capfd, *arguments, "--out", "out")["parameters"]
    assert (parameters["gain"]["value"], parameters["gain"]["std_error"]) == pytest.approx((41.9 / 14, 0.1 / 14**0.5))
    assert [parameters["tau"][key] for key in ("std_error", "ci95", "identifiable")] == [None, None, False]
    assert "'=c" in Path("out/residuals.csv").read_text()
    assert main(arguments) == 0
    assert "Not determined by these data" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("runn", "runn"),
        ("run", "STUDY"),
        ("run trickle-bed --fast", "--fast"),
        ("run trickel-bed", "Did you mean 'trickle-bed'"),
        ("run trickle-bed --data nowhere.csv", "nowhere.csv"),
        ("run trickle-bed --set horizn=3", "Did you mean 'horizon'"),
        ("run trickle-bed --set horizon=0", "horizon"),
        ("run trickle-bed --set horizon", "KEY=VALUE"),
        ("run trickle-bed --set cases=5", "cases"),
        ("run trickle-bed --set feed_flow=-5", "feed_flow = -5 m3/h is not physical"),
        ("run trickle-bed --out steps.csv", "Cannot write to steps.csv"),
        ("fit trickle-bed typo.csv", "Unknown column 'T_top_outt'"),
        ("fit trickle-bed celsius.csv", "row 3, column 'T_in': T_in = 118 K is not physical"),
        ("fit trickle-bed celsius.csv --estimate k9", "k9"),
        ("fit trickle-bed .", "Cannot read ."),
        ("simulate trickle-bed --set T_in=warm", "T_in must be a plain number"),
        ("simulate trickle-bed --duration nan", "duration"),
        ("simulate trickle-bed --start-up", "--duration"),
        ("simulate trickle-bed --solver best", "best"),
        ("simulate trickle-bed --solvers none.yaml", "none.yaml"),
        ("simulate chatty.py", "chatty.py:MyReactor"),
        ("simulate absent.py:Reactor", "absent.py"),
        ("simulate broken.py:Reactor", "broken.py, line 2: ValueError"),
        ("simulate EXAMPLES:lagg", "Did you mean 'lag'"),
        ("simulate EXAMPLES:lag_block", "No equation determines"),
        ("simulate EXAMPLES:lag --input-names u", "has its inputs already"),
        ("simulate script.py:m", "__name__"),
        ("reproduce EXAMPLES:lag", "reactorkit check"),
        ("check absent.py:Reactor", "absent.py"),
        ("simulate EXAMPLES:lag --inputs backwards.csv", "row 3, column 'time'"),
        ("simulate EXAMPLES:lag --inputs outputs.csv", "x is computed by the model"),
        ("compare trickle-bed", "Choose from: heat-exchanger"),
        ("compare heat-exchanger --runs 0", "runs must be"),
        ("compare heat-exchanger --set horizon=30 --set robust_horizon=30", "1,073,741,824 scenarios"),
        ("compare heat-exchanger --set controllers=pid", "back-off, scenario-tree"),
        ("run heat-exchanger --data steps.csv", "Leave out --data"),
        ("run heat-exchanger --set limit=none --set controllers=back-off", "no limit to back off from"),
        ("run batch --data steps.csv", "Leave out --data"),
        ("run batch --set plants=d", "nominal, a"),
        ("run cstr --set set_point=0.99", "beyond its limits of 0 and 6.7, and u = "),
        ("run van-de-vusse --set ditter=1", "Did you mean 'dither'"),
        ("check lime-kiln", "has no model"),
        ("run sofc-fleet --set lives=3", "Choose from: 1, 10"),
        ("run sofc-fleet --set interval=0.1", "are too many"),
        ("run sofc-fleet --set mean=9000", "between old and new"),
        ("run t-cell --set strains=wild", "wild-type"),
        ("run lime-kiln --set horizn=2", "Did you mean 'horizon'"),
        ("reproduce batch-bed", "batch-bed"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(command, named, capfd):
    assert main([word.replace("EXAMPLES", str(EXAMPLES)) for word in command.split()]) == 2
    printed = capfd.readouterr()
    assert printed.out == ""
    assert len(printed.err.splitlines()) == 1
    assert named in printed.err
    assert not Path("results").exists()


def test_a_failed_solve_gets_status_1(capfd):
    assert main(["simulate", f"{EXAMPLES}:lag", "--set", "tau=0", "--set", "u=1"]) == 1
    assert "No steady state was found" in capfd.readouterr().err
