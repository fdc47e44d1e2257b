import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
from example_models import lag

import reactorkit as rk
from reactorkit.core.kernels import jit, machine, store
from reactorkit.core.kernels.loop import Loop
from reactorkit.core.kernels.program import program

NAME, OTHER = "k" + "0" * 64, "k" + "1" * 64
posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs owners and modes")
factors = itertools.count(1234.5)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("REACTORKIT_FAST", "1")
    monkeypatch.setenv("REACTORKIT_CACHE", str(tmp_path))
    return tmp_path / "machine-code-1"


@pytest.mark.parametrize("damage", [lambda content: content[:-1], lambda content: content[:-1] + b"?", lambda _: b""])
def test_a_damaged_file_is_not_run_and_is_replaced(folder, damage):
    store.write(NAME, b"code")
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert store.read(NAME) is None
    store.write(NAME, b"code")
    assert store.read(NAME) == b"code"


def test_nor_is_one_under_another_name(folder):
    store.write(NAME, b"code")
    (folder / f"{NAME}.code").rename(folder / f"{OTHER}.code")
    assert store.read(OTHER) is None


@posix
@pytest.mark.parametrize("opened", ["folder", "file", "owner"])
def test_nor_one_that_others_could_have_written(folder, opened, monkeypatch):
    store.write(NAME, b"code")
    assert (folder.stat().st_mode & 0o77, store.read(NAME)) == (0, b"code")
    if opened == "owner":
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    else:
        (folder if opened == "folder" else folder / f"{NAME}.code").chmod(0o770)
    assert store.read(NAME) is None


def test_the_oldest_files_go_past_the_limit_and_no_others(folder, monkeypatch):
    folder.mkdir(mode=0o700)
    for age, name in enumerate([f"{NAME}.code", f"{OTHER}.code", "notes.txt"]):
        (folder / name).write_bytes(b"x" * 5000)
        os.utime(folder / name, (1e9 - age, 1e9 - age))
    monkeypatch.setattr(store, "_MOST_BYTES", 6000)
    store.write("k" + "2" * 64, b"")
    assert sorted(path.name[:2] for path in folder.iterdir()) == ["k0", "k2", "no"]


def test_code_runs_where_nothing_can_be_stored(folder):
    folder.write_text("in the way")
    x, each, factor = np.ones(2), Loop(2), next(factors)
    each[x] = factor * each[x]
    run = program(each, is_native=True)
    run()
    assert (type(run.__self__), x.tolist()) == (machine.Native, [factor] * 2)


STEP = """
import sys
import reactorkit as rk
{}
mpc = rk.MPC(rk.models.VanDeVusse(), sample_time=0.01, horizon=3, track={{"CB": 0.9}}, move_penalty=1e-5)
print(mpc.step({{"CA": 2.0, "CB": 1.0}})["u"])
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_one_without_the_extra_agrees(folder, monkeypatch):
    def move(before):
        command = [sys.executable, "-W", "error::UserWarning", "-c", STEP.format(before)]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)

    first = move("")
    assert move("from llvmlite import binding; binding.TargetMachine.emit_object = None") == first
    monkeypatch.delenv("REACTORKIT_FAST")
    assert move("sys.modules['llvmlite'] = None") == pytest.approx(first, rel=1e-9)


def test_the_switch_is_obeyed_or_refused(monkeypatch):
    def build(setting):
        monkeypatch.setenv("REACTORKIT_FAST", setting)
        mpc = rk.MPC(lag(), sample_time=1, horizon=2, track={"x": 1})
        return mpc._planner._problem.interior.system.functions.is_native

    assert [build(setting) for setting in ("", "0", "1")] == [True, False, True]
    with pytest.raises(rk.InputError, match=r"REACTORKIT_FAST is 'off'.*0"):
        build("off")
    monkeypatch.setattr(jit, "_compiler", lambda: None)
    assert not build("")
    with pytest.raises(rk.InputError, match="extra `fast`"):
        build("1")
