"""A report in Rich Text Format 1.9, for Word. Lengths are twips, of which an inch has 1,440."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import accumulate

from irtkit.reporting.document import (
    Document,
    Figure,
    Section,
    Table,
    column_runs,
    printable,
    running_text,
)

_INCH = 1440
# A4, in a width and a height that US Letter has room for too.
_PAGE = r"\paperw11906\paperh16838\margl1020\margr1020\margt1130\margb1130"
_ROOM, _FIGURE_HEIGHT = 9860, 8.4
_PADDING, _PER_CHARACTER, _BOLD, _WRAP = 60, 96, 1.12, 36
_SPECIAL = re.compile(r"[\\{}]|[^ -~]")
_STYLES = (
    r"{\stylesheet{\s0\fs20 Normal;}{\s1\outlinelevel0\b\fs26 heading 1;}"
    r"{\s2\b\fs18 caption;}{\s3\b\fs36 Title;}}"
)


def write(document: Document) -> bytes:
    lines = [
        r"{\rtf1\ansi\ansicpg1252\deff0\uc1{\fonttbl{\f0\fswiss\fcharset0 Arial;}}",
        _STYLES,
        rf"{{\info{{\title {_text(document.title)}}}}}{_PAGE}",
        r"{\footer\pard\plain\qc\fs16\chpgn\par}",
        _paragraph(document.title, r"\s3\b\fs36\sa120"),
        *(line for section in document.sections for line in _section(section)),
        "}\n",
    ]
    return "\n".join(lines).encode("ascii")


def _text(text: str) -> str:
    return _SPECIAL.sub(_escaped, printable(text))


def _escaped(match: re.Match[str]) -> str:
    if (character := match[0]) in "\\{}":
        return "\\" + character
    if character in "\n\r\t":
        return r"\line " if character == "\n" else " "
    # Signed 16-bit units, so that a character beyond the first plane takes two.
    units = character.encode("utf-16-be")
    return "".join(
        rf"\u{int.from_bytes(units[k : k + 2], signed=True)}?" for k in range(0, len(units), 2)
    )


def _paragraph(text: str, style: str) -> str:
    return rf"\pard\plain{style} {_text(running_text(text))}\par"


def _caption(text: str) -> str:
    return _paragraph(text, r"\s2\b\fs18\keepn\sb180\sa60")


def _section(section: Section) -> Iterator[str]:
    yield _paragraph(
        section.title, r"\s1\outlinelevel0\b\fs26\keepn\sb360\sa120" + r"\pagebb" * section.own_page
    )
    yield from (_paragraph(sentence, r"\fs20\sa100") for sentence in section.sentences)
    for name, value in section.facts.items():
        yield rf"\pard\plain\fs18\li3000\fi-3000\tx3000{{\b {_text(name)}}}\tab {_text(value)}\par"
    for table in section.tables:
        yield from _table(table)
    yield from (_paragraph(note, r"\fs17\sb80") for note in section.notes)
    if section.code:
        yield _paragraph(section.code, r"\fs17\sb120")
    yield from map(_figure, section.figures)


def _width(text: str) -> float:
    """In average characters, since only Word will know the font."""
    return sum(
        1.7
        if unicodedata.east_asian_width(c) in "WF" or c in "MW@m%"
        else 1.2
        if c.isupper() or c in "<>=&+#^w"
        else 1
        for c in text
    )


def _widest(texts: set[str]) -> float:
    return max(map(_width, "\n".join(texts).split("\n")))


def _table(table: Table) -> Iterator[str]:
    columns = [column.wrapped(_WRAP) for column in table.as_text()]
    widths = [
        round(_PER_CHARACTER * max(_BOLD * _widest({c.heading}), _widest({*c.cells})))
        + 3 * _PADDING
        for c in columns
    ]
    for part, run in enumerate(column_runs(widths, table.n_keys, _ROOM)):
        yield _caption(table.caption + " (continued)" * bool(part))
        edges = list(accumulate(widths[k] for k in run))
        styles = [r"\qr" if columns[k].numeric else r"\ql" for k in run]
        headings = [columns[k].heading for k in run]
        yield _row(headings, [rf"{style}\b\keepn" for style in styles], edges, "tb", r"\trhdr")
        rows = list(zip(*(columns[k].cells for k in run), strict=True))
        for number, row in enumerate(rows, 1):
            own = [
                s + r"\b" * (number - 1 in columns[k].marks)
                for s, k in zip(styles, run, strict=True)
            ]
            yield _row(row, own, edges, "b" * (number == len(rows)))
    yield r"\pard\plain\fs8\par"


def _row(
    cells: Sequence[str], styles: Sequence[str], edges: Sequence[int], rules: str, kind: str = ""
) -> str:
    borders = "".join(rf"\clbrdr{side}\brdrs\brdrw10" for side in rules)
    layout = "".join(rf"{borders}\cellx{edge}" for edge in edges)
    pairs = zip(styles, cells, strict=True)
    content = "".join(rf"\pard\plain\intbl\fs16{style} {_text(cell)}\cell" for style, cell in pairs)
    return rf"\trowd\trgaph{_PADDING}\trkeep{kind}{layout}{content}\row"


def _figure(figure: Figure) -> str:
    picture = figure.draw()
    width, height = (round(_INCH * x) for x in picture.size_within(_ROOM / _INCH, _FIGURE_HEIGHT))
    across, down = (int.from_bytes(picture.png[k : k + 4]) for k in (16, 20))
    digits = picture.png.hex("\n", -64)
    size = rf"\picw{across}\pich{down}\picwgoal{width}\pichgoal{height}"
    return _caption(figure.caption) + rf"\pard\plain{{\pict\pngblip{size} {digits}}}\par"
