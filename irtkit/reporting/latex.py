"""A report's text and tables as a LaTeX document, from which single tables can be copied."""

import re
from collections.abc import Iterator

from irtkit.reporting.document import Document, Section, Table, TextColumn, column_runs, printable

_PREAMBLE = r"""\documentclass[a4paper]{article}
% Names beyond the Latin script need XeLaTeX or LuaLaTeX, with a font that has them.
\usepackage[T1]{fontenc}
\usepackage[margin=2cm]{geometry}
\usepackage{array,booktabs,caption,float,longtable}
\setlength{\parindent}{0pt}\setlength{\parskip}{1ex}\setlength{\tabcolsep}{4pt}
\begin{document}"""
_ESCAPES = str.maketrans(
    {c: "\\" + c for c in "#$%&_{}"}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "[": "{[}",
        "]": "{]}",
    }
    | {"*": "{*}", "²": "$^2$", "θ": r"$\theta$", "×": r"$\times$", "±": r"$\pm$", "−": "$-$"}
)
_ROWS_ON_A_PAGE = 45
# In characters of the tables' small type.
_ROOM, _WRAP, _EM_PER_CHARACTER = 105, 36, 0.5


def write(document: Document) -> bytes:
    blocks = [_PREAMBLE, rf"{{\Large\bfseries {_text(document.title)}}}"]
    blocks += [own for section in document.sections for own in _section(section)]
    return "\n\n".join([*filter(None, blocks), "\\end{document}\n"]).encode()


def _text(text: str) -> str:
    return " ".join(printable(text).split()).translate(_ESCAPES).replace("--", "-{}-")


def _section(section: Section) -> Iterator[str]:
    yield rf"\section*{{{_text(section.title)}}}"
    yield from map(_text, section.sentences)
    yield "\\\\\n".join(rf"\textbf{{{_text(k)}:}} {_text(v)}" for k, v in section.facts.items())
    for table in section.tables:
        yield from _table(table)
    yield from (rf"{{\small {_text(note)}\par}}" for note in section.notes)
    yield from (
        rf"{{\small\ttfamily\raggedright {_text(line)}\par}}"
        for line in section.code.splitlines()
        if line
    )


def _width(column: TextColumn) -> int:
    wrapped = column.wrapped(_WRAP)
    return max(len(line) for text in (wrapped.heading, *wrapped.cells) for line in text.split("\n"))


def _table(table: Table) -> Iterator[str]:
    columns = table.as_text()
    widths = [_width(own) for own in columns]
    # LaTeX numbers the tables itself.
    caption = _text(re.sub(r"^Table \d+\. ", "", table.caption))
    for part, run in enumerate(column_runs([own + 2 for own in widths], table.n_keys, _ROOM)):
        kinds = "".join(_kind(columns[k], widths[k]) for k in run)
        head = " & ".join(_heading(columns[k]) for k in run)
        rows = [
            " & ".join(row) + r"\\" for row in zip(*(_cells(columns[k]) for k in run), strict=True)
        ]
        title, top = (
            rf"\caption{{{caption}{' (continued)' * bool(part)}}}",
            rf"\toprule {head}\\ \midrule",
        )
        if len(rows) <= _ROWS_ON_A_PAGE:
            start = [
                rf"\begin{{table}}[H]\centering\small{title}",
                rf"\begin{{tabular}}{{{kinds}}}",
                top,
            ]
            end = r"\end{tabular}\end{table}"
        else:
            start = [
                rf"{{\small\begin{{longtable}}{{{kinds}}}{title}\\",
                rf"{top}\endfirsthead {top}\endhead",
            ]
            end = r"\end{longtable}}"
        yield r"\addtocounter{table}{-1}" * bool(part) + "\n".join(
            [*start, *rows, r"\bottomrule", end]
        )


def _kind(column: TextColumn, width: int) -> str:
    if max(map(len, column.cells), default=0) <= width:
        return "r" if column.numeric else "l"
    return rf">{{\raggedright\arraybackslash}}p{{{width * _EM_PER_CHARACTER:.0f}em}}"


def _heading(column: TextColumn) -> str:
    lines = [*map(_text, column.wrapped(_WRAP).heading.split("\n"))]
    side, joined = "r" if column.numeric else "l", r"\\".join(lines)
    return rf"\shortstack[{side}]{{{joined}}}" if lines[1:] else joined


def _cells(column: TextColumn) -> Iterator[str]:
    for row, cell in enumerate(map(_text, column.cells)):
        cell = re.sub(r"^-(?=\d)", "$-$", cell) if column.numeric else cell
        yield rf"\textbf{{{cell}}}" if row in column.marks else cell
