"""Read PARSCALE's item parameters, from the printout of phase 2 (PH2) or the saved file (PAR).

PARSCALE groups items in blocks. Each item has a slope, a location and a guessing parameter, and the
items of a block share their category parameters:

    threshold_k = the item's location − the block's category parameter k

A block is graded or partial credit. A partial credit block with several items is therefore a
generalised rating scale.
"""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from irtkit.io.programs.parsed import (
    ParsedFile,
    UserOptions,
    as_rasch_if_equal_slopes,
    item_from_thresholds,
    mean_and_sd,
)
from irtkit.io.programs.printout import USE_WHOLE_FILE, Line, Printout, check_numbering, is_number
from irtkit.models.bank import Item
from irtkit.models.catalogue import BINARY
from irtkit.support.errors import counted, listing

# In a PH2 file: the header of the table of items, and the heading of a block's parameters.
_HEADER = r"\|\s*ITEM\s*\|\s*BLOCK\s*\|\s*SLOPE\s*\|\s*S\.E\.\s*\|\s*LOCATION\s*\|.*GUESSING"
_BLOCK = r"^\s*ITEM BLOCK\s+(\d+)"
# In a PAR file: an item's row, and the line with the counts and the model code.
_SAVED_ROW = r"^.{8}[ \d]{4}\d.{4}([-\d ]{4}\.\d{5}){6}$"
_COUNTS = r"^.{8}([ \d]{4}\d){5}$"
SIGNATURE = rf"{_HEADER}|{_BLOCK}|{_SAVED_ROW}|^\s*PARSCALE V\d"

_WHERE_TO_FIND_D = "In PARSCALE it is SCALE in the >CALIB command, and 1.7 if that is absent"
# The other codes are for item-category parameters, or a normal partial credit model.
_MODEL_CODES = {1: "grm", 3: "grm", 7: "gpcm"}
_NORMAL_OGIVE_CODE = 1
_KEEP_ONE_PART = "Keep the part about one of them in a copy of the file."


class _Block(NamedTuple):
    """A block's model and its category parameters, one for each threshold."""

    line: Line
    model: str
    categories: list[float]


class _Row(NamedTuple):
    """An item's row. `row[1:]` leaves out the line, so that two printings can be compared."""

    line: Line
    name: str
    block: int
    values: list[float]  # slope, location and guessing, each followed by its standard error

    @property
    def guessing(self) -> float:
        return self.values[4]


def read(file: Printout, options: UserOptions) -> ParsedFile:
    """Read a PH2 or PAR file, with D and the population if they are printed."""
    if file.positions(rf"{_HEADER}|{_BLOCK}"):
        parsed = _read_ph2(file, options)
    else:
        parsed = _read_par(file, options)
    for line, match in file.matches(r"SCALE CONSTANT\s+([\d.]+)\s+FOR SLOPE"):
        parsed.D = line.number(match[1]) or None
    # The mean and the SD are on the two lines after the quadrature points' total weight.
    sections = file.sections(r"^\s*TOTAL WEIGHT\s*:")
    if sections:
        parsed.set_population([mean_and_sd(sections[-1][:3])])
    return parsed


def _join_rows_and_blocks(rows: list[_Row], blocks: dict[int, _Block]) -> ParsedFile:
    block_sizes = Counter(row.block for row in rows)
    items = [_make_item(row, blocks[row.block], block_sizes[row.block] > 1) for row in rows]
    return ParsedFile(as_rasch_if_equal_slopes(items), D=None, where_to_find_D=_WHERE_TO_FIND_D)


def _make_item(row: _Row, block: _Block, shares_block: bool) -> Item:
    """Return the item. A binary one is 3PL if its guessing, or the error of that, is not 0."""
    slope, _, location, _, guessing, guessing_error = row.values
    thresholds = [location - category for category in block.categories]
    if guessing and len(thresholds) > 1:
        raise row.line.error(f"item {row.name!r} has guessing, but more than two categories")
    if len(thresholds) == 1 and (guessing or guessing_error):
        return item_from_thresholds(row.line, row.name, "3pl", slope, thresholds, [guessing])
    model = "grsm" if shares_block and block.model == "gpcm" else block.model
    return item_from_thresholds(row.line, row.name, model, slope, thresholds)


