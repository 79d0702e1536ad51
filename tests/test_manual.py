"""The README, the manual and the notebooks: their code runs, and their names exist."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import nbclient
import nbformat
import pytest

import jaxpc as pc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
matplotlib.use("Agg")


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [*filter(code_blocks, PAGES)], ids=lambda page: page.name)
def test_code_in_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in code_blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
    assert namespace["pc"] is pc


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs(path, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=600)
    assert any(cell.get("outputs") for cell in notebook.cells)


def quickstart(monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", ["quickstart.py", *map(str, arguments)])
    runpy.run_path(str(ROOT / "experiments" / "quickstart.py"), run_name="__main__")
    output = capsys.readouterr().out
    differences = [float(text) for text in re.findall(r"against model.* (\S+)", output)]
    assert len(differences) == 2 and max(differences) < 1e-3
    return output


def test_quickstart(monkeypatch, capsys):
    output = quickstart(monkeypatch, capsys)
    assert float(re.search(r"(\S+) bits", output)[1]) < 3.6
    assert len(re.findall(r"^  the [a-z]{3,8} (is|has) [a-z ]+ python$", output, re.MULTILINE)) == 4


def test_quickstart_on_a_psdd(monkeypatch, capsys, data):
    assert "8 variables" in quickstart(monkeypatch, capsys, data / "psdd" / "asia.uai.psdd")


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"^::: jaxpc\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(pc.__all__)


def test_the_map_of_the_paper_names_real_functions_and_tests():
    page = (ROOT / "docs" / "paper.md").read_text()
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    named = re.findall(r"`(test_\w+)`", page)
    assert named and not [name for name in named if f"def {name}(" not in tests]
    assert not [name for name in re.findall(r"`pc\.(\w+)", page) if name not in pc.__all__]
