"""Read responses in fixed columns, with the layout described as for SAS's GLIMMIX_Rasch macro.

A layout that is one column off still gives a plausible table, so most of this module checks the
layout against the file. Columns count from 1 in arguments and messages, and from 0 in the code.
"""

import unicodedata
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from irtkit.io.header import Place
from irtkit.io.text import read_text
from irtkit.io.values import as_ids, as_values, numbered_items, report_stray_text
from irtkit.responses.keywords import MissingCodes
from irtkit.responses.names import Names
from irtkit.support.arrays import Ints
from irtkit.support.errors import InputError, counted, listing, warn, whole_number
from irtkit.support.files import FilePath, as_path

_CHECK_LAYOUT = "Check first_column, n_items and spaced; columns count from 1."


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
    data = _read_data_lines(path, encoding, whole_number("first_line", first_line, 1))
    data.require_length(start + (2 * n_items - 1 if spaced else n_items))
    locate_items = _locate_spaced_items if spaced else _locate_adjacent_items
    last_columns, width = locate_items(data, start, n_items)
    data.require_length(last_columns[-1] + 1)
    items = _item_names(names, n_items)
    _warn_of_doubtful_layout(data, items, last_columns, 2 if spaced else 1, id_length)

    missing_codes = Names(items, "missing").per_item(missing)
    index = pd.Index(data.line_numbers, name="line")
    columns = []
    for k, last in enumerate(last_columns):
        cells = pd.Series(data.cells(last + 1 - width, last + 1), index, object)
        columns.append(as_values(cells, missing_codes.get(k, ())))
    frame = pd.concat(columns, axis=1).set_axis(items, axis=1)
    report_stray_text(data.place.name, frame)
    ids = pd.Series([line[:id_length] for line in data.lines], dtype=object)
    frame.index = as_ids(data.place.name, ids, "id") if id_length else pd.RangeIndex(len(ids))
    frame.attrs = {"labels": {}}
    return frame


@dataclass(frozen=True, eq=False)
class _DataLines:
    """The lines of data that are not blank, with their numbers in the file."""

    place: Place
    line_numbers: Ints
    lines: list[str]

    def cells(self, start: int, stop: int) -> list[str]:
        return [line[start:stop] for line in self.lines]

    def is_filled(self, columns: Ints) -> Any:
        """Return whether anything but a blank stands in these columns, as [line, column]."""
        width = int(columns.max()) + 1
        # NumPy cuts each line to this width, or pads it with zeros, in four bytes a character.
        code_points = np.array(self.lines, f"U{width}").view(np.uint32).reshape(-1, width)
        return code_points[:, columns] > ord(" ")

    def at(self, selection: Any) -> str:
        """Name some lines for a message, given their positions or a boolean mask."""
        return self.place.at(*self.line_numbers[selection])

    def require_length(self, needed: int) -> None:
        """Refuse the file unless some line has this many characters."""
        longest = max(map(len, self.lines))
        if longest < needed:
            raise InputError(
                f"{self.place.name}: the items would end in column {needed}, but the longest "
                f"line ends in column {longest}. {_CHECK_LAYOUT}"
            )


def _read_data_lines(path: FilePath, encoding: str | None, first_line: int) -> _DataLines:
    place = Place(str(path))
    # Once composed, a letter with its accent takes one column.
    text = unicodedata.normalize("NFC", read_text(as_path(path), encoding)).replace("\xa0", " ")
    lines = {
        number: line.rstrip()
        for number, line in enumerate(text.split("\n"), 1)
        if number >= first_line and line.strip().strip("\x1a")
    }
    if not lines:
        raise InputError(f"{path} is empty from line {first_line} on.")
    lines_with_tabs = [number for number, line in lines.items() if "\t" in line]
    if lines_with_tabs:
        raise InputError(
            f"{place.at(lines_with_tabs[0])} holds a tab, which has no fixed width. Replace tabs "
            "by spaces, or add a header and use read_responses."
        )
    return _DataLines(place, np.array(list(lines)), list(lines.values()))


