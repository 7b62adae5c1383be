"""The parts of a report, whatever its format."""

import re
import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count

import pandas as pd

from irtkit.reporting.headings import in_words
from irtkit.support.display import format_cell

_LONG_TEXT = 58
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_RIGHT_TO_LEFT = re.compile("[\u0590-\u08ff]+(?: +[\u0590-\u08ff]+)*")


def printable(value: object) -> str:
    """Text that any format can hold: a control character becomes the replacement sign."""
    return _CONTROL.sub("\ufffd", str(value))


def running_text(text: str) -> str:
    """A mark after each name in Arabic or Hebrew keeps the numbers that follow in their place."""
    return _RIGHT_TO_LEFT.sub("\\g<0>\u200e", printable(text))


# The signs of a cell that is clearly flagged, and of one in doubt. They tell without colour.
SIGNS = {True: "(!)", False: "(?)"}
SHADES = {True: "FFD9C7", False: "FFF3C4"}


@dataclass(frozen=True, eq=False)
class Table:
    caption: str
    frame: pd.DataFrame
    # By (row, column): whether the flag is clear.
    marks: Mapping[tuple[int, str], bool] = field(default_factory=dict)
    # By row: the key of the section with the details.
    links: Sequence[str | None] = ()
    # These two are set by `Document.finished`.
    style: "Style | None" = None
    details: Sequence[tuple[str, str]] = ()  # by row: an anchor and its text

    @property
    def n_keys(self) -> int:
        """The leading columns that name a row."""
        index = self.frame.index
        return 0 if isinstance(index, pd.RangeIndex) and index.name is None else int(index.nlevels)

    def columns(self) -> Iterator[tuple[str, pd.Series]]:
        """Each heading with its values, the index first."""
        index = self.frame.index
        for level in range(self.n_keys):
            name = index.names[level]
            yield printable("" if name is None else name), pd.Series(index.get_level_values(level))
        for name, values in self.frame.items():
            yield printable(name), values

    def as_text(self) -> list["TextColumn"]:
        columns, style = [], self.style or Style()
        of_statistics = self.frame.index.names == [None]
        for k, (name, values) in enumerate(self.columns()):
            key = k < self.n_keys
            heading = "N" if of_statistics and name == "n" else style.heading(name)
            write = (style.heading if of_statistics else str) if key else partial(style.cell, name)
            cells = [printable(write(value)) for value in values.tolist()]
            marks = (
                {}
                if key
                else {row: clear for (row, own), clear in self.marks.items() if own == name}
            )
            for row, clear in marks.items():
                cells[row] = f"{SIGNS[clear]} {cells[row].removesuffix('?')}"
            if name not in ("note", "label") or key or any(cells):
                numeric = values.dtype.kind in "iuf" or all(map(_NUMBER.fullmatch, cells))
                columns.append(TextColumn(heading, cells, numeric and not key, marks))
        if any(text for _, text in self.details) and not style.manuscript:
            anchors, texts = zip(*self.details, strict=True)
            columns.append(TextColumn("Details", texts, False, anchors=anchors))
        return columns


@dataclass(frozen=True)
class Style:
    """How headings and numbers are written."""

    names: Collection[str] = ()  # the user's, which stay as they are
    manuscript: bool = False

    def heading(self, name: object) -> str:
        text = str(name)
        return (
            text
            if text in self.names or text.startswith(" ") or text.rpartition(" ")[0] in self.names
            else in_words(text)
        )

    def cell(self, column: str, value: object) -> str:
        text = format_cell(value, column)
        if not (self.manuscript and isinstance(value, float) and re.search(r"\.\d{3}", text)):
            return text
        if column.startswith("p_"):
            return "<0.001" if value < 0.001 else f"{value:.3f}"
        return text if column == "rmsea" else f"{value:z.2f}"


_NUMBER = re.compile(r"[-<\d.,() ]*(\(fixed\))?")


@dataclass(frozen=True)
class TextColumn:
    heading: str
    cells: Sequence[str]
    numeric: bool
    marks: Mapping[int, bool] = field(default_factory=dict)  # by row
    anchors: Sequence[str] = ()

    def wrapped(self, width: int) -> "TextColumn":
        """For a page. A heading may break after each underscore."""
        width = _LONG_TEXT if self.heading == "Evidence" else width
        cells = [
            cell if len(cell) <= width and cell.isprintable() else textwrap.fill(cell, width)
            for cell in self.cells
        ]
        longest = max([9, *map(len, cells)])
        words = self.heading.replace("_", "_\0").replace(" ", " \0").split("\0")
        lines = [""]
        for word in words:
            if lines[-1] and len(lines[-1] + word) > min(longest, width):
                lines.append("")
            lines[-1] += word
        heading = "\n".join(textwrap.fill(line, width) for line in lines)
        return replace(self, heading=heading, cells=cells)


def column_runs(widths: Sequence[float], n_keys: int, room: float) -> list[list[int]]:
    """The columns of a wide table in parts that fit a page, each beginning with the keys."""
    keys = list(range(n_keys)) if sum(widths[:n_keys]) < room / 2 else []
    runs = [list(keys)]
    for k in range(len(keys), len(widths)):
        if len(runs[-1]) > len(keys) and sum(widths[j] for j in runs[-1]) + widths[k] > room:
            runs.append(list(keys))
        runs[-1].append(k)
    return runs


@dataclass(frozen=True)
class Picture:
    png: bytes
    width: float  # in inches
    height: float

    def size_within(self, width: float, height: float) -> tuple[float, float]:
        scale = min(1.0, width / self.width, height / self.height)
        return self.width * scale, self.height * scale


@dataclass(frozen=True)
class Figure:
    caption: str
    draw: Callable[[], Picture]


@dataclass
class Section:
    """Its parts appear in this order."""

    title: str
    sentences: list[str] = field(default_factory=list)
    facts: Mapping[str, str] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    code: str = ""
    # Whether it is a detail, which HTML folds away.
    folded: bool = True
    listed: bool = False  # whether the sentences are a list
    own_page: bool = False


@dataclass(frozen=True)
class Document:
    title: str
    sections: Sequence[Section]

    @classmethod
    def finished(cls, title: str, sections: Mapping[str, Section], style: Style) -> "Document":
        """With numbered tables and figures, and with links that name their sections."""
        tables, figures = count(1), count(1)
        places = {key: (f"s{k}", own.title) for k, (key, own) in enumerate(sections.items(), 1)}

        def table(own: Table) -> Table:
            details = [places.get(key or "", ("", "")) for key in own.links]
            caption = f"Table {next(tables)}. {own.caption}"
            return replace(own, caption=caption, style=style, details=details)

        def figure(own: Figure) -> Figure:
            return replace(own, caption=f"Figure {next(figures)}. {own.caption}")

        return cls(
            title,
            [
                replace(own, tables=[*map(table, own.tables)], figures=[*map(figure, own.figures)])
                for own in sections.values()
            ],
        )

    def characters(self) -> set[str]:
        """Those beyond ASCII, for which fonts must be found."""
        texts: list[object] = [self.title]
        for section in self.sections:
            texts += [section.title, *section.sentences, *section.facts.values(), *section.notes]
            texts += [section.code, "²"]
            for table in section.tables:
                texts.append(table.caption)
                for name, values in table.columns():
                    texts += [name, *(() if values.dtype.kind in "biuf" else values)]
        return {c for c in set(printable("".join(map(str, texts)))) if not c.isascii()}
