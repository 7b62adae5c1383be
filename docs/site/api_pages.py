"""Writing docs/generated/, in which each public name gets a page from its docstring."""

import inspect
from pathlib import Path

import irtkit

GENERATED = Path(__file__).parents[1] / "generated"


def public_names():
    """Return the full names of the public objects, under the titles of the API's sections."""
    sections = {"Functions": [], "Plots": [], "Example data": [], "Models and results": []}
    sections["Errors and warnings"] = []
    for name in irtkit.__all__:
        member = getattr(irtkit, name)
        if inspect.isclass(member):
            is_error = issubclass(member, Exception)
            sections["Errors and warnings" if is_error else "Models and results"].append(name)
        elif callable(member):
            sections["Functions"].append(name)
    sections["Plots"] = [f"plot.{name}" for name in irtkit.plot.__all__]
    sections["Example data"] = [f"datasets.{name}" for name in irtkit.datasets.__all__]
    return sections


def heading(title, underline):
    return f"{title}\n{underline * len(title)}\n\n"


def page_of(name):
    member = getattr(irtkit, name, None)
    text = heading(name, "=")
    if not inspect.isclass(member):
        return f"{text}.. autofunction:: irtkit.{name}\n"
    if issubclass(member, Exception):
        return f"{text}.. autoexception:: irtkit.{name}()\n"
    # Users make only a Stopping themselves. The other constructors are private.
    signature = "" if member is irtkit.Stopping else "()"
    return f"{text}.. autoclass:: irtkit.{name}{signature}\n   :members:\n   :inherited-members:\n"


def write_pages(app):
    index = heading("API", "=") + "The examples assume ``import irtkit as irt``.\n\n"
    index += ".. currentmodule:: irtkit\n\n"
    pages = {}
    for title, names in public_names().items():
        # On some systems the files of `dif` and `Dif` would be the same.
        files = {name: f"{name}-class" if name[0].isupper() else name for name in names}
        pages |= {file: page_of(name) for name, file in files.items()}
        index += heading(title, "-") + ".. autosummary::\n   :nosignatures:\n\n"
        index += "".join(f"   {name}\n" for name in names)
        index += f"\n.. toctree::\n   :hidden:\n   :caption: {title}\n\n"
        index += "".join(f"   {file}\n" for file in files.values()) + "\n"
    GENERATED.mkdir(exist_ok=True)
    for path in GENERATED.glob("*.rst"):
        path.unlink()
    for file, text in (pages | {"index": index}).items():
        (GENERATED / f"{file}.rst").write_text(text, encoding="utf-8")


def keep_first_line_whole(app, what, name, member, options, lines):
    """Give a property an empty type, lest Napoleon take its words before a colon for one."""
    if what in ("property", "attribute") and lines and ":" in lines[0]:
        lines[0] = f": {lines[0]}"


def setup(app):
    app.connect("autodoc-process-docstring", keep_first_line_whole, priority=400)
    app.connect("builder-inited", write_pages)
    return {"parallel_read_safe": True}
