"""The Word writer: a `Document` as a .docx file with editable tables, through python-docx.

Lengths are worked out in inches or points, and passed to python-docx in its own unit, the English
Metric Unit (EMU). In the functions below, `file` is python-docx's document. Word calls a stretch
of text in one format a "run".
"""

import io
from typing import Any

from irtkit.io.libraries import import_optional_library
from irtkit.reporting.document import (
    MARK_COLOURS,
    Document,
    Section,
    Table,
    TextColumn,
    part_caption,
    printable,
    running_text,
    split_columns,
)

_EMU_PER_POINT = 12_700
_EMU_PER_INCH = 914_400
# Values of python-docx's enumerations, given here because the library is optional.
_ALIGN_RIGHT = 2
_PARAGRAPH_STYLE = 1

# In inches.
_TEXT_WIDTH = 6.8
_MAX_FIGURE_HEIGHT = 8.4
_MARGIN = 0.7
_CHARACTER_WIDTH = 0.064
_COLUMN_PADDING = 0.24

_TABLE_FONT_POINTS = 8
_WRAP_CHARACTERS = 36
# The row number that stands for a table's headings.
_HEADING_ROW = -1


def write(document: Document) -> bytes:
    """Return the bytes of a .docx file."""
    file = import_optional_library("docx", "Writing Word files", "python-docx").Document()
    file.core_properties.title = printable(document.title)[:255]  # python-docx allows no more
    file.core_properties.author = "irtkit"
    file.core_properties.comments = ""
    page = file.sections[0]
    page.left_margin = page.right_margin = int(_MARGIN * _EMU_PER_INCH)

    normal_style = file.styles["Normal"]
    normal_style.font.name = "Arial"
    normal_style.font.size = 10 * _EMU_PER_POINT
    table_style = file.styles.add_style("Table Text", _PARAGRAPH_STYLE)
    table_style.base_style = normal_style
    table_style.font.size = _TABLE_FONT_POINTS * _EMU_PER_POINT
    table_style.paragraph_format.space_after = _EMU_PER_POINT
    caption_format = file.styles["Caption"].paragraph_format
    caption_format.keep_with_next = True
    caption_format.space_before = 8 * _EMU_PER_POINT

    file.add_heading(printable(document.title), 0)
    for section in document.sections:
        _add_section(file, section)
    buffer = io.BytesIO()
    file.save(buffer)
    return buffer.getvalue()


def _add_section(file: Any, section: Section) -> None:
    heading = file.add_heading(printable(section.title), 1)
    heading.paragraph_format.page_break_before = section.starts_page
    for sentence in section.sentences:
        file.add_paragraph(running_text(sentence), "List Bullet" if section.bulleted else None)
    for label, value in section.facts.items():
        paragraph = file.add_paragraph(style="Table Text")
        paragraph.add_run(f"{printable(label)}: ").bold = True
        paragraph.add_run(running_text(value))
    for table in section.tables:
        _add_table(file, table)
    small_print = list(section.notes)
    if section.code:
        small_print.append(section.code)
    for text in small_print:
        paragraph = file.add_paragraph(running_text(text), "Table Text")
        paragraph.paragraph_format.space_before = 4 * _EMU_PER_POINT
    for figure in section.figures:
        picture = figure.draw()
        file.add_paragraph(running_text(figure.caption), "Caption")
        width, _ = picture.size_within(_TEXT_WIDTH, _MAX_FIGURE_HEIGHT)
        file.add_picture(io.BytesIO(picture.png), width=int(width * _EMU_PER_INCH))


def _column_width(column: TextColumn) -> float:
    """Estimate a column's width in inches, from its longest line after wrapping."""
    wrapped = column.wrapped(_WRAP_CHARACTERS)
    lines = "\n".join([wrapped.heading, *wrapped.cells]).split("\n")
    return _CHARACTER_WIDTH * max(map(len, lines)) + _COLUMN_PADDING


def _add_table(file: Any, table: Table) -> None:
    """Add a table under its caption, in several parts if it is wider than the page."""
    columns = table.as_text()
    widths = [_column_width(column) for column in columns]
    style = file.styles["Table Text"]
    for part_number, positions in enumerate(split_columns(widths, table.n_keys, _TEXT_WIDTH)):
        file.add_paragraph(part_caption(running_text(table.caption), part_number), "Caption")
        word_table = file.add_table(0, len(positions))
        word_table.autofit = False
        for word_column, k in zip(word_table.columns, positions, strict=True):
            word_column.width = int(widths[k] * _EMU_PER_INCH)
        for row in (_HEADING_ROW, *range(len(columns[0].cells))):
            for cell, k in zip(word_table.add_row().cells, positions, strict=True):
                _fill_cell(cell, columns[k], row, style.style_id)


def _fill_cell(cell: Any, column: TextColumn, row: int, style_id: str) -> None:
    """Give a cell of Word's table the text and the format of one row of the column."""
    is_heading = row == _HEADING_ROW
    is_marked = row in column.marks
    paragraph = cell.paragraphs[0]
    run = paragraph.add_run(column.heading if is_heading else column.cells[row])
    # None leaves a property to the paragraph's style, where False would override it.
    run.bold = True if is_heading or is_marked else None
    paragraph.alignment = _ALIGN_RIGHT if column.numeric else None
    paragraph.paragraph_format.keep_with_next = True if is_heading else None
    # The style is set by its id in the XML. By name, every cell would search all the styles.
    paragraph_xml = paragraph.paragraph_format.element
    paragraph_xml.style = style_id

    cell_properties = paragraph_xml.getparent().get_or_add_tcPr()
    if is_heading:
        ruled_sides = ["top", "bottom"]
    elif row == len(column.cells) - 1:
        ruled_sides = ["bottom"]
    else:
        ruled_sides = []
    if ruled_sides:
        borders = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in ruled_sides)
        cell_properties.append(_xml_element("tcBorders", borders))
    if is_marked:
        colour = MARK_COLOURS[column.marks[row]]
        cell_properties.append(_xml_element("shd", val="clear", fill=colour))


def _xml_element(name: str, content: str = "", **attributes: str) -> object:
    """Return an element of Word's XML. python-docx has no call for borders and shading."""
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    attribute_text = "".join(f' w:{key}="{value}"' for key, value in attributes.items())
    return parse_xml(f"<w:{name} {nsdecls('w')}{attribute_text}>{content}</w:{name}>")
