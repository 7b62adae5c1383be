"""The README's examples, the manual's links and the notebooks.

The examples in the manual's pages are executed when its site is built; see docs/development.md.
"""

import re

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient
from support import ROOT
from tutorial_data import fatigue_questionnaire

import irtkit as irt

NOTEBOOKS = ROOT / "notebooks"


def test_the_readme_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    assert (tmp_path / "paper.docx").exists()


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda path: path.name
)
def test_links_resolve(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_tutorial_gets_the_results_that_its_text_describes():
    data = irt.read_responses(ROOT / "docs" / "fatigue.csv")
    pd.testing.assert_frame_equal(data, fatigue_questionnaire(), check_dtype=False)
    scales = {"fatigue": "F1-F6", "sleep": "S1-S5"}
    study = irt.analyze(data, scales=scales, reverse="S3", missing=9, group="sex", seed=1)
    assert study.verdict["verdict"].tolist() == ["usable", "fit"]
    assert study.verdict["reliability"].round(2).tolist() == [0.82, 0.80]
    assert study.findings["items"].tolist() == [("F5",), ("F1", "F2")]
    for fits, difference in ((study.fits, 0.51), (study.initial, 0.81)):
        table = irt.latent_regression(fits["fatigue"], data, "~ sex", missing=9).table
        assert round(table.loc["sex[T.woman]", "estimate"], 2) == difference


@pytest.fixture(scope="module")
def jupyter(data_folder):
    """One kernel for all notebooks, which saves each of them the imports."""
    client = NotebookClient(nbformat.v4.new_notebook(), resources={"metadata": {"path": NOTEBOOKS}})
    with client.setup_kernel():
        yield client


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.name)
def test_notebook_runs(path, jupyter):
    jupyter.nb = nbformat.read(path, as_version=4)
    cells = jupyter.nb.cells
    assert all(cell.execution_count for cell in cells if cell.cell_type == "code")
    cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    for position, cell in enumerate(cells):
        jupyter.execute_cell(cell, position)
