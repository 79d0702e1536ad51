"""The README, the manual and the notebooks: their code runs, and they cover every public name."""

import dataclasses
import doctest
import functools
import importlib.util
import inspect
import re
import runpy
import sys
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest

import jaxpc as pc
from jaxpc.io import description, saving

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
HEAVY = {"tokenizers", "torch", "transformers"}
matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def as_users_run_it(monkeypatch):
    """With JAX's own promotion, which optax needs."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def notebook_cells(path):
    return [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


def case(value, code, name):
    """Code that imports a heavy extra skips without it, and is among the tests of language."""
    needed = HEAVY & set(re.findall(r"\b(?:import|from) (\w+)", code))
    missing = [each for each in sorted(needed) if importlib.util.find_spec(each) is None]
    marks = [pytest.mark.language, pytest.mark.skipif(bool(missing), reason=f"needs {missing}")]
    return pytest.param(value, id=name, marks=marks if needed else [])


@pytest.mark.manual
@pytest.mark.parametrize(
    "page", [case(page, "".join(code), page.name) for page in PAGES if (code := code_blocks(page))]
)
def test_code_in_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in code_blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    assert namespace["pc"] is pc
    if page.stem in ("tutorial", "pictures"):
        shown = re.findall(r"\(figures/(.*?)\)", page.read_text())
        assert sorted(shown) == sorted(path.name for path in tmp_path.iterdir())


@pytest.mark.manual
@pytest.mark.parametrize(
    "path",
    [
        case(path, "\n".join(c.source for c in notebook_cells(path)), path.stem)
        for path in NOTEBOOKS
    ],
)
def test_a_notebook_runs(path, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=600)
    assert any(cell.get("outputs") for cell in notebook.cells)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_small_outputs(path):
    outputs = [output for cell in notebook_cells(path) for output in cell.outputs]
    assert outputs, f"Run `python docs/refresh.py notebooks/{path.name}`."
    assert not [each for each in outputs if "traceback" in each or each.get("name") == "stderr"]
    assert path.stat().st_size < 200_000


def quickstart(monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", ["quickstart.py", *map(str, arguments)])
    runpy.run_path(str(ROOT / "experiments" / "quickstart.py"), run_name="__main__")
    output = capsys.readouterr().out
    differences = [float(text) for text in re.findall(r"against model.* (\S+)", output)]
    assert len(differences) == 2 and max(differences) < 1e-3
    return output


@pytest.mark.manual
def test_quickstart(monkeypatch, capsys):
    output = quickstart(monkeypatch, capsys)
    assert float(re.search(r"(\S+) bits", output)[1]) < 3.6
    assert len(re.findall(r"^  the [a-z]{3,8} (is|has) [a-z ]+ python$", output, re.MULTILINE)) == 4


@pytest.mark.manual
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


def test_the_saved_format_lists_every_type_with_its_fields():
    page = (ROOT / "docs" / "files.md").read_text()
    assert f"## The saved format, version {saving.VERSION}" in page
    [listing] = re.findall(r"^```text\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    listed = {
        name: re.findall(r"\w+", fields) for name, fields in re.findall(r"(\w+)\(([^)]*)", listing)
    }
    for name, cls in description.TYPES.items():
        saved = [description._SAVED_AS.get((cls, own), own) for own in description._fields(cls)]
        assert listed.get(name) == saved, name


def test_the_source_files_that_the_architecture_names_exist():
    page = (ROOT / "docs" / "architecture.md").read_text()
    named = re.findall(r"`([\w/]+\.py|\w+/[\w/]+)`", page)
    paths = [path.as_posix() for top in ("jaxpc", "tests") for path in (ROOT / top).rglob("*")]
    assert named and not [name for name in named if not any(p.endswith(f"/{name}") for p in paths)]


def exported(module=pc, prefix=""):
    """Each public function and class by its dotted name."""
    for name in module.__all__:
        if inspect.ismodule(value := getattr(module, name)):
            yield from exported(value, f"{name}.")
        elif callable(value):
            yield prefix + name, value


def members(cls):
    """Each public method and property. An override with no docstring keeps its base's."""
    bases = [base for base in cls.__mro__ if base.__module__.startswith("jaxpc.")]
    for name in sorted({name for base in bases for name in vars(base) if name[0] != "_"}):
        owners = [base for base in bases if name in vars(base)]
        if isinstance(vars(owners[0])[name], property | functools.cached_property):
            versions = [vars(base)[name] for base in owners]
        elif inspect.isroutine(getattr(cls, name)):
            versions = [getattr(base, name) for base in owners]
        else:
            continue
        yield name, next((each for each in versions if each.__doc__), versions[0])


PUBLIC = dict(exported())
PUBLIC |= {
    f"{name}.{member}": value
    for name, cls in PUBLIC.items()
    if inspect.isclass(cls)
    for member, value in members(cls)
}
EXAMPLES = {name: value.__doc__ for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")}


def section(doc, title):
    found = re.search(rf"^{title}:\n((?: .*\n?)+)", doc, re.MULTILINE)
    return found[1] if found else ""


def entries(doc, title):
    return set(re.findall(r"^    \**(\w+):", section(doc, title), re.MULTILINE))


def gaps(value):
    """What the docstring lacks, or describes though it does not exist."""
    doc = inspect.cleandoc(value.__doc__ or "")
    if not doc or re.match(r"\w+\(.*\)$", doc):  # A dataclass gives itself its signature.
        return ["a docstring"]
    if inspect.isclass(value):
        described = entries(doc, "Attributes") | entries(doc, "Args")
        fields = getattr(value, "_fields", ())
        if dataclasses.is_dataclass(value) and not inspect.isabstract(value):
            fields = [name for name in inspect.signature(value).parameters if name[0] != "_"]
        return [name for name in fields if name not in described]
    if not callable(value):
        return []
    signature = inspect.signature(value)
    lacking = sorted((set(signature.parameters) - {"self", "cls"}) ^ entries(doc, "Args"))
    if signature.return_annotation not in (None, "None") and not section(doc, "Returns"):
        lacking.append("Returns")
    if re.search(r"^ +raise \w", inspect.getsource(value), re.MULTILINE) and "Raises:" not in doc:
        lacking.append("Raises")
    return lacking


def test_every_public_name_is_documented_in_full():
    assert {name: found for name, value in PUBLIC.items() if (found := gaps(value))} == {}


def test_a_gap_in_a_docstring_is_noticed():
    def halve(x, *, rounding):
        """Halves.

        Args:
            x: A number.
            y: Another.
        """
        raise ValueError

    assert gaps(halve) == ["rounding", "y", "Returns", "Raises"]
    assert gaps(dataclasses.make_dataclass("Bare", ["x"])) == ["a docstring"]
    assert {"Vtree.balanced", "Circuit.size", "leaves.Gaussian.sample", "plot.plan"} < set(PUBLIC)


def test_the_names_that_people_reach_first_have_examples():
    first = "hmm hclt fit_em log_prob sample marginals multiply restructure reduce_depth plan save"
    assert set(first.split()) <= set(EXAMPLES) and len(EXAMPLES) >= 25


@pytest.mark.manual
@pytest.mark.parametrize("name", [case(name, doc, name) for name, doc in EXAMPLES.items()])
def test_an_example_in_a_docstring_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope, report = {"pc": pc, "np": np, "jax": jax}, []
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], scope, name, None, 0)
    result = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert result.attempted and not result.failed, "".join(report)
