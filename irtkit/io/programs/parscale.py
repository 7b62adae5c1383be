"""PARSCALE: the printout of phase 2 (PH2) and the saved parameters (PAR)."""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from irtkit.io.programs.printout import WHOLE_FILE, Line, Printout, check_numbering, is_number
from irtkit.io.programs.reading import (
    Hints,
    Reading,
    from_thresholds,
    mean_and_sd,
    with_common_slope,
)
from irtkit.models.bank import Item
from irtkit.models.catalogue import BINARY
from irtkit.support.errors import counted, listing

_HEADER = r"\|\s*ITEM\s*\|\s*BLOCK\s*\|\s*SLOPE\s*\|\s*S\.E\.\s*\|\s*LOCATION\s*\|.*GUESSING"
_BLOCK = r"^\s*ITEM BLOCK\s+(\d+)"
_SAVED_ROW = r"^.{8}[ \d]{4}\d.{4}([-\d ]{4}\.\d{5}){6}$"
_COUNTS = r"^.{8}([ \d]{4}\d){5}$"
SIGNATURE = rf"{_HEADER}|{_BLOCK}|{_SAVED_ROW}|^\s*PARSCALE V\d"

_ABOUT_D = "In PARSCALE it is SCALE in the >CALIB command, and 1.7 if that is absent"
# The other codes are for item-category parameters, or a normal partial credit model.
_MODEL_CODES = {1: "grm", 3: "grm", 7: "gpcm"}
_NORMAL_OGIVE = 1
_ONE_PART = "Keep the part about one of them in a copy of the file."


class _Block(NamedTuple):
    line: Line
    model: str
    categories: list[float]


class _Row(NamedTuple):
    line: Line
    name: str
    block: int
    values: list[float]  # slope, location and guessing, each with its standard error


def read(file: Printout, hints: Hints) -> Reading:
    printed = file.where(rf"{_HEADER}|{_BLOCK}")
    reading = _read_printed(file, hints) if printed else _read_saved(file, hints)
    for line, match in file.matches(r"SCALE CONSTANT\s+([\d.]+)\s+FOR SLOPE"):
        reading.D = line.number(match[1]) or None
    for section in file.sections(r"^\s*TOTAL WEIGHT\s*:")[-1:]:
        reading.set_population([mean_and_sd(section[:3])])
    return reading


def _reading(rows: list[_Row], blocks: dict[int, _Block]) -> Reading:
    sizes = Counter(row.block for row in rows)
    items = [_item(row, blocks[row.block], sizes[row.block] > 1) for row in rows]
    return Reading(with_common_slope(items), None, _ABOUT_D)


def _item(row: _Row, block: _Block, shared: bool) -> Item:
    slope, _, location, _, guessing, guessing_error = row.values
    thresholds = [location - category for category in block.categories]
    if guessing and len(thresholds) > 1:
        raise row.line.error(f"item {row.name!r} has guessing, but more than two categories")
    if len(thresholds) == 1 and (guessing or guessing_error):
        return from_thresholds(row.line, row.name, "3pl", slope, thresholds, [guessing])
    model = "grsm" if shared and block.model == "gpcm" else block.model
    return from_thresholds(row.line, row.name, model, slope, thresholds)


def _read_saved(file: Printout, hints: Hints) -> Reading:
    start = next(iter(file.where(_COUNTS)), None)
    if start is None:
        raise file.ends_before("PARSCALE's table of items, or the counts that begin a PAR file")
    header = file.lines[start]
    n_blocks, n_items, code = (header.whole(header.text[k : k + 5]) for k in (8, 13, 18))
    if code not in _MODEL_CODES:
        raise header.error(
            f"the model code is {code}, and irtkit reads only {listing(_MODEL_CODES)}",
            "Calibrate with separate location and category parameters, or use IRTFIT's table.",
        )
    position, sizes = start + 1, list[int]()
    while not (line := file.at(position, "its items")).find(r"^\s*GROUP"):
        sizes += map(line.whole, line.text.split())
        position += 1
    if not sizes or (len(sizes), sum(sizes)) != (n_blocks, n_items) or min(sizes) < 1:
        raise header.error(f"the sizes below are not {n_blocks} blocks of {n_items} items in all")
    rows, blocks, position = list[_Row](), {}, position + 1
    for block, size in enumerate(sizes):
        lines = [file.at(position + k, f"all its {counted(n_items, 'item')}") for k in range(size)]
        rows += [_Row(line, line.text[13:17].strip(), block, line.fixed(17, 6)) for line in lines]
        blocks[block], position = _saved_block(file, position + size, lines, _MODEL_CODES[code])
    if position < len(file.lines):
        raise file.lines[position].error(
            "the file goes on after its last item, as for several subtests or groups", _ONE_PART
        )
    reading = _reading(rows, blocks)
    if code == _NORMAL_OGIVE:
        if not 1.69 < (hints.D or 0) < 1.71:
            raise header.error(
                "the model code is that of a normal ogive",
                "Pass D=1.7 to read it as the nearest logistic model.",
            )
        reading.notes.append(
            f"The normal ogives of {file.path} are read as logistic curves, which differ from "
            "them by up to 0.01."
        )
    return reading


