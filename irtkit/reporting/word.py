"""A report as a Word document, through python-docx."""

import io
from typing import Any

from irtkit.io.libraries import library
from irtkit.reporting.document import (
    SHADES,
    Document,
    Section,
    Table,
    TextColumn,
    column_runs,
    printable,
    running_text,
)

_POINT, _INCH, _RIGHT = 12_700, 914_400, 2
_ROOM, _FIGURE_HEIGHT, _MARGIN = 6.8, 8.4, 0.7  # inches
_TABLE_SIZE, _PER_CHARACTER, _PADDING, _WRAP = 8, 0.064, 0.24, 36


def write(document: Document) -> bytes:
    file = library("docx", "Writing Word files", "python-docx").Document()
    file.core_properties.title, file.core_properties.author = (
        printable(document.title)[:255],
        "irtkit",
    )
    file.core_properties.comments = ""
    page = file.sections[0]
    page.left_margin = page.right_margin = int(_MARGIN * _INCH)
    file.styles["Normal"].font.name, file.styles["Normal"].font.size = "Arial", 10 * _POINT
    small = file.styles.add_style("Table Text", 1)
    small.base_style = file.styles["Normal"]
    small.font.size, small.paragraph_format.space_after = _TABLE_SIZE * _POINT, _POINT
    file.styles["Caption"].paragraph_format.keep_with_next = True
    file.styles["Caption"].paragraph_format.space_before = 8 * _POINT
    file.add_heading(printable(document.title), 0)
    for section in document.sections:
        _section(file, section)
    file.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _section(file: Any, section: Section) -> None:
    file.add_heading(
        printable(section.title), 1
    ).paragraph_format.page_break_before = section.own_page
    for sentence in section.sentences:
        file.add_paragraph(running_text(sentence), "List Bullet" if section.listed else None)
    for name, value in section.facts.items():
        line = file.add_paragraph(style="Table Text")
        line.add_run(f"{printable(name)}: ").bold = True
        line.add_run(running_text(value))
    for table in section.tables:
        _table(file, table)
    for note in (*section.notes, *filter(None, [section.code])):
        file.add_paragraph(running_text(note), "Table Text").paragraph_format.space_before = (
            4 * _POINT
        )
    for figure in section.figures:
        picture = figure.draw()
        file.add_paragraph(running_text(figure.caption), "Caption")
        width = picture.size_within(_ROOM, _FIGURE_HEIGHT)[0]
        file.add_picture(io.BytesIO(picture.png), width=int(width * _INCH))


def _element(name: str, inner: str = "", **attributes: str) -> object:
    """For the rules and the shading, which python-docx has no call for."""
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    pairs = "".join(f' w:{key}="{value}"' for key, value in attributes.items())
    return parse_xml(f"<w:{name} {nsdecls('w')}{pairs}>{inner}</w:{name}>")


def _table(file: Any, table: Table) -> None:
    columns = table.as_text()
    lines = (
        "\n".join([own.heading, *own.cells]).split("\n")
        for own in (c.wrapped(_WRAP) for c in columns)
    )
    widths = [_PER_CHARACTER * max(map(len, own)) + _PADDING for own in lines]
    style = file.styles["Table Text"]
    for part, run in enumerate(column_runs(widths, table.n_keys, _ROOM)):
        file.add_paragraph(running_text(table.caption) + " (continued)" * bool(part), "Caption")
        grid = file.add_table(0, len(run))
        grid.autofit = False
        for column, k in zip(grid.columns, run, strict=True):
            column.width = int(widths[k] * _INCH)
        for row in range(-1, len(columns[0].cells)):
            for cell, k in zip(grid.add_row().cells, run, strict=True):
                _fill(cell, columns[k], row, style.style_id)


def _fill(cell: Any, column: TextColumn, row: int, style: str) -> None:
    """Row -1 is the heading."""
    paragraph = cell.paragraphs[0]
    paragraph.add_run(column.heading if row < 0 else column.cells[row]).bold = (
        row < 0 or row in column.marks
    ) or None
    paragraph.alignment = _RIGHT if column.numeric else None
    paragraph.paragraph_format.keep_with_next = row < 0 or None
    element = paragraph.paragraph_format.element
    element.style = style  # by name, each cell would search all the styles
    properties = element.getparent().get_or_add_tcPr()
    if sides := ["top", "bottom"] if row < 0 else ["bottom"] * (row == len(column.cells) - 1):
        rules = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
        properties.append(_element("tcBorders", rules))
    if row in column.marks:
        properties.append(_element("shd", val="clear", fill=SHADES[column.marks[row]]))
