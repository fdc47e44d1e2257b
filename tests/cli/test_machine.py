"""Disks that are full, files that are in use, and the ways of Windows, all imitated."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest
from example_controllers import Constant
from example_models import lag

import reactorkit as rk
from reactorkit.cli import main
from reactorkit.core.parallel import processes
from reactorkit.loops.journal import journalling
from reactorkit.reports.folder import write_report
from reactorkit.reports.report import Report
from reactorkit.saved import storage
from reactorkit.utils.text import shell_word

TESTS = Path(__file__).parents[1]
LAG = f"{TESTS / 'example_models.py'}:lag"


def test_results_that_cannot_be_put_in_place_are_shown_and_kept(tmp_path, capfd, open_in_excel):
    command = ["simulate", LAG, "--out", str(tmp_path), "--json", "--set"]
    assert main([*command, "u=0"]) == 0
    capfd.readouterr()
    open_in_excel(tmp_path / "steady.csv")
    assert main([*command, "u=1"]) == 2
    printed = capfd.readouterr()
    assert str(tmp_path / "new-1") in printed.err
    for summary in printed.out, (tmp_path / "new-1" / "summary.json").read_text():
        assert json.loads(summary)["steady"]["nominal"]["x"] == pytest.approx(2)


def test_an_earlier_result_that_the_study_file_names_stays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_report(Report("", {}, [], files={"state.json": lambda: storage.as_json(rk.steady_state(lag()))}), tmp_path)
    Path("study.yaml").write_text("version: 1\nmodel: {source: state.json}\n")
    assert [main(["simulate", "study.yaml", "--out", "."]) for _ in range(2)] == [0, 0]


def test_a_loop_goes_on_without_its_journal(tmp_path, monkeypatch):
    full = OSError(errno.ENOSPC, "No space left on device")
    file = Mock(write=Mock(side_effect=[1, 1, full]), close=Mock(side_effect=full))
    plant = lag()
    rk.steady_state(plant)
    monkeypatch.setattr(Path, "open", lambda *_, **__: file)
    with journalling(tmp_path), pytest.warns(UserWarning, match="No space left.*goes on") as caught:
        assert len(rk.closed_loop(plant=plant, controller=Constant(1), duration=5).samples) == 5
    assert len(caught) == 1


def test_a_saved_result_is_whole_and_has_the_usual_permissions(tmp_path, fill_disk, open_in_excel):
    state, path = rk.steady_state(lag()), tmp_path / "state.json"
    state.save(path)
    (tmp_path / "plain").touch()
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode
    open_in_excel(path)
    with pytest.raises(rk.InputError, match="Excel has it open"):
        state.save(path, overwrite=True)
    fill_disk()
    with pytest.raises(rk.InputError, match="Free some space"):
        state.save(tmp_path / "other.json")
    assert sorted(os.listdir(tmp_path)) == ["plain", "state.json"]  # noqa: PTH208
    assert rk.load(path)["x"] == state["x"]


def test_a_result_that_is_too_large_or_cut_off_is_called_so(tmp_path, monkeypatch):
    rk.steady_state(lag()).save(path := tmp_path / "state.json")
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(rk.InputError, match="cut off"):
        rk.load(path)
    monkeypatch.setattr(storage, "MAX_BYTES", 299)
    with pytest.raises(rk.InputError, match="larger than the limit"):
        rk.load(path)


def test_a_campaign_and_the_starter_are_whole_or_absent(tmp_path, fill_disk):
    campaign = rk.load(TESTS / "campaigns" / "version_1")
    fill_disk(after=2)
    with pytest.raises(rk.InputError, match="No space left"):
        campaign.save(tmp_path / "campaign")
    fill_disk(after=2)
    assert main(["new", str(tmp_path / "mine")]) == 2
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("platform", "text", "word"),
    [
        ("win32", r"mine\study.yaml", r"mine\study.yaml"),
        ("win32", r"R&D\study.yaml", r'"R&D\study.yaml"'),
        ("linux", "my reactor/study.yaml", '"my reactor/study.yaml"'),
        ("linux", "$5/study.yaml", "'$5/study.yaml'"),
    ],
)
def test_a_printed_command_suits_the_shell(monkeypatch, platform, text, word):
    monkeypatch.setattr(sys, "platform", platform)
    assert shell_word(text) == word


def test_a_worker_on_windows_waits_for_its_parents_handle(monkeypatch):
    monkeypatch.setitem(sys.modules, "_winapi", api := Mock())
    monkeypatch.setattr(sys, "platform", "win32")
    processes._wait_for_end(123)
    api.OpenProcess.assert_called_once_with(api.SYNCHRONIZE, False, 123)
    api.WaitForSingleObject.assert_called_once_with(api.OpenProcess.return_value, api.INFINITE)


@pytest.mark.slow
def test_check_leaves_the_home_alone_and_ignores_a_stray_configuration(tmp_path):
    (home := tmp_path / "home").mkdir()
    (tmp_path / "idaes.conf").write_text('{"no_such_key": 1}')
    env = {key: value for key, value in os.environ.items() if key != "IDAES_DATA" and not key.startswith("XDG_")}
    command = [sys.executable, "-m", "reactorkit", "check", LAG]
    subprocess.run(command, cwd=tmp_path, env=env | {"HOME": str(home), "LOCALAPPDATA": str(home)}, check=True)
    assert not list(home.iterdir())
