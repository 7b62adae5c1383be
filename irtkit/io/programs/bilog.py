"""Read BILOG-MG's item parameters, from the printout of phase 2 (PH2) or the saved file (PAR).

The items are binary, with

    P(1) = g + (1 − g) / (1 + exp(−D × slope × (θ − threshold)))

Both files give five values for each item: the intercept, the slope, the threshold, a loading or
dispersion that is not needed, and the lower asymptote g. Only the PH2 file has the population.
"""

from typing import NamedTuple

from irtkit.io.programs.parsed import (
    ParsedFile,
    UserOptions,
    as_rasch_if_equal_slopes,
    item_from_thresholds,
    mean_and_sd,
)
from irtkit.io.programs.printout import Line, Printout
from irtkit.support.errors import counted

_HEADER = r"^\s*ITEM\s+INTERCEPT\s+SLOPE\s+THRESHOLD\s+(LOADING|DISPERSN)\s+ASYMPTOTE"
_SAVED_ROW = r"^.{16}([-\d ]{4}\.\d{5}){10}"  # names, then five values, each with its error
SIGNATURE = rf"{_HEADER}|{_SAVED_ROW}|^\s*BILOG-MG (V\d|ITEM MAINTENANCE)"

# The banner says LOGISTIC in either metric, and NORMAL in >CALIB is about the population.
_WHERE_TO_FIND_D = "BILOG-MG uses D=1.7, unless its >GLOBAL command says LOGISTIC, which is D=1"


class _Row(NamedTuple):
    """An item's row. `row[1:]` leaves out the line, so that two printings can be compared."""

    line: Line
    name: str
    slope: float
    threshold: float
    guessing: float


def read(file: Printout, options: UserOptions) -> ParsedFile:
    """Read a PH2 or PAR file. All items are 3PL if any has guessing."""
    headers = file.positions(_HEADER)
    rows = _final_table(file, headers) if headers else _saved_rows(file)
    has_guessing = any(row.guessing for row in rows)
    model = "3pl" if has_guessing else "2pl"
    items = []
    for row in rows:
        asymptotes = [row.guessing] if has_guessing else []
        items.append(
            item_from_thresholds(row.line, row.name, model, row.slope, [row.threshold], asymptotes)
        )
    parsed = ParsedFile(as_rasch_if_equal_slopes(items), D=None, where_to_find_D=_WHERE_TO_FIND_D)
    for line, match in file.matches(r"METRIC \(I\.E\., D = *([\d.]+)\)"):
        parsed.D = line.number(match[1]) or None
    if headers:
        _add_population(file, headers[-1], parsed)
    return parsed


def _checked_row(line: Line, name: str, values: list[float], decimals: int) -> _Row:
    """Return an item's row, if intercept = −slope × threshold to within rounding error."""
    intercept, slope, threshold, _, guessing = values
    tolerance = 10**-decimals * (2 + abs(slope) + abs(threshold))
    if abs(intercept + slope * threshold) > tolerance:
        raise line.error(f"the intercept of item {name!r} is not −slope × threshold")
    return _Row(line, name, slope, threshold, guessing)


def _saved_rows(file: Printout) -> list[_Row]:
    """Return the rows of a PAR file. Two lines above them are the numbers of subtests and items."""
    positions = file.positions(_SAVED_ROW)
    if not positions:
        raise file.ends_without("BILOG-MG's table of item parameters")
    first = positions[0]
    counts_line = file.lines[max(first - 2, 0)]
    counts = counts_line.find(r"^\s*(\d+)\s+(\d+)$")
    if first < 2 or not counts:
        raise counts_line.unexpected("the numbers of subtests and items")
    if counts_line.integer(counts[1]) != 1:
        raise counts_line.error(
            f"the file has {counts[1]} subtests, each on its own scale",
            "Save one subtest per run, or read one subtest's part of the PH2 file.",
        )
    n_items = counts_line.integer(counts[2])
    rows = []
    for line in file.lines[first:]:
        estimates = line.fixed_width_numbers(16, 10)[::2]  # without the standard errors
        rows.append(_checked_row(line, line.text[:8].strip(), estimates, decimals=5))
    if len(rows) < n_items:
        raise file.ends_without(f"{n_items - len(rows)} of its {counted(n_items, 'item')}")
    if len(rows) > n_items:
        raise rows[n_items].line.error(
            f"there are more rows than the {counted(n_items, 'item')} in the header",
            "If they are for several groups, keep one group's rows.",
        )
    return rows


