"""Responses in fixed columns, described as for the GLIMMIX_Rasch macro."""

import unicodedata
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from irtkit.io.header import Place
from irtkit.io.text import read_text
from irtkit.io.values import as_ids, as_values, report_stray_text
from irtkit.responses.keywords import MissingCodes
from irtkit.responses.names import Names
from irtkit.support.arrays import Ints
from irtkit.support.errors import InputError, counted, listing, warn, whole_number
from irtkit.support.files import FilePath, as_path

_CHECK = "Check first_column, n_items and spaced; columns count from 1."


def read_fixed_width(
    path: FilePath,
    *,
    id_length: int,
    first_column: int,
    n_items: int,
    spaced: bool = False,
    names: Iterable[Hashable] | None = None,
    first_line: int = 1,
    encoding: str | None = None,
    missing: MissingCodes = None,
) -> pd.DataFrame:
    """Read a text file with a line for each person: an id, then a character for each item.

    Parameters
    ----------
    path : str or path
    id_length : int
        The id fills the columns from 1 to this one (the macro's idlen); 0 if there is none.
    first_column : int
        The column of the first item, counted from 1 (itmstart).
    n_items : int
        The number of items (nitms).
    spaced : bool
        Each item takes two columns (the macro's format "2."). `first_column` may be the first
        response or the space before it; with two-digit codes it is the first of the two columns.
    names : list, optional
        The items' names; by default i01, i02 and so on.
    first_line : int
        The line where the data start, below any title.
    encoding : str, optional
        The code page, such as "cp1250".
    missing : code, list of codes, or dict, optional
        Codes for no response, besides a blank and a full stop.

    Returns
    -------
    DataFrame
        Indexed by id. Digits are numbers, and letters stay text for `apply_key`.

    References
    ----------
    Chen, Li and Kromrey (2013), the GLIMMIX_Rasch macro, SESUG paper PO-10.

    Examples
    --------
    >>> import irtkit as irt, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "test.txt")
    ...     _ = path.write_text("102110\\n103001\\n")
    ...     irt.read_fixed_width(path, id_length=3, first_column=4, n_items=3).loc[102].to_dict()
    {'i01': 1, 'i02': 1, 'i03': 0}
    """
    id_length = whole_number("id_length", id_length, 0)
    start = whole_number("first_column", first_column, 1) - 1
    n_items = whole_number("n_items", n_items, 1)
    if start < id_length:
        raise InputError(
            f"first_column={first_column} lies within the id, which ends in column {id_length}. "
            "Columns count from 1."
        )
    page = _read_page(path, encoding, whole_number("first_line", first_line, 1))
    page.refuse_short(start + (2 * n_items - 1 if spaced else n_items))
    ends, width = _spaced(page, start, n_items) if spaced else _unspaced(page, start, n_items)
    page.refuse_short(ends[-1] + 1)
    items = _item_names(names, n_items)
    _report_misfit(page, items, ends, 2 if spaced else 1, id_length)
    absent = Names(items, "missing").per_item(missing)
    index = pd.Index(page.numbers, name="line")
    columns = [
        as_values(pd.Series(page.cells(end + 1 - width, end + 1), index, object), absent.get(k, ()))
        for k, end in enumerate(ends)
    ]
    frame = pd.concat(columns, axis=1).set_axis(items, axis=1)
    report_stray_text(page.place.name, frame)
    ids = pd.Series([line[:id_length] for line in page.lines], dtype=object)
    frame.index = as_ids(page.place.name, ids, "id") if id_length else pd.RangeIndex(len(ids))
    frame.attrs = {"labels": {}}
    return frame


@dataclass(frozen=True, eq=False)
class _Page:
    """The lines that are not blank. Columns count from 0 here."""

    place: Place
    numbers: Ints
    lines: list[str]

    def cells(self, start: int, stop: int) -> list[str]:
        return [line[start:stop] for line in self.lines]

    def filled(self, columns: Ints) -> Any:
        """[line, column]: whether anything but a blank stands there."""
        width = int(columns.max()) + 1
        characters = np.array(self.lines, f"U{width}").view(np.uint32).reshape(-1, width)
        return characters[:, columns] > ord(" ")

    def at(self, lines: Any) -> str:
        return self.place.at(*self.numbers[lines])

    def refuse_short(self, needed: int) -> None:
        if (longest := max(map(len, self.lines))) < needed:
            raise InputError(
                f"{self.place.name}: the items would end in column {needed}, but the longest "
                f"line ends in column {longest}. {_CHECK}"
            )


