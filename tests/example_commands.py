import json

from reactorkit.cli import main


def run_study(capfd, folder, study, *settings):
    """The summary of a run that succeeds and draws its report."""
    status = main(["run", study, *(f"--set={setting}" for setting in settings), "--out", str(folder), "--json"])
    assert status == 0
    assert "data:image/png" in (folder / "report.html").read_text()
    return json.loads(capfd.readouterr().out)
