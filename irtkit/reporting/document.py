"""The parts of a report, whatever its format."""

import re
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from irtkit.support.display import format_cell

_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_RIGHT_TO_LEFT = re.compile("[\u0590-\u08ff]+(?: +[\u0590-\u08ff]+)*")


def printable(value: object) -> str:
    """Text that any format can hold: a control character becomes the replacement sign."""
    return _CONTROL.sub("\ufffd", str(value))


def running_text(text: str) -> str:
    """A mark after each name in Arabic or Hebrew keeps the numbers that follow in their place."""
    return _RIGHT_TO_LEFT.sub("\\g<0>\u200e", printable(text))


@dataclass(frozen=True, eq=False)
class Table:
    caption: str
    frame: pd.DataFrame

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
        columns = []
        for k, (name, values) in enumerate(self.columns()):
            key = k < self.n_keys
            cells = [printable(v if key else format_cell(v, name)) for v in values.tolist()]
            if name not in ("note", "label") or key or any(cells):
                numeric = values.dtype.kind in "iuf" or all(map(_NUMBER.fullmatch, cells))
                columns.append(TextColumn(name, cells, numeric and not key))
        return columns


_NUMBER = re.compile(r"[-<\d.,() ]*(\(fixed\))?")


@dataclass(frozen=True)
class TextColumn:
    heading: str
    cells: Sequence[str]
    numeric: bool

    def wrapped(self, width: int) -> "TextColumn":
        """For a page. A heading may break after each underscore."""
        cells = [
            cell if len(cell) <= width and cell.isprintable() else textwrap.fill(cell, width)
            for cell in self.cells
        ]
        longest = max([7, *map(len, cells)])
        words = self.heading.replace("_", "_\0").replace(" ", " \0").split("\0")
        lines = [""]
        for word in words:
            if lines[-1] and len(lines[-1] + word) > min(longest, width):
                lines.append("")
            lines[-1] += word
        heading = "\n".join(textwrap.fill(line, width) for line in lines)
        return TextColumn(heading, cells, self.numeric)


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


@dataclass(frozen=True)
class Document:
    title: str
    sections: Sequence[Section]

    def characters(self) -> set[str]:
        """Those beyond ASCII, for which fonts must be found."""
        texts: list[object] = [self.title]
        for section in self.sections:
            texts += [section.title, *section.sentences, *section.facts.values(), *section.notes]
            for table in section.tables:
                texts.append(table.caption)
                for name, values in table.columns():
                    texts += [name, *(() if values.dtype.kind in "biuf" else values)]
        return {c for c in set(printable("".join(map(str, texts)))) if not c.isascii()}