def _saved_block(
    file: Printout, position: int, items: list[Line], model: str
) -> tuple[_Block, int]:
    """The category parameters at a position, and the position after their standard errors."""
    n, *others = {line.whole(line.text[8:13]) for line in items}
    if others or n < 2:
        raise items[-1].error("the items of a block need one number of categories, 2 or more")
    first, values = file.at(position, "the category parameters"), list[float]()
    while len(values) < 2 * n:
        values += file.at(position, "the category parameters and their errors").fixed(0)
        position += 1
    # A zero pads the n − 1 parameters: after those of a graded item, and before the steps.
    padding, categories = (
        (values[n - 1], values[: n - 1]) if model == "grm" else (values[0], values[1:n])
    )
    if padding or len(values) != 2 * n:
        raise first.error(f"these are not the parameters of {n} categories of a {model} item")
    return _Block(first, model, categories), position


def _read_printed(file: Printout, hints: Hints) -> Reading:
    headers = file.where(_HEADER)
    if not headers or file.where(rf"{_BLOCK}|LARGEST CHANGE", headers[-1]):
        raise file.ends_before("the table of items from its last cycle")
    tables = [_table(file, header) for header in headers]
    # Only a cycle between two tables shows that the second replaces the first.
    cycles = file.where(r"CYCLE")
    in_turn = all(any(a < k < b for k in cycles) for a, b in pairwise(headers))
    repeated = all([r[1:] for r in table] == [r[1:] for r in tables[0]] for table in tables)
    groups = {match[1].lstrip("0") for _, match in file.matches(r"^[\s\[*]*GROUP[\s:]+(\d+)")}
    names = {tuple(row.name for row in table) for table in tables}
    subtests = len(file.where("CALIBRATION OF"))
    if max(len(groups), len(names), subtests) > 1 or not (in_turn or repeated):
        raise file.lines[headers[-1]].error(
            "the file has several subtests, groups or runs", _ONE_PART
        )
    rows, blocks = tables[-1], _printed_blocks(file, headers[-2] if len(headers) > 1 else 0)
    if not blocks and repeated:
        blocks = _printed_blocks(file, 0)
    if empty := [number for number in blocks if all(row.block != number for row in rows)]:
        raise rows[-1].line.error(f"the table ends without the items of block {listing(empty)}")
    for row in rows:
        if row.block not in blocks and not (row.values[4] or hints.model in BINARY):
            raise row.line.error(
                f"item {row.name!r} has no category parameters (ITEM BLOCK {row.block})",
                f"{WHOLE_FILE} If the item is binary, pass model='2pl'.",
            )
        blocks.setdefault(row.block, _Block(row.line, "2pl", [0.0]))
    firsts = {row.block: row.line for row in rows}
    check_numbering([(line, block) for block, line in firsts.items()], "block", WHOLE_FILE)
    if all(row.name.isdecimal() and row.name.startswith("0") for row in rows):
        numbered = [(row.line, row.line.whole(row.name)) for row in rows]
        check_numbering(numbered, "item", "If no row is lost, give the items names in the file.")
    return _reading(rows, blocks)


def _table(file: Printout, header: int) -> list[_Row]:
    rows: list[_Row] = []
    closed = False
    for position in range(header + 1, len(file.lines)):
        line = file.lines[position]
        cells = line.text.strip().split("|")
        if len(cells) == 10 and not (cells[0] or cells[-1] or line.find(_HEADER)):
            rows.append(
                _Row(line, cells[1].strip(), line.whole(cells[2]), line.numbers(cells[3:9]))
            )
            closed = False
        elif line.is_rule:
            closed = bool(rows)
        elif rows and (line.is_ellipsis or closed) and not _within_table(file, position):
            return rows
        else:
            raise line.unexpected("an item's row, or the rule that closes the table")
    if not closed:
        raise file.ends_before("the rule that closes the table of items")
    return rows


def _within_table(file: Printout, position: int) -> bool:
    """Whether a line is a damaged row or interrupts the rows: rules also separate blocks."""
    line, after = file.lines[position], file.lines[position + 1 : position + 3]
    if line.find(_HEADER):
        return False
    rest = [other for other in after if not other.is_rule][:1]
    goes_on = any(other.text.count("|") == 9 and not other.find(_HEADER) for other in rest)
    return goes_on or "|" in line.text


def _printed_blocks(file: Printout, start: int) -> dict[int, _Block]:
    """The blocks by number; a later printing replaces an earlier one."""
    blocks = {}
    for heading, *lines in file.sections(_BLOCK, start):
        series = _labelled_series(lines)
        steps, graded = series.get("STEP", []), series.get("CATEGORY", [])
        if bool(steps) == bool(graded) or len(series.get("S.E.", [])) != len(steps or graded):
            raise heading.error("the block's category parameters or their errors are incomplete")
        scores = series.get("SCORING", [])
        if steps and (steps[0] or len(scores) != len(steps)):
            raise heading.error("the block needs a score for each step, and a first step of 0")
        if steps and any(abs(high - low - 1) > 1e-6 for low, high in pairwise(scores)):
            raise heading.error(
                f"the scoring function {listing(scores)} does not rise in steps of 1",
                "Give these items as nominal ones in IRTFIT's table.",
            )
        block = _Block(heading, "gpcm", steps[1:]) if steps else _Block(heading, "grm", graded)
        blocks[heading.whole(heading.text.split()[2])] = block
    return blocks


def _labelled_series(lines: list[Line]) -> dict[str, list[float]]:
    """The numbers after each label, by its first word; long rows go on over several lines."""
    series: dict[str, list[float]] = {}
    label = ""
    for line in lines:
        fields = line.text.split()
        if match := line.find(r"^\s*(CATEGORY|STEP|SCORING|S\.E\.)[A-Z ]*:(.*)"):
            label, fields = match[1].upper(), match[2].split()
        elif not (label and all(map(is_number, fields)) and "." in line.text):
            break
        series.setdefault(label, []).extend(line.numbers(fields))
    return series
