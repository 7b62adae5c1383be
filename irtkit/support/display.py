"""Formatting results for display: the `Summary`, as text and as HTML, and the cells of tables."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd

_TEXT_WIDTH = 100
_MAX_ROWS_IN_REPR = 60


def format_p(p: float) -> str:
    """Return a p-value as text with four decimals, never shown as zero."""
    return "<0.0001" if p < 0.0001 else f"{p:.4f}"


def _format_number(value: float, column: object) -> str:
    """Return a number as text, with the decimals that suit the name of its column."""
    if np.isnan(value):
        return "-"
    name = str(column)
    if name.startswith("p_"):
        return format_p(value)
    if name.startswith(("df", "exact_", "observed ", "expected ")):
        return f"{value:.1f}"
    # The option z prints a negative number that rounds to zero without its sign.
    if name.endswith(("_z", "_raw")) or name in ("X2", "G2"):
        return f"{value:z.2f}"
    return f"{value:z.3f}"


def format_cell(value: object, column: object) -> str:
    """Return a value of any type as the text for its cell in `column`."""
    if isinstance(value, float):
        return _format_number(value, column)
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, tuple):
        return " ".join(map(str, value))
    return "-" if value is None or value is pd.NA else str(value)


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of a table for display: floats as text, and no empty `note` column."""
    shown = table.copy()
    if "note" in shown and not shown["note"].astype(bool).any():
        shown = shown.drop(columns="note")
    for column in shown.select_dtypes("float"):
        shown[column] = [_format_number(value, column) for value in shown[column]]
    if table.index.nlevels > 1:
        return shown
    # The index's name goes in the corner instead of on a line of its own.
    return shown.rename_axis(index=None, columns=table.index.name)


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A title, a few facts, tables and notes. Print it, or let a notebook show it."""

    title: str
    facts: Mapping[str, str] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def _text(self, max_rows: int | None) -> str:
        """Return the summary as plain text, with tables cut to `max_rows` unless that is None."""
        width = max(map(len, self.facts), default=0)
        heading = [self.title, "=" * len(self.title)]
        facts = [f"{name:<{width}}  {value}" for name, value in self.facts.items()]
        blocks = ["\n".join(heading + facts)]
        for caption, table in self.tables.items():
            blocks.append(f"{caption}\n{_formatted(table).to_string(max_rows=max_rows)}")
        if self.notes:
            wrap = textwrap.TextWrapper(_TEXT_WIDTH, initial_indent="- ", subsequent_indent="  ")
            blocks.append("\n".join(wrap.fill(note) for note in self.notes))
        return "\n\n".join(blocks)

    def __str__(self) -> str:
        return self._text(None)

    def __repr__(self) -> str:
        return self._text(_MAX_ROWS_IN_REPR)

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left"'
        facts = "".join(
            f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>"
            for name, value in self.facts.items()
        )
        tables = "".join(
            f"<p><b>{escape(caption)}</b></p>"
            + _formatted(table).to_html(max_rows=_MAX_ROWS_IN_REPR, border=0)
            for caption, table in self.tables.items()
        )
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        title = escape(self.title)
        return f"<div><h4>{title}</h4><table>{facts}</table>{tables}<ul>{notes}</ul></div>"


class Summarised(ABC):
    """A result that shows itself through its summary."""

    @abstractmethod
    def summary(self) -> Summary:
        """The result in readable form."""

    def __str__(self) -> str:
        return str(self.summary())

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def by_row(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of people with an unnamed index named "row", so that a report shows it."""
    if any(table.index.names) or table.index.nlevels > 1:
        return table
    return table.rename_axis("row")
