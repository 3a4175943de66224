import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import yaml
from helpers import ROOT

import torchcream as tc

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", filter(blocks, PAGES), ids=lambda page: page.name)
def test_the_examples_run(cli, page):
    Path("examples").symlink_to(ROOT / "examples")
    for language, code in blocks(page):
        if name := re.match(r"# (\w+\.py)\n", code):
            Path(name[1]).write_text(code)
        elif language == "python":
            exec(code, {})
        else:
            for line in code.replace("\\\n", "").splitlines():
                program, *words = shlex.split(line)
                done = cli(*words)
                assert program == "torchcream" and done.out
    if page.name == "tutorial.md":
        assert done.captures[0]["azimuth_deg"] == pytest.approx([-38.58, 26.97], abs=0.01)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r'(?:\]\(|src=")([^)"#]+)', page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["version"] == tc.__version__


def test_position_errors_are_learned_through_the_estimator(capsys):
    runpy.run_path(str(ROOT / "examples" / "learn_positions.py"))
    errors = [float(error) for error in re.findall(r"position error ([\d.]+)", capsys.readouterr().out)]
    assert errors[-1] < errors[0] / 5


def test_the_papers_figures_are_redrawn(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path), "trials=2", "array=line16", "snr_db=10", "estimators=joint"])
    runpy.run_path(str(ROOT / "scripts" / "paper_figures.py"), run_name="__main__")
    assert (tmp_path / "spectra.png").exists() and (tmp_path / "rmse.pdf").exists()
