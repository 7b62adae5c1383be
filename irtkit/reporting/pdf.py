"""A report as A4 pages, through fpdf2. Lengths are inches."""

import io
import unicodedata
from collections.abc import Sequence
from typing import Any

from irtkit.io.libraries import library
from irtkit.plot.fonts import bold_font_file, fonts_for
from irtkit.reporting.document import (
    SHADES,
    Document,
    Figure,
    Section,
    Table,
    TextColumn,
    column_runs,
    printable,
    running_text,
)

_MARGIN, _PADDING, _FACT_WIDTH = 0.7, 0.05, 2.3
_TABLE_SIZE, _TABLE_LINE, _WRAP = 7, 0.135, 36
_FIRST_SHAPED = "\u0300"  # below this, letters neither join nor run from the right


def write(document: Document) -> bytes:
    pages = _Pages(document.characters())
    pages.pdf.set_title(printable(document.title))
    pages.paragraph(document.title, 17, "B")
    for section in document.sections:
        pages.section(section)
    return bytes(pages.pdf.output())


class _Pages:
    def __init__(self, characters: set[str]) -> None:
        self.pdf: Any = library("fpdf", "Writing PDF", "fpdf2").FPDF(unit="in", format="A4")
        pdf, (files, lacking) = self.pdf, fonts_for(characters)
        for family, path in files.items():
            pdf.add_font(family, "", path)
        self._family, *others = files
        pdf.add_font(self._family, "B", bold_font_file())
        pdf.set_fallback_fonts(others, exact_match=False)
        self._replacements = dict.fromkeys(map(ord, lacking), "\ufffd")
        self._shaping = any(map(_needs_shaping, characters))
        if self._shaping:
            library("uharfbuzz", "Writing this script in PDF")
        pdf.alias_nb_pages(None)  # or "{nb}" in a name would become the number of pages
        pdf.set_margins(_MARGIN, _MARGIN)
        pdf.set_auto_page_break(True, _MARGIN)
        pdf.c_margin, pdf.footer = 0, self._number_the_page
        pdf.add_page()

    def section(self, section: Section) -> None:
        if section.own_page:
            self.pdf.add_page()
        self._make_room(1.6, 0.25)
        self.pdf.start_section(self._ready(section.title))
        self.paragraph(section.title, 12, "B")
        for sentence in section.sentences:
            self.paragraph(sentence, 9)
        for name, value in section.facts.items():
            self._make_room(0.2)
            self.pdf.set_font(self._family, "B", 8)
            self.pdf.cell(max(_FACT_WIDTH, self._width(name) + 0.1), 8 / 52, self._ready(name))
            self.paragraph(value, 8, gap=0)
        for table in section.tables:
            self._table(table)
        self.pdf.ln(0.06)
        for note in section.notes:
            self.paragraph(note, 7.5)
        if section.code:
            self.paragraph(section.code, 8)
        for figure in section.figures:
            self._figure(figure)

    def paragraph(self, text: str, size: float, style: str = "", gap: float = 0.05) -> None:
        self.pdf.set_font(self._family, style, size)
        self.pdf.multi_cell(
            0, size / 52, self._ready(running_text(text)), align="L", new_x="LMARGIN", new_y="NEXT"
        )
        self.pdf.set_y(self.pdf.y + gap)

    def _ready(self, text: str) -> str:
        """The text as it can be drawn. Shaping is slow, so it is on only where it is needed."""
        if self._shaping:
            self.pdf.set_text_shaping(any(map(_needs_shaping, text)), direction="ltr")
        return printable(text).replace("\t", " ").translate(self._replacements)

    def _number_the_page(self) -> None:
        self.pdf.set_font(self._family, "", 7)
        self.pdf.text(self.pdf.w / 2, self.pdf.h - _MARGIN / 2, str(self.pdf.page))

    def _make_room(self, height: float, above: float = 0) -> bool:
        """Whether that took a new page."""
        if full := self.pdf.will_page_break(height + above):
            self.pdf.add_page()
        else:
            self.pdf.set_y(self.pdf.y + above)
        return bool(full)

    def _width(self, text: str) -> float:
        return float(self.pdf.get_string_width(self._ready(text)))

    def _column_width(self, column: TextColumn) -> float:
        widths = []
        cells = {cell.translate(_ONE_DIGIT) for cell in column.cells}  # digits are equally wide
        for style, texts in (("B", {column.heading}), ("", cells)):
            self.pdf.set_font(self._family, style, _TABLE_SIZE)
            widths += [self._width(line) for text in texts for line in text.split("\n")]
        return max(widths) + 2 * _PADDING

    def _table(self, table: Table) -> None:
        columns = [column.wrapped(_WRAP) for column in table.as_text()]
        widths = [self._column_width(column) for column in columns]
        for part, run in enumerate(column_runs(widths, table.n_keys, self.pdf.epw)):
            self._make_room(0.9, 0.12)
            self.paragraph(table.caption + " (continued)" * bool(part), 8, "B", 0.03)
            own, sizes = [columns[k] for k in run], [widths[k] for k in run]
            self._head(own, sizes)
            for k, row in enumerate(zip(*(column.cells for column in own), strict=True)):
                if self._make_room(_height(row)):
                    self._head(own, sizes)
                self._shade([column.marks.get(k) for column in own], sizes, _height(row))
                self._row(row, own, sizes)
            self._rule(sizes)

    def _shade(self, marks: Sequence[bool | None], widths: Sequence[float], height: float) -> None:
        for k, clear in enumerate(marks):
            if clear is not None:
                with self.pdf.local_context(fill_color="#" + SHADES[clear]):
                    self.pdf.rect(_MARGIN + sum(widths[:k]), self.pdf.y, widths[k], height, "F")

    def _head(self, columns: Sequence[TextColumn], widths: Sequence[float]) -> None:
        self._rule(widths)
        self.pdf.set_font(self._family, "B", _TABLE_SIZE)
        self._row([column.heading for column in columns], columns, widths)
        self._rule(widths)
        self.pdf.set_font(self._family, "", _TABLE_SIZE)

    def _rule(self, widths: Sequence[float]) -> None:
        self.pdf.line(_MARGIN, self.pdf.y, _MARGIN + sum(widths), self.pdf.y)

    def _row(
        self, cells: Sequence[str], columns: Sequence[TextColumn], widths: Sequence[float]
    ) -> None:
        pdf, left, top = self.pdf, _MARGIN, self.pdf.y
        for cell, column, width in zip(cells, columns, widths, strict=True):
            for k, line in enumerate(cell.split("\n")):
                pdf.set_xy(left + _PADDING, top + k * _TABLE_LINE)
                pdf.cell(
                    width - 2 * _PADDING,
                    _TABLE_LINE,
                    self._ready(line),
                    align="R" if column.numeric else "L",
                )
            left += width
        pdf.set_xy(_MARGIN, top + _height(cells))

    def _figure(self, figure: Figure) -> None:
        picture = figure.draw()
        width, height = picture.size_within(self.pdf.epw, self.pdf.eph - 0.5)
        self._make_room(height + 0.3, 0.12)
        self.paragraph(figure.caption, 8, "B", 0.03)
        self.pdf.image(io.BytesIO(picture.png), w=width, h=height)


_ONE_DIGIT = str.maketrans("123456789", "0" * 9)


def _height(row: Sequence[str]) -> float:
    return _TABLE_LINE * (1 + max(cell.count("\n") for cell in row)) + 0.005


def _needs_shaping(character: str) -> bool:
    return character >= _FIRST_SHAPED and (
        unicodedata.bidirectional(character) in ("R", "AL")
        or unicodedata.category(character) in ("Mn", "Mc")
    )
