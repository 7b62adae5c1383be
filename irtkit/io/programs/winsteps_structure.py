"""WINSTEPS's thresholds: the structure file (SFILE), and the printed category structure."""

import re
from dataclasses import dataclass, field
from itertools import pairwise

from irtkit.io.programs.printout import (
    WHOLE_FILE,
    Line,
    Printout,
    check_numbering,
    decimals_of,
    is_number,
)
from irtkit.support.errors import listing

PRINTED = r"\|\s*CATEGORY\s+STRUCTURE\s*\||SUMMARY OF CATEGORY STRUCTURE"
USE_FILES = "Read the item file (IFILE), and give the structure file (SFILE) as structure=."

_TABLE = r"\|\s*LABEL\s+MEASURE\s+S\.E\."
_ONE_ITEM = r"FOR GROUPING\s+\S+\s+\S+\s+NUMBER:\s*(\d+)(.*)"


@dataclass
class Structure:
    """Category codes, and the threshold below each but the lowest."""

    line: Line
    codes: list[int]
    thresholds: list[float] = field(default_factory=list)


def read_saved(file: Printout) -> dict[int | None, Structure]:
    """Thresholds relative to the item's measure, by entry number, or under None for all items."""
    rows = _saved_rows(file)
    structures: dict[int | None, Structure] = {}
    for line, fields in rows:
        if len(fields) not in (2, 3) or len(fields) != len(rows[0][1]):
            raise line.unexpected("a category and its threshold, after any entry number")
        line.check_end(fields[-1], decimals_of(rows[0][1][-1]))
        entry = line.whole(fields[0]) if len(fields) == 3 else None
        code, threshold = line.whole(fields[-2]), line.number(fields[-1])
        if entry not in structures:
            if threshold:
                raise line.error("a structure must begin with its lowest category, at 0")
            structures[entry] = Structure(line, [code])
        elif code <= structures[entry].codes[-1]:
            raise line.error(f"category {code} is out of turn")
        else:
            structures[entry].codes.append(code)
            structures[entry].thresholds.append(threshold)
    for structure in structures.values():
        if abs(sum(structure.thresholds)) > 0.0051 * len(structure.codes):
            raise structure.line.error(
                f"the thresholds {listing(structure.thresholds)} do not sum to 0, so one is "
                "missing, or they are not relative to the item's measure",
                f"{WHOLE_FILE} For pivot-anchored thresholds, use IRTFIT's table.",
            )
    return structures


def _saved_rows(file: Printout) -> list[tuple[Line, list[str]]]:
    rows: list[tuple[Line, list[str]]] = []
    for line in file.lines:
        fields = re.findall(r"[^\s,\"]+", line.text.partition(";")[0])
        if fields and (rows or is_number(fields[0])):
            rows.append((line, fields))
    if not rows:
        raise file.ends_before("the thresholds of a WINSTEPS structure file")
    return rows


def read_printed(file: Printout) -> list[tuple[int, str, Structure]]:
    """Each item's entry number, name and thresholds, which here include its measure."""
    sections = file.sections("FOR GROUPING")
    found = []
    for section in sections:
        if match := section[0].find(_ONE_ITEM):
            found.append((section[0].whole(match[1]), match[2].strip() or match[1], section))
    if not found or len(found) < len(sections):
        shared = [section[0] for section in sections if not section[0].find(_ONE_ITEM)]
        raise (shared or [file.lines[file.where(PRINTED)[0]]])[0].error(
            "this category structure is not that of one item, so it lacks the items' measures",
            USE_FILES,
        )
    tables = file.where(_TABLE)
    if tables and tables[0] < file.where("FOR GROUPING")[0]:
        raise file.lines[tables[0]].error("this category structure names no item")
    if file.where("SUMMARY OF CATEGORY", tables[-1] if tables else 0):
        raise file.ends_before("the thresholds of its last item")
    check_numbering([(section[0], entry) for entry, _, section in found], "item", USE_FILES)
    return [(entry, name, _printed_table(section)) for entry, name, section in found]


def _printed_table(section: tuple[Line, ...]) -> Structure:
    starts = [k for k, line in enumerate(section) if line.find(_TABLE)]
    if len(starts) != 1:
        raise section[0].error("the item needs one table of STRUCTURE MEASURE", USE_FILES)
    structure = Structure(section[0], [])
    for above, line in pairwise(section[starts[0] :]):
        if line.is_rule:
            if structure.codes and not above.find(r"\+INF"):
                raise line.error("the table ends before the top category, whose zone reaches +INF")
            if structure.codes:
                return structure
            continue
        match = line.find(r"^\s*\|\s*(\d+)\s+(\S+)[^|]*\|")
        if not match or (match[2] == "NONE") == bool(structure.codes):
            raise line.unexpected("a category and its threshold, which is NONE for the lowest")
        if structure.codes:
            if line.whole(match[1]) != structure.codes[-1] + 1:
                raise line.error(f"category {match[1]} is out of turn", USE_FILES)
            structure.thresholds.append(line.number(match[2].removesuffix("A")))  # anchored
        structure.codes.append(line.whole(match[1]))
    raise section[-1].error("the table of thresholds has no closing rule")