def _read_par(file: Printout, options: UserOptions) -> ParsedFile:
    """Read a PAR file.

    After its title come a line with the numbers of blocks and items and the model code, the sizes
    of the blocks, and a line GROUP. Then each block has a row for each item, its category
    parameters, and their standard errors.
    """
    headers = file.positions(_COUNTS)
    if not headers:
        raise file.ends_without("PARSCALE's table of items, or the counts that begin a PAR file")
    header = file.lines[headers[0]]
    n_blocks, n_items, code = (header.integer(header.text[k : k + 5]) for k in (8, 13, 18))
    if code not in _MODEL_CODES:
        raise header.error(
            f"the model code is {code}, and irtkit reads only {listing(_MODEL_CODES)}",
            "Calibrate with separate location and category parameters, or use IRTFIT's table.",
        )

    sizes: list[int] = []
    position = headers[0] + 1
    while True:
        line = file.line_at(position, "its items")
        position += 1
        if line.find(r"^\s*GROUP"):
            break
        sizes.extend(map(line.integer, line.text.split()))
    if not sizes or (len(sizes), sum(sizes)) != (n_blocks, n_items) or min(sizes) < 1:
        raise header.error(f"the sizes below are not {n_blocks} blocks of {n_items} items in all")

    rows = []
    blocks = {}
    all_items = f"all its {counted(n_items, 'item')}"
    for block, size in enumerate(sizes):
        lines = [file.line_at(position + k, all_items) for k in range(size)]
        for line in lines:
            name = line.text[13:17].strip()
            rows.append(_Row(line, name, block, line.fixed_width_numbers(17, 6)))
        blocks[block], position = _saved_block(file, position + size, lines, _MODEL_CODES[code])
    if position < len(file.lines):
        raise file.lines[position].error(
            "the file goes on after its last item, as for several subtests or groups",
            _KEEP_ONE_PART,
        )

    parsed = _join_rows_and_blocks(rows, blocks)
    if code == _NORMAL_OGIVE_CODE:
        if options.D is None or not 1.69 < options.D < 1.71:
            raise header.error(
                "the model code is that of a normal ogive",
                "Pass D=1.7 to read it as the nearest logistic model.",
            )
        parsed.notes.append(
            f"The normal ogives of {file.path} are read as logistic curves, which differ from "
            "them by up to 0.01."
        )
    return parsed


def _saved_block(
    file: Printout, position: int, item_lines: list[Line], model: str
) -> tuple[_Block, int]:
    """Return the block whose category parameters are at a position, and the position after it.

    For n categories a PAR file has n values, and then their n standard errors.
    """
    n, *other_counts = {line.integer(line.text[8:13]) for line in item_lines}
    if other_counts or n < 2:
        raise item_lines[-1].error("the items of a block need one number of categories, 2 or more")
    first_line = file.line_at(position, "the category parameters")
    values: list[float] = []
    while len(values) < 2 * n:
        line = file.line_at(position, "the category parameters and their errors")
        values += line.fixed_width_numbers(0)
        position += 1
    # A zero pads the n − 1 parameters: after those of a graded item, and before the steps.
    if model == "grm":
        *categories, padding = values[:n]
    else:
        padding, *categories = values[:n]
    if padding != 0 or len(values) != 2 * n:
        raise first_line.error(f"these are not the parameters of {n} categories of a {model} item")
    return _Block(first_line, model, categories), position


def _read_ph2(file: Printout, options: UserOptions) -> ParsedFile:
    """Read a PH2 file, which prints the blocks and then a table of items, perhaps several times."""
    headers = file.positions(_HEADER)
    if not headers or file.positions(rf"{_BLOCK}|LARGEST CHANGE", headers[-1]):
        raise file.ends_without("the table of items from its last cycle")
    tables = [_printed_table(file, header) for header in headers]

    # Only a cycle between two tables shows that the second replaces the first.
    cycles = file.positions(r"CYCLE")
    are_successive = all(
        any(earlier < cycle < later for cycle in cycles) for earlier, later in pairwise(headers)
    )
    first_table = [row[1:] for row in tables[0]]
    are_copies = all([row[1:] for row in table] == first_table for table in tables)
    groups = {match[1].lstrip("0") for _, match in file.matches(r"^[\s\[*]*GROUP[\s:]+(\d+)")}
    item_lists = {tuple(row.name for row in table) for table in tables}
    n_subtests = len(file.positions("CALIBRATION OF"))
    if max(len(groups), len(item_lists), n_subtests) > 1 or not (are_successive or are_copies):
        raise file.lines[headers[-1]].error(
            "the file has several subtests, groups or runs", _KEEP_ONE_PART
        )

    # The last table's blocks are printed after the table before it, unless it is only a copy.
    rows = tables[-1]
    blocks = _printed_blocks(file, headers[-2] if len(headers) > 1 else 0)
    if not blocks and are_copies:
        blocks = _printed_blocks(file, 0)
    empty_blocks = [number for number in blocks if all(row.block != number for row in rows)]
    if empty_blocks:
        raise rows[-1].line.error(
            f"the table ends without the items of block {listing(empty_blocks)}"
        )
    for row in rows:
        if row.block in blocks:
            continue
        # Only a binary item can do without category parameters.
        if not (row.guessing or options.model in BINARY):
            raise row.line.error(
                f"item {row.name!r} has no category parameters (ITEM BLOCK {row.block})",
                f"{USE_WHOLE_FILE} If the item is binary, pass model='2pl'.",
            )
        blocks[row.block] = _Block(row.line, "2pl", [0.0])

    # A gap in the blocks' numbers, or in default names such as 0001, shows that a row is lost.
    last_lines = {row.block: row.line for row in rows}
    check_numbering([(line, block) for block, line in last_lines.items()], "block", USE_WHOLE_FILE)
    if all(row.name.isdecimal() and row.name.startswith("0") for row in rows):
        numbered = [(row.line, row.line.integer(row.name)) for row in rows]
        check_numbering(numbered, "item", "If no row is lost, give the items names in the file.")
    return _join_rows_and_blocks(rows, blocks)