def _locate_adjacent_items(data: _DataLines, start: int, n_items: int) -> tuple[Ints, int]:
    """Return each item's column, and the width of a code, which is 1."""
    columns = start + np.arange(n_items)
    used = data.is_filled(columns).any(axis=0)
    if n_items > 2 and used.any() and not (used[0::2].any() and used[1::2].any()):
        raise InputError(
            f"{data.place.name}: every second column from {start + 1} on is blank. Pass "
            "spaced=True."
        )
    if not used[0]:
        raise InputError(
            f"{data.place.name}: column {start + 1} is blank in every line. {_CHECK_LAYOUT}"
        )
    return columns, 1


def _locate_spaced_items(data: _DataLines, start: int, n_items: int) -> tuple[Ints, int]:
    """Return the last column of each item's code, and its width, when an item takes two columns.

    Either all codes stand in the left column, or they are aligned to the right.
    """
    left_columns = start + 2 * np.arange(n_items)
    left, right = data.is_filled(left_columns), data.is_filled(left_columns + 1)
    if not right.any():
        return left_columns, 1
    misaligned = left & ~right
    if misaligned.any():
        if misaligned.sum() > right.sum():  # the rarer alignment is the mistake
            misaligned = right
        line, item = np.argwhere(misaligned)[0]
        raise InputError(
            f"{data.at([line])}: item {item + 1} is out of step with the others. Align the line, "
            "or for two-digit codes give the first of the item's two columns as first_column."
        )
    if 2 * left.sum() > right.sum():
        warn(f"{data.place.name}: most codes were read as two characters. {_CHECK_LAYOUT}")
    return left_columns + 1, 2


def _item_names(names: Iterable[Hashable] | None, n_items: int) -> list[Hashable]:
    """Return the user's names after checking them, or by default i01, i02 and so on."""
    if names is None:
        return [*numbered_items(n_items)]
    items = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else []
    if not (all(map(pd.api.types.is_hashable, items)) and len(set(items)) == len(items) == n_items):
        raise InputError(f"names must be a list of {counted(n_items, 'different name')}.")
    return items


def _warn_of_doubtful_layout(
    data: _DataLines,
    items: list[Hashable],
    last_columns: Ints,
    columns_per_item: int,
    id_length: int,
) -> None:
    """Warn of short lines, of characters that touch the items or the id, and of blank items."""
    last = last_columns[-1]
    short_lines = [k for k, line in enumerate(data.lines) if len(line) <= last]
    if short_lines:
        warn(
            f"{data.at(short_lines)}: {counted(len(short_lines), 'line')} ending before column "
            f"{last + 1}, so the last items are missing. If a character was lost, the responses "
            "have shifted: check, and write omitted responses as '.'. Skip a title with "
            "first_line=."
        )
    before_items = last_columns[0] - columns_per_item
    neighbours = {"after the last": last + 1 + np.arange(columns_per_item)}
    if before_items >= id_length:
        neighbours["before the first"] = np.array([before_items])
    for side, columns in neighbours.items():
        touching = data.is_filled(columns).any(axis=1)
        if touching.any():
            warn(
                f"{data.at(touching)}: the characters right {side} item were not read. "
                f"{_CHECK_LAYOUT}"
            )
    if 0 < id_length < before_items:
        id_is_cut = data.is_filled(np.array([id_length - 1, id_length])).all(axis=1)
        if id_is_cut.any():
            warn(
                f"{data.at(id_is_cut)}: the id seems to go on past column {id_length}. Check "
                "id_length."
            )
    blank_items = [items[k] for k in np.flatnonzero(~data.is_filled(last_columns).any(axis=0))]
    if blank_items:
        warn(
            f"{data.place.name}: {listing(blank_items)} came out blank in every line. "
            f"{_CHECK_LAYOUT}"
        )
