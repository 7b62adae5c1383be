"""Parse WINSTEPS's item file (IFILE), whose columns are divided by spaces or by a separator.

The file has a header and then a row, or "entry", for each item. These columns are used:

    ENTRY     the item's number
    MEASURE   its location
    STATUS    1 if it was estimated, 2 if it was anchored, and otherwise it has no estimate
    COUNT     the number of responses
    SCORE     their sum
    ERROR     the standard error of the measure
    INFIT     the infit mean square
    RMSR      the root mean square residual

GROUPING, MODEL, RECODE and NAME are text. Only ENTRY and MEASURE are required.
"""

import csv
import math
from dataclasses import dataclass
from statistics import median

from irtkit.io.programs.printout import Line, Printout
from irtkit.support.errors import counted, listing

HEADER = r"^[\s;,\"]*ENTRY[\s;,\"]+MEASURE\b"

_SYNONYMS = {
    **dict.fromkeys(("ST", "STTS"), "STATUS"),
    **dict.fromkeys(("MODLSE", "S.E."), "ERROR"),
    **dict.fromkeys(("IN.MSQ", "INMSQ"), "INFIT"),
    **dict.fromkeys(("G", "GROUP"), "GROUPING"),
    "M": "MODEL",
    "R": "RECODE",
}
_NUMERIC_COLUMNS = ("ENTRY", "MEASURE", "STATUS", "COUNT", "SCORE", "ERROR", "INFIT", "RMSR")
_ESTIMATED, _ANCHORED = 1, 2  # values of STATUS


@dataclass(frozen=True)
class Entry:
    """An item's row. `cells` has every column as text, and `numbers` has the numeric ones."""

    line: Line
    numbers: dict[str, float]
    cells: dict[str, str]

    @property
    def number(self) -> int:
        return self.line.integer(self.cells["ENTRY"])

    @property
    def name(self) -> str:
        return self.cells.get("NAME") or str(self.number)

    @property
    def is_measured(self) -> bool:
        """False for deleted items, and for extreme ones, whose measure is a convention."""
        status = self.numbers.get("STATUS")
        if status is None:
            return not self.line.find(r"^[\s\"]*;")  # a semicolon marks the unmeasured ones
        return status in (_ESTIMATED, _ANCHORED)

    @property
    def mean_score(self) -> float | None:
        count = self.numbers.get("COUNT", 0)
        return self.numbers["SCORE"] / count if count > 0 and "SCORE" in self.numbers else None

    @property
    def max_binary_information(self) -> float | None:
        """The most information about its measure that the responses hold, if they are 0 or 1.

        This is COUNT × p (1 − p) for the mean score p, and None unless 0 < p < 1.
        """
        p = self.mean_score
        return self.numbers["COUNT"] * p * (1 - p) if p is not None and 0 < p < 1 else None


def read_entries(file: Printout, notes: list[str]) -> list[Entry]:
    """Return the measured items, and add warnings to `notes`, as about the items left out."""
    start, *later_headers = file.positions(HEADER)
    if later_headers:
        raise file.lines[later_headers[0]].error(
            "a second item file begins here", "Keep one of them."
        )
    if start > 0 and file.lines[start - 1].find(r"^[\s;\"]*PERSON\b"):
        raise file.lines[start - 1].error("this is a person file", "Give the item file (IFILE).")
    header = file.lines[start]
    separator = _find_separator(header)
    names = [name.upper() for name in _split_cells(header, separator)]
    columns = [_SYNONYMS.get(name, name) for name in names]
    entries: dict[int, Entry] = {}
    for line in file.lines[start + 1 :]:
        if line.is_ellipsis or line.find(r"^\s*(TABLE \d|\w+ STATISTICS:)"):
            break
        entry = _parse_entry(line, columns, separator)
        if entry.number in entries:
            raise line.error(f"entry {entry.number} has two rows")
        entries[entry.number] = entry
    measured = [entry for entry in entries.values() if entry.is_measured]
    if not measured:
        raise header.error("no estimated or anchored item follows")
    notes.extend(_warnings_about(file, entries))
    return measured


