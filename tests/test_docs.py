"""The examples in the README, the docs and the notebooks."""

import re

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT

NOTEBOOKS = ROOT / "notebooks"


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda path: path.name
)
def test_docs_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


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
