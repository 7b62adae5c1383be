"""What holds for the package as a whole."""

import inspect
import pickle
import re
import subprocess
import sys

import nbformat
import public_api
import pytest
from nbclient import NotebookClient
from support import ROOT

import irtkit as irt


def test_import_leaves_the_slow_libraries_alone():
    code = "import sys, irtkit; print([m for m in ('statsmodels', 'plotnine') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_signatures_columns_and_flags_are_the_pinned_ones():
    """Whatever a release has put on that page may be added to, but never changed or removed."""
    assert public_api.page() == public_api.PAGE.read_text(encoding="utf-8")


@pytest.mark.parametrize(("name", "function"), list(public_api.functions()))
def test_docstrings_are_complete(name, function):
    sections = set(re.findall(r"(\w+)\n *---", function.__doc__))
    assert sections >= {"Returns", "References", "Examples"}
    arguments = function.__doc__.partition("Parameters")[2].partition("Returns\n")[0]
    assert [p for p in inspect.signature(function).parameters if p not in arguments] == []


def test_nothing_else_is_on_show():
    assert set(dir(irt)) == {*irt.__all__, "__version__"}
    assert all(getattr(irt, name).__doc__ for name in irt.__all__)


def test_results_pickle_and_show_themselves(lsat7):
    data = lsat7.rename(columns={"item1": "<b>"})
    fit = irt.fit_jml(data)
    test = irt.martin_lof(data, {"<b>": "<b> item2", "rest": "item3-item5"}, bootstrap=9)
    for result in (fit, fit.model, irt.residual_fit(fit), irt.sum_score_fit(fit), test):
        assert "<b>" in repr(result)
        assert "&lt;b&gt;" in result._repr_html_()
        assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_bad_thread_setting(monkeypatch, lsat7):
    monkeypatch.setenv("IRTKIT_THREADS", "many")
    with pytest.raises(irt.InputError, match="IRTKIT_THREADS"):
        irt.fit_cml(lsat7)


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


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook_runs(path, data_folder):
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    NotebookClient(notebook, resources={"metadata": {"path": path.parent}}).execute()
