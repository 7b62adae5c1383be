"""Reading the manual's plain Markdown as notebooks, so that its examples show their outputs.

The pages hold nothing that only Sphinx understands. A block fenced as `python` becomes a cell that
is executed, and one fenced as `py` is only shown. A page that lists other pages gets those as its
children in the site's navigation.
"""

import re
from pathlib import Path

from nbformat import v4

DOCS = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)\n```$", re.DOTALL | re.MULTILINE)
# The pages that list others, each in a row of a table that starts with a link to it.
CONTENTS_PAGES = ("index", "getting-started", "how-to", "examples", "reference")
LISTED_PAGE = re.compile(r"^\| \[([^]]+)\]\(([^)#]+)\.(?:md|ipynb)\)", re.MULTILINE)
# This runs unseen before a page's examples, in their empty folder.
SET_UP = f"""
import shutil, warnings
from irtkit.support.progress import progress_allowed
shutil.copy({str(DOCS / "fatigue.csv")!r}, ".")
warnings.formatwarning = lambda message, category, *_: f"{{category.__name__}}: {{message}}\\n"
_no_progress_bars = progress_allowed(False)
_no_progress_bars.__enter__()
"""


def read_page(text):
    """Return a page as a notebook."""
    parts = EXAMPLE.split(text)
    cells = [
        v4.new_code_cell(part) if position % 2 else v4.new_markdown_cell(part)
        for position, part in enumerate(parts)
    ]
    metadata = {
        "kernelspec": {"name": "python3", "display_name": "Python", "language": "python"},
        "language_info": {"name": "python", "pygments_lexer": "ipython3"},
    }
    if len(parts) > 1:
        cells.insert(1, v4.new_code_cell(SET_UP, metadata={"tags": ["remove-cell"]}))
        metadata["mystnb"] = {"execution_mode": "force"}
    return v4.new_notebook(cells=cells, metadata=metadata)


def add_navigation(app, page, source):
    name = page.removeprefix("docs/")
    if name in CONTENTS_PAGES:
        entries = [f"{title} <{target}>" for title, target in LISTED_PAGE.findall(source[0])]
        if name == "index":
            entries.append("API <generated/index>")
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *entries, "```", ""])
        if name == "index":
            source[0] += "\nThe [API](generated/index) describes every function and class.\n"


def write_entrance(app, error):
    """Make the site's own index.html lead to the first page, which is in docs/."""
    if error is None and app.builder.format == "html":
        redirect = '<!DOCTYPE html><meta http-equiv="refresh" content="0; url=docs/index.html">\n'
        Path(app.outdir, "index.html").write_text(redirect, encoding="utf-8")


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("build-finished", write_entrance)
    return {"parallel_read_safe": True}