def _printed_table(file: Printout, header: int) -> list[_Row]:
    """Return the rows under one header. Each has the name, the block and six values within bars."""
    rows: list[_Row] = []
    is_closed = False  # whether a rule follows the latest row
    for position in range(header + 1, len(file.lines)):
        line = file.lines[position]
        cells = line.text.strip().split("|")
        if len(cells) == 10 and not (cells[0] or cells[-1] or line.find(_HEADER)):
            block = line.integer(cells[2])
            rows.append(_Row(line, cells[1].strip(), block, line.numbers(cells[3:9])))
            is_closed = False
        elif line.is_rule:
            is_closed = bool(rows)
        elif rows and (line.is_ellipsis or is_closed) and not _is_within_table(file, position):
            return rows
        else:
            raise line.unexpected("an item's row, or the line that closes the table")
    if not is_closed:
        raise file.ends_without("the line that closes the table of items")
    return rows


def _is_within_table(file: Printout, position: int) -> bool:
    """Return whether a line is a damaged row, or has further rows after it.

    The rule before it need not be the table's end, since rules also separate blocks.
    """
    line = file.lines[position]
    if line.find(_HEADER):
        return False
    if "|" in line.text:
        return True
    for following in file.lines[position + 1 : position + 3]:
        if not following.is_rule:
            return following.text.count("|") == 9 and not following.find(_HEADER)
    return False


def _printed_blocks(file: Printout, start: int) -> dict[int, _Block]:
    """Return the blocks from position `start` on, by number. The latest printing of each counts.

    A graded block prints CATEGORY parameters. A partial credit block prints STEP parameters, of
    which the first is 0, and a SCORING function.
    """
    blocks = {}
    for heading, *lines in file.sections(_BLOCK, start):
        series = _labelled_series(lines)
        steps, categories = series.get("STEP", []), series.get("CATEGORY", [])
        has_one_kind = bool(steps) != bool(categories)
        if not has_one_kind or len(series.get("S.E.", [])) != len(steps or categories):
            raise heading.error("the block's category parameters or their errors are incomplete")
        if steps:
            scores = series.get("SCORING", [])
            if steps[0] != 0 or len(scores) != len(steps):
                raise heading.error("the block needs a score for each step, and a first step of 0")
            if any(abs(high - low - 1) > 1e-6 for low, high in pairwise(scores)):
                raise heading.error(
                    f"the scoring function {listing(scores)} does not rise in steps of 1",
                    "Give these items as nominal ones in IRTFIT's table.",
                )
            block = _Block(heading, "gpcm", steps[1:])
        else:
            block = _Block(heading, "grm", categories)
        blocks[heading.integer(heading.text.split()[2])] = block
    return blocks


def _labelled_series(lines: list[Line]) -> dict[str, list[float]]:
    """Return the numbers after each label, by its first word. A row may take several lines."""
    series: dict[str, list[float]] = {}
    label = ""
    for line in lines:
        match = line.find(r"^\s*(CATEGORY|STEP|SCORING|S\.E\.)[A-Z ]*:(.*)")
        if match:
            label = match[1].upper()
            fields = match[2].split()
        else:
            fields = line.text.split()
            continues_row = label != "" and all(map(is_number, fields)) and "." in line.text
            if not continues_row:
                break
        series.setdefault(label, []).extend(line.numbers(fields))
    return series