def _final_table(file: Printout, headers: list[int]) -> list[_Row]:
    """Return the rows of a PH2 file's last table, given the positions of all tables' headers.

    Any earlier tables must be copies of it, or come from earlier cycles of the same calibration.
    """
    tables = [_printed_table(file, header) for header in headers]
    captions = file.matches(r"^(.*);\s*ITEM PARAMETERS AFTER CYCLE\s*(\d+)")
    cycles = [line.integer(match[2]) for line, match in captions]
    are_successive = len(cycles) == len(tables) and cycles == sorted(set(cycles))
    first_table = [row[1:] for row in tables[0]]
    are_copies = all([row[1:] for row in table] == first_table for table in tables)
    subtests = {match[1].strip() for _, match in captions}
    item_lists = {tuple(row.name for row in table) for table in tables}
    if len(subtests) > 1 or len(item_lists) > 1 or not (are_successive or are_copies):
        raise file.lines[headers[-1]].error(
            "the file has tables for several subtests, groups or runs",
            "Keep the part about one of them in a copy of the file.",
        )
    if file.positions(r"^\s*CYCLE\s+\d+;|CALIBRATION OF", headers[-1]):
        raise file.ends_without("the table of its last cycle")
    return tables[-1]


def _printed_table(file: Printout, header: int) -> list[_Row]:
    """Return the rows under one header. Bars divide the cells, and a rule closes the table.

    Each item's line is followed by one without a name, which holds its standard errors.
    """
    rows: list[_Row] = []
    expects_errors = False
    for line in file.lines[header + 1 :]:
        name, *cells = (cell.strip() for cell in line.text.split("|"))
        if rows and not expects_errors and (line.is_rule or line.is_ellipsis):
            return rows
        if not cells and not rows and (line.is_rule or line.find(r"S\.E\.|RESIDUAL")):
            continue  # the rest of the header
        if name and len(cells) > 5 and not expects_errors:
            rows.append(_checked_row(line, name, line.numbers(cells[:5]), decimals=3))
            expects_errors = True
        elif not name and any(cells) and expects_errors:
            expects_errors = False
        elif name or any(cells):
            raise line.unexpected("standard errors" if expects_errors else "an item's row")
    raise file.ends_without("the line that closes the table of items")


def _add_population(file: Printout, start: int, parsed: ParsedFile) -> None:
    """Set the population from the quadrature points that are printed after position `start`."""
    sections = file.sections(r"QUADRATURE POINTS.*MEAN AND S\.D\.", start)
    # A file with the banner of phase 2 is no excerpt, so something must follow the table.
    has_banner = bool(file.positions(r"\*\*\* PHASE 2"))
    if has_banner and not (sections or file.positions("WORKSPACE USED", start)):
        raise file.ends_without("the population that follows the final table")
    combined = [section for section in sections if section[0].find("COMBINED GROUPS")]
    if combined:
        parsed.set_population([mean_and_sd(combined[-1])])
        parsed.population_warning = (
            f"{file.path} has several groups, and the population is that of all of them together"
        )
        return
    other_groups = file.positions(r"^[\s*]*GROUP:?\s+([2-9]|\d\d)\b|GROUP MEANS AND SDS")
    if other_groups:
        line = file.lines[other_groups[0]]
        parsed.population_error = f"{line.place}: the file has several groups"
    else:
        parsed.set_population([mean_and_sd(section) for section in sections])
