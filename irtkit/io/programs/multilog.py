"""Read MULTILOG's printout of graded and nominal items, which are in the logistic metric (D = 1).

Each item has a section that begins with a heading such as "ITEM 1: 3 GRADED CATEGORIES". A graded
item has rows for its slope A and its thresholds B(1), B(2) and so on. A nominal item has a slope
A(K) and an intercept C(K) for each category, and the contrasts that were estimated for them.
MULTILOG prints 1PL and 2PL items as graded ones with two categories.
"""

import re

from irtkit.io.programs.parsed import (
    ParsedFile,
    UserOptions,
    as_rasch_if_equal_slopes,
    item_from_intercepts,
    item_from_thresholds,
)
from irtkit.io.programs.printout import (
    USE_WHOLE_FILE,
    Line,
    Printout,
    check_numbering,
    matching_lines,
)
from irtkit.models.bank import Item
from irtkit.support.errors import counted

_HEADING = r"^\s*ITEM\s+(\d+):\s*(\d+)\s+(GRADED|NOMINAL) CATEGORIES"
SIGNATURE = _HEADING

# The parameter's number P(#), the estimate, which is captured, and its standard error in brackets.
_ESTIMATE = r"\s+\d+\s+([^\s(]+)\s*\([^()]*\)"
# Between a difference of two numbers and a third, when each is rounded to two decimals.
_MAX_ROUNDING_ERROR = 0.0151


def read(file: Printout, options: UserOptions) -> ParsedFile:
    """Read a printout of one run. The items are named by their numbers."""
    headings = file.matches(_HEADING)
    if not headings:
        raise file.ends_without("an item of MULTILOG, such as 'ITEM 1: 3 GRADED CATEGORIES'")
    numbered = [(line, line.integer(match[1])) for line, match in headings]
    check_numbering(numbered, "item", f"{USE_WHOLE_FILE} It must hold one run.")
    # Sections begin at anything like a heading, so that a damaged one is not passed over.
    sections = file.sections(r"^\s*ITEM\s+\d+:|(GRADED|NOMINAL) CATEG")
    items = [_parse_item(section) for section in sections]

    estimate_headers = file.positions(r"P\(#\)")
    if len(estimate_headers) > len(items):
        raise file.lines[estimate_headers[-1]].error("some estimates have no item heading")
    last_line = file.lines[-1]
    for line, match in file.matches(r"^\s*NUMBER OF ITEMS\s*[:=]\s*(\d+)$"):
        if line.integer(match[1]) != len(items):
            raise last_line.error(f"the file has {len(items)} of its {match[1]} items")
    # The file may stop inside a heading, at "I", "IT", "ITE" or "ITEM 12".
    if last_line.ends_abruptly and last_line.find(r"^\s*I(T(E(M[\s\d]*)?)?)?$"):
        raise file.ends_without("the rest of its last item")

    parsed = ParsedFile(as_rasch_if_equal_slopes(items))
    other_groups = file.positions(r"^\s*GROUP\s+([2-9]|\d\d)\b")
    if other_groups:
        line = file.lines[other_groups[0]]
        parsed.population_error = f"{line.place}: the file has several groups"
    return parsed


def _parse_item(lines: tuple[Line, ...]) -> Item:
    """Return the item in one section, unless it has guessing parameters."""
    heading = lines[0]
    match = heading.find(_HEADING)
    if not match:
        raise heading.unexpected("the heading of a graded or nominal item")
    name, n_categories, kind = match.groups()
    for line in lines:
        if line.find(r"TRADITIONAL|^\s*D\(K\)|FOR:\s+A\s+C\s+D"):
            raise line.error(
                f"item {name} has guessing, and irtkit reads no such item from MULTILOG",
                "Put the TRADITIONAL 3PL values in IRTFIT's table, and read that with D=1.7.",
            )
    parse = _parse_graded if kind.upper() == "GRADED" else _parse_nominal
    return parse(lines, name, heading.integer(n_categories))


def _parse_graded(lines: tuple[Line, ...], name: str, n_categories: int) -> Item:
    labels, values = [], []
    for line, match in matching_lines(lines, rf"^\s*(A|B\(\s*\d+\)){_ESTIMATE}$"):
        labels.append(re.sub(r"\s", "", match[1].upper()))
        values.append(line.number(match[2]))
    if (
        n_categories < 2
        or len(labels) != n_categories
        or labels != ["A", *(f"B({k})" for k in range(1, n_categories))]
    ):
        raise lines[0].error(
            f"item {name} needs the rows A and B(1) to B({n_categories - 1}), each in full"
        )
    slope, *thresholds = values
    return item_from_thresholds(lines[0], name, "grm", slope, thresholds)


def _parse_nominal(lines: tuple[Line, ...], name: str, n_categories: int) -> Item:
    """Return a nominal item from A(K) and C(K), which mean the same under every type of contrast.

    irtkit needs their differences from the first category. Deviation contrasts (DEV) are those same
    differences, rounded once and not twice, so they are preferred where the file has them.
    """
    slopes = _differences_from_first(lines, "A", n_categories)
    intercepts = _differences_from_first(lines, "C", n_categories)
    contrast_types = [
        kind for line in lines for kind in re.findall(r"COEFF\.\[\s*(\w+)", line.text)
    ]
    contrast_rows = matching_lines(lines, rf"^\s*\d+{_ESTIMATE}{_ESTIMATE}$")
    if len(contrast_types) != 2 or len(contrast_rows) != n_categories - 1:
        raise lines[0].error(
            f"item {name} needs {counted(n_categories - 1, 'row')} of contrasts for A and C"
        )
    for k, (line, match) in enumerate(contrast_rows):
        columns = zip((slopes, intercepts), contrast_types, match.groups(), strict=True)
        for differences, contrast_type, field in columns:
            if contrast_type == "DEV":
                contrast = line.number(field)
                if abs(contrast - differences[k]) > _MAX_ROUNDING_ERROR:
                    raise line.error(f"the contrast {field} does not agree with A(K) and C(K)")
                differences[k] = contrast
    return item_from_intercepts(lines[0], name, "nominal", slopes, intercepts)


def _differences_from_first(lines: tuple[Line, ...], letter: str, n_categories: int) -> list[float]:
    """Return A(K) − A(1), or C(K) − C(1), for each category K after the first."""
    values: list[float] = []
    for line, match in matching_lines(lines, rf"^\s*{letter}\(K\)(.*)"):
        values += line.numbers(match[1].split())
    if n_categories < 2 or len(values) != n_categories:
        raise lines[0].error(f"the item needs {counted(n_categories, 'value')} of {letter}(K)")
    return [value - values[0] for value in values[1:]]
