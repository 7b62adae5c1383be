"""Parse WINSTEPS's thresholds, from the structure file (SFILE) or the printed category structure.

The two differ in their origin. The structure file's thresholds are relative to the item's measure,
and sum to 0. The printed ones include the measure. `winsteps` explains the program's terms.
"""

import re
from dataclasses import dataclass, field
from itertools import pairwise

from irtkit.io.programs.printout import (
    USE_WHOLE_FILE,
    Line,
    Printout,
    check_numbering,
    count_decimals,
    is_number,
)
from irtkit.support.errors import listing

PRINTED_HEADING = r"\|\s*CATEGORY\s+STRUCTURE\s*\||SUMMARY OF CATEGORY STRUCTURE"
USE_SAVED_FILES = "Read the item file (IFILE), and give the structure file (SFILE) as structure=."

_TABLE_HEADER = r"\|\s*LABEL\s+MEASURE\s+S\.E\."
_ONE_ITEM_HEADING = r"FOR GROUPING\s+\S+\s+\S+\s+NUMBER:\s*(\d+)(.*)"  # entry number and name
_MAX_ROUNDING_ERROR = 0.0051  # of a threshold with two decimals


@dataclass
class Structure:
    """An item's or a grouping's category codes, and the threshold below each but the lowest."""

    line: Line
    codes: list[int]
    thresholds: list[float] = field(default_factory=list)


def read_structure_file(file: Printout) -> dict[int | None, Structure]:
    """Return the structures by entry number, or under None if there is one for all items.

    Each row has a category and its threshold, perhaps after an entry number. The lowest category
    has no threshold, and is listed with 0.
    """
    rows = _structure_rows(file)
    _, first_fields = rows[0]
    structures: dict[int | None, Structure] = {}
    for line, fields in rows:
        if len(fields) not in (2, 3) or len(fields) != len(first_fields):
            raise line.unexpected("a category and its threshold, after any entry number")
        line.check_not_cut(fields[-1], count_decimals(first_fields[-1]))
        entry = line.integer(fields[0]) if len(fields) == 3 else None
        code = line.integer(fields[-2])
        threshold = line.number(fields[-1])
        if entry not in structures:
            if threshold != 0:
                raise line.error("a structure must begin with its lowest category, at 0")
            structures[entry] = Structure(line, [code])
        elif code <= structures[entry].codes[-1]:
            raise line.error(f"category {code} is out of sequence")
        else:
            structures[entry].codes.append(code)
            structures[entry].thresholds.append(threshold)
    for structure in structures.values():
        if abs(sum(structure.thresholds)) > _MAX_ROUNDING_ERROR * len(structure.codes):
            raise structure.line.error(
                f"the thresholds {listing(structure.thresholds)} do not sum to 0, so one is "
                "missing, or they are not relative to the item's measure",
                f"{USE_WHOLE_FILE} For pivot-anchored thresholds, use IRTFIT's table.",
            )
    return structures


def _structure_rows(file: Printout) -> list[tuple[Line, list[str]]]:
    """Return each line with its fields, from the first that begins with a number.

    Comments, which begin with a semicolon, are left out.
    """
    rows: list[tuple[Line, list[str]]] = []
    for line in file.lines:
        fields = re.findall(r"[^\s,\"]+", line.text.partition(";")[0])
        if fields and (rows or is_number(fields[0])):
            rows.append((line, fields))
    if not rows:
        raise file.ends_without("the thresholds of a WINSTEPS structure file")
    return rows


def read_printed_structures(file: Printout) -> list[tuple[int, str, Structure]]:
    """Return each item's entry number, name and structure from the printed tables.

    Every grouping must be a single item, since only then do the thresholds include its measure.
    """
    sections = file.sections("FOR GROUPING")
    items = []
    headings_of_several_items = []
    for section in sections:
        heading = section[0]
        match = heading.find(_ONE_ITEM_HEADING)
        if match:
            name = match[2].strip() or match[1]
            items.append((heading.integer(match[1]), name, section))
        else:
            headings_of_several_items.append(heading)
    if headings_of_several_items or not sections:
        if sections:
            line = headings_of_several_items[0]
        else:
            line = file.lines[file.positions(PRINTED_HEADING)[0]]
        raise line.error(
            "this category structure is not that of one item, so it lacks the items' measures",
            USE_SAVED_FILES,
        )
    tables = file.positions(_TABLE_HEADER)
    if tables and tables[0] < file.positions("FOR GROUPING")[0]:
        raise file.lines[tables[0]].error("this category structure names no item")
    if file.positions("SUMMARY OF CATEGORY", tables[-1] if tables else 0):
        raise file.ends_without("the thresholds of its last item")
    check_numbering([(section[0], entry) for entry, _, section in items], "item", USE_SAVED_FILES)
    return [(entry, name, _printed_table(section)) for entry, name, section in items]


def _printed_table(section: tuple[Line, ...]) -> Structure:
    """Return the structure in one item's section, whose table has a row for each category."""
    headers = [k for k, line in enumerate(section) if line.find(_TABLE_HEADER)]
    if len(headers) != 1:
        raise section[0].error("the item needs one table of STRUCTURE MEASURE", USE_SAVED_FILES)
    structure = Structure(section[0], [])
    for above, line in pairwise(section[headers[0] :]):
        if line.is_rule:
            if not structure.codes:
                continue  # the rule under the header
            if not above.find(r"\+INF"):
                raise line.error("the table ends before the top category, whose zone reaches +INF")
            return structure
        is_lowest = not structure.codes
        match = line.find(r"^\s*\|\s*(\d+)\s+(\S+)[^|]*\|")
        if not match or (match[2] == "NONE") != is_lowest:
            raise line.unexpected("a category and its threshold, which is NONE for the lowest")
        code = line.integer(match[1])
        if not is_lowest:
            if code != structure.codes[-1] + 1:
                raise line.error(f"category {match[1]} is out of sequence", USE_SAVED_FILES)
            threshold = match[2].removesuffix("A")  # which marks an anchored value
            structure.thresholds.append(line.number(threshold))
        structure.codes.append(code)
    raise section[-1].error("the table of thresholds has no closing line")