def _find_separator(header: Line) -> str:
    """Return the commonest of tab, comma and semicolon in the header, or "" if it has none."""
    text = header.text.lstrip(" ;")
    separator = max("\t,;", key=text.count)
    return separator if separator in text else ""


def _split_cells(line: Line, separator: str, max_splits: int = -1) -> list[str]:
    """Return a line's cells, without the semicolon that marks headers and unmeasured items.

    Without a separator the line is split at spaces, at most `max_splits` times.
    """
    text = line.text.lstrip(" ").removeprefix(";")
    if not separator:
        return text.split(None, max_splits)
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise line.error("the line is cut short, or its quotes do not pair up") from None
    return [cell.strip().lstrip("; ") if k == 0 else cell.strip() for k, cell in enumerate(cells)]


def _parse_entry(line: Line, columns: list[str], separator: str) -> Entry:
    """Return an item's row. It must be complete, with the model R (rating or partial credit)."""
    # A name in the last column may hold spaces, or be empty.
    ends_with_name = columns[-1] == "NAME"
    fields = _split_cells(line, separator, len(columns) - 1 if ends_with_name else -1)
    if ends_with_name and len(fields) == len(columns) - 1 and not line.ends_abruptly:
        fields.append("")
    if len(fields) != len(columns):
        raise line.error(f"the row has {counted(len(fields), 'field')} and not {len(columns)}")
    cells = dict(zip(columns, fields, strict=True))
    if not {"ENTRY", "MEASURE"} <= set(cells):
        raise line.error("the header above must separate ENTRY and MEASURE as it does the rest")
    if columns[-1] == "MEASURE" and "." in cells["MEASURE"]:
        line.check_not_cut(fields[-1], 2)
    model = cells.get("MODEL", "")
    if model in ("S", "F"):
        raise line.error("the item has a success or failure model", "irtkit reads MODELS=R only.")
    if model not in ("", "R"):
        raise line.error(f"expected R as the model, not {model!r}")
    numbers = {
        column: line.number(cells[column].replace(",", "."))
        for column in _NUMERIC_COLUMNS
        if column in cells
    }
    return Entry(line, numbers, cells)


def _warnings_about(file: Printout, entries: dict[int, Entry]) -> list[str]:
    """Return warnings of unmeasured, absent and rescored items, and of a name that may be cut."""
    notes = []
    rows = list(entries.values())
    unmeasured = [entry.name for entry in rows if not entry.is_measured]
    if unmeasured:
        notes.append(
            f"WINSTEPS has no estimate for {counted(len(unmeasured), 'item')} (deleted, extreme "
            f"or unanswered), left out here: {listing(unmeasured)}."
        )
    # WINSTEPS can omit deleted items, so a gap is no proof of damage.
    absent = [number for number in range(1, max(entries)) if number not in entries]
    if absent:
        notes.append(
            f"{file.path} has no row for entry {listing(absent)}. Unless those items were "
            "deleted in WINSTEPS, the file is incomplete."
        )
    recoded = [entry.name for entry in rows if entry.cells.get("RECODE", ".") not in (".", "")]
    if recoded:
        notes.append(f"WINSTEPS rescored {listing(recoded)}. Score the responses in the same way.")
    last = rows[-1]
    if last.line.ends_abruptly and "NAME" in last.cells and not last.line.text.endswith('"'):
        notes.append(f"{last.line.place} has no line break, so the file may be cut short.")
    return notes


def units_per_logit(entries: list[Entry]) -> float | None:
    """Estimate USCALE, which the file does not state, or return None if no item allows it.

    Let V be the sum of the model variances of an item's responses. Then S.E. = USCALE / √V and
    infit = COUNT × RMSR² / V, so

        USCALE = S.E. × RMSR × √(COUNT / infit)

    The estimate is the median over the items. People with extreme scores inflate it.
    """
    estimates = []
    for entry in entries:
        error, rmsr, count, infit = (
            entry.numbers.get(column, 0) for column in ("ERROR", "RMSR", "COUNT", "INFIT")
        )
        if min(error, rmsr, count, infit) >= 0.03:  # smaller values are absent, or too coarse
            estimates.append(error * rmsr * math.sqrt(count / infit))
    return median(estimates) if estimates else None
