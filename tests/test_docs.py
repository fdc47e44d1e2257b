import re
import subprocess
import sys
from pathlib import Path

import pytest

import reactorkit as rk
from reactorkit.studies.own.workspace import Workspace

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_code_of_each_page_runs_without_a_fallback(page):
    code = "\n".join(blocks(page, "python"))
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "SolveWarning" not in done.stderr


def test_links_lead_to_files():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_example_table_can_be_fitted(tmp_path, trickle_bed):
    (tmp_path / "plant.csv").write_text(blocks(ROOT / "docs" / "plant-files.md", "text")[0])
    fit = rk.fit(trickle_bed, tmp_path / "plant.csv", estimate=["k0_1"])
    assert list(fit.conditions.index) == [("Tuesday", "T_in")]


def test_the_example_study_file_is_valid(tmp_path):
    (tmp_path / "study.yaml").write_text(blocks(ROOT / "docs" / "study-files.md", "yaml")[0])
    header = "time,TI-1021,FI-1007,TI-1035,AI-1040"
    (tmp_path / "export.csv").write_text(f"{header}\n01/02/2024,118,1100,350,2.2\n")
    workspace = Workspace.open(str(tmp_path / "study.yaml"), {})
    assert workspace.noise([workspace.read(workspace.data.files[0])])["T_top_out"].absolute == pytest.approx(1.5 / 1.8)


def test_every_public_name_loads():
    assert all(getattr(rk, name) is not None for name in rk.__all__)