def _read_page(path: FilePath, encoding: str | None, first_line: int) -> _Page:
    place = Place(str(path))
    text = unicodedata.normalize("NFC", read_text(as_path(path), encoding)).replace("\xa0", " ")
    lines = {
        number: line.rstrip()
        for number, line in enumerate(text.split("\n"), 1)
        if number >= first_line and line.strip().strip("\x1a")
    }
    if not lines:
        raise InputError(f"{path} is empty from line {first_line} on.")
    if tabs := [number for number, line in lines.items() if "\t" in line]:
        raise InputError(
            f"{place.at(tabs[0])} holds a tab, which has no fixed width. Replace tabs by spaces, "
            "or add a header and use read_responses."
        )
    return _Page(place, np.array(list(lines)), list(lines.values()))


def _unspaced(page: _Page, start: int, n_items: int) -> tuple[Ints, int]:
    """Each item's last column, and the width of a code."""
    ends = start + np.arange(n_items)
    used = page.filled(ends).any(axis=0)
    if n_items > 2 and used.any() and not (used[0::2].any() and used[1::2].any()):
        raise InputError(
            f"{page.place.name}: every second column from {start + 1} on is blank. Pass "
            "spaced=True."
        )
    if not used[0]:
        raise InputError(f"{page.place.name}: column {start + 1} is blank in every line. {_CHECK}")
    return ends, 1


def _spaced(page: _Page, start: int, n_items: int) -> tuple[Ints, int]:
    starts = start + 2 * np.arange(n_items)
    left, right = page.filled(starts), page.filled(starts + 1)
    if not right.any():
        return starts, 1
    if (astray := left & ~right).any():
        if astray.sum() > right.sum():
            astray = right
        line, item = np.argwhere(astray)[0]
        raise InputError(
            f"{page.at([line])}: item {item + 1} is out of step with the others. Align the line, "
            "or for two-digit codes give the first of the item's two columns as first_column."
        )
    if 2 * left.sum() > right.sum():
        warn(f"{page.place.name}: most codes were read as two characters. {_CHECK}")
    return starts + 1, 2


def _item_names(names: Iterable[Hashable] | None, n_items: int) -> list[Hashable]:
    if names is None:
        return [f"i{k:02d}" for k in range(1, n_items + 1)]
    given = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else []
    if not (all(map(pd.api.types.is_hashable, given)) and len(set(given)) == len(given) == n_items):
        raise InputError(f"names must be a list of {counted(n_items, 'different name')}.")
    return given


def _report_misfit(
    page: _Page, items: list[Hashable], ends: Ints, step: int, id_length: int
) -> None:
    """Say where the lines are shorter or longer than the layout, which may then be wrong."""
    last = ends[-1]
    if short := [k for k, line in enumerate(page.lines) if len(line) <= last]:
        warn(
            f"{page.at(short)}: {counted(len(short), 'line')} ending before column {last + 1}, "
            "so the last items are missing. If a character was lost, the responses have "
            "shifted: check, and write omitted responses as '.'. Skip a title with first_line=."
        )
    before = ends[0] - step
    neighbours = {"after the last": last + 1 + np.arange(step)}
    if before >= id_length:
        neighbours["before the first"] = np.array([before])
    for side, columns in neighbours.items():
        if (touching := page.filled(columns).any(axis=1)).any():
            warn(f"{page.at(touching)}: what stands right {side} item was not read. {_CHECK}")
    if 0 < id_length < before:
        cut = page.filled(np.array([id_length - 1, id_length])).all(axis=1)
        if cut.any():
            warn(f"{page.at(cut)}: the id seems to go on past column {id_length}. Check id_length.")
    if blank := [items[k] for k in np.flatnonzero(~page.filled(ends).any(axis=0))]:
        warn(f"{page.place.name}: {listing(blank)} came out blank in every line. {_CHECK}")
