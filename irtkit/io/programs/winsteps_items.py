"""WINSTEPS's item file (IFILE), as text or with separators."""

import csv
import math
import re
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
_NUMERIC = ("ENTRY", "MEASURE", "STATUS", "COUNT", "SCORE", "ERROR", "INFIT", "RMSR")
_ESTIMATED, _ANCHORED = 1, 2


@dataclass(frozen=True)
class Entry:
    """An item's row."""

    line: Line
    numbers: dict[str, float]
    cells: dict[str, str]

    @property
    def number(self) -> int:
        return self.line.whole(self.cells["ENTRY"])

    @property
    def name(self) -> str:
        return self.cells.get("NAME") or str(self.number)

    @property
    def is_measured(self) -> bool:
        """False for deleted items, and for extreme ones, whose measure is a convention."""
        status = self.numbers.get("STATUS")
        if status is None:
            return not self.line.find(r"^[\s\"]*;")
        return status in (_ESTIMATED, _ANCHORED)

    @property
    def mean_score(self) -> float | None:
        count = self.numbers.get("COUNT", 0)
        return self.numbers["SCORE"] / count if count > 0 and "SCORE" in self.numbers else None

    @property
    def binary_variance(self) -> float | None:
        """The most information that the item's responses could hold if they were 0 or 1."""
        p = self.mean_score
        return self.numbers["COUNT"] * p * (1 - p) if p is not None and 0 < p < 1 else None


def read_entries(file: Printout, notes: list[str]) -> list[Entry]:
    """The measured items. What is left out goes into the notes."""
    start, *others = file.where(HEADER)
    if others:
        raise file.lines[others[0]].error("a second item file begins here", "Keep one of them.")
    if start and file.lines[start - 1].find(r"^[\s;\"]*PERSON\b"):
        raise file.lines[start - 1].error("this is a person file", "Give the item file (IFILE).")
    header = file.lines[start]
    separator = max("\t,;", key=header.text.lstrip(" ;").count)
    separator = separator if separator in header.text.lstrip(" ;") else ""
    columns = [_SYNONYMS.get(c.upper(), c.upper()) for c in _split(header, separator, -1)]
    entries: dict[int, Entry] = {}
    for line in file.lines[start + 1 :]:
        if line.is_ellipsis or line.find(r"^\s*(TABLE \d|\w+ STATISTICS:)"):
            break
        entry = _entry(line, columns, separator)
        if entries.setdefault(entry.number, entry) is not entry:
            raise line.error(f"entry {entry.number} has two rows")
    measured = [entry for entry in entries.values() if entry.is_measured]
    if not measured:
        raise header.error("no estimated or anchored item follows")
    notes += _notes(file, entries)
    return measured


def _split(line: Line, separator: str, most: int) -> list[str]:
    """The cells, without the semicolon that marks headers and unmeasured items."""
    text = line.text.lstrip(" ").removeprefix(";")
    if not separator:
        return text.split(None, most)
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise line.error("the line is cut short, or its quotes do not pair up") from None
    return [cell.strip().lstrip("; ") if k == 0 else cell.strip() for k, cell in enumerate(cells)]


def _entry(line: Line, columns: list[str], separator: str) -> Entry:
    named = columns[-1] == "NAME"
    fields = _split(line, separator, len(columns) - 1 if named else -1)
    if named and len(fields) == len(columns) - 1 and not line.open_ended:
        fields.append("")
    if len(fields) != len(columns):
        raise line.error(f"the row has {counted(len(fields), 'field')} and not {len(columns)}")
    cells = dict(zip(columns, fields, strict=True))
    if not {"ENTRY", "MEASURE"} <= set(cells):
        raise line.error("the header above must separate ENTRY and MEASURE as it does the rest")
    if not named and "." in cells["MEASURE"] and columns[-1] in _NUMERIC:
        line.check_end(fields[-1], 2 * (columns[-1] == "MEASURE"))
    if not re.fullmatch(r"R?|[SF]", cells.get("MODEL", "")):
        raise line.error(f"expected R as the model, not {cells['MODEL']!r}")
    if cells.get("MODEL") in ("S", "F"):
        raise line.error("the item has a success or failure model", "irtkit reads MODELS=R only.")
    numbers = {c: line.number(cells[c].replace(",", ".")) for c in _NUMERIC if c in cells}
    return Entry(line, numbers, cells)


def _notes(file: Printout, entries: dict[int, Entry]) -> list[str]:
    notes, rows = [], list(entries.values())
    if unmeasured := [entry.name for entry in rows if not entry.is_measured]:
        notes.append(
            f"WINSTEPS has no estimate for {counted(len(unmeasured), 'item')} (deleted, extreme "
            f"or unanswered), left out here: {listing(unmeasured)}."
        )
    # WINSTEPS can omit deleted items, so a gap is no proof of damage.
    if absent := [k for k in range(1, max(entries)) if k not in entries]:
        notes.append(
            f"{file.path} has no row for entry {listing(absent)}. Unless those items were "
            "deleted in WINSTEPS, the file is incomplete."
        )
    if recoded := [e.name for e in rows if e.cells.get("RECODE", ".") not in (".", "")]:
        notes.append(f"WINSTEPS rescored {listing(recoded)}. Score the responses in the same way.")
    last = rows[-1]
    if last.line.open_ended and "NAME" in last.cells and not last.line.text.endswith('"'):
        notes.append(f"{last.line.place} has no line break, so the file may be cut short.")
    return notes


def units_per_logit(entries: list[Entry]) -> float | None:
    """About USCALE, which the file does not state; people with extreme scores inflate it.

    S.E. = USCALE / √Σvariance, and infit = COUNT × RMSR² / Σvariance.
    """
    ratios = [
        n["ERROR"] * n["RMSR"] * math.sqrt(n["COUNT"] / n["INFIT"])
        for n in (entry.numbers for entry in entries)
        if min(n.get(column, 0) for column in ("ERROR", "RMSR", "COUNT", "INFIT")) >= 0.03
    ]
    return median(ratios) if ratios else None
