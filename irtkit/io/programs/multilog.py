"""MULTILOG's printout of graded and nominal items, which are in the logistic metric."""

import re

from irtkit.io.programs.printout import WHOLE_FILE, Line, Printout, check_numbering
from irtkit.io.programs.reading import (
    Hints,
    Reading,
    from_intercepts,
    from_thresholds,
    with_common_slope,
)
from irtkit.models.bank import Item
from irtkit.support.errors import counted

_HEADING = r"^\s*ITEM\s+(\d+):\s*(\d+)\s+(GRADED|NOMINAL) CATEGORIES"
SIGNATURE = _HEADING

_ESTIMATE = r"\s+\d+\s+([^\s(]+)\s*\([^()]*\)"  # P(#), the estimate and its standard error
_ROUNDING = 0.0151  # of a difference of two numbers and a third, each with two decimals


def read(file: Printout, hints: Hints) -> Reading:
    headings = file.matches(_HEADING)
    if not headings:
        raise file.ends_before("an item of MULTILOG, such as 'ITEM 1: 3 GRADED CATEGORIES'")
    numbered = [(line, line.whole(match[1])) for line, match in headings]
    check_numbering(numbered, "item", f"{WHOLE_FILE} It must hold one run.")
    # Sections begin at anything like a heading, so that a damaged one is not passed over.
    items = [_item(lines) for lines in file.sections(r"^\s*ITEM\s+\d+:|(GRADED|NOMINAL) CATEG")]
    if len(file.where(r"P\(#\)")) > len(items):
        raise file.lines[file.where(r"P\(#\)")[-1]].error("some estimates have no item heading")
    for line, match in file.matches(r"^\s*NUMBER OF ITEMS\s*[:=]\s*(\d+)$"):
        if line.whole(match[1]) != len(items):
            raise file.lines[-1].error(f"the file has {len(items)} of its {match[1]} items")
    if (last := file.lines[-1]).open_ended and last.find(r"^\s*I(T(E(M[\s\d]*)?)?)?$"):
        raise file.ends_before("the rest of its last item")
    reading = Reading(with_common_slope(items))
    if groups := file.where(r"^\s*GROUP\s+([2-9]|\d\d)\b"):
        reading.population_open = f"{file.lines[groups[0]].place}: the file has several groups"
    return reading


def _item(lines: tuple[Line, ...]) -> Item:
    heading = lines[0]
    if not (match := heading.find(_HEADING)):
        raise heading.unexpected("the heading of a graded or nominal item")
    for line in lines:
        if line.find(r"TRADITIONAL|^\s*D\(K\)|FOR:\s+A\s+C\s+D"):
            raise line.error(
                f"item {match[1]} has guessing, and irtkit reads no such item from MULTILOG",
                "Put the TRADITIONAL 3PL values in IRTFIT's table, and read that with D=1.7.",
            )
    read_item = _graded if match[3].upper() == "GRADED" else _nominal
    return read_item(lines, match[1], heading.whole(match[2]))


def _graded(lines: tuple[Line, ...], name: str, n: int) -> Item:
    labels, values = [], []
    for line in lines:
        if match := line.find(rf"^\s*(A|B\(\s*\d+\)){_ESTIMATE}$"):
            labels.append(re.sub(r"\s", "", match[1].upper()))
            values.append(line.number(match[2]))
    if n < 2 or len(labels) != n or labels != ["A", *(f"B({k})" for k in range(1, n))]:
        raise lines[0].error(f"item {name} needs the rows A and B(1) to B({n - 1}), each in full")
    return from_thresholds(lines[0], name, "grm", values[0], values[1:])


def _nominal(lines: tuple[Line, ...], name: str, n: int) -> Item:
    """From A(K) and C(K), which mean the same under every type of contrast."""
    columns = [_differences(lines, letter, n) for letter in "AC"]
    kinds = [kind for line in lines for kind in re.findall(r"COEFF\.\[\s*(\w+)", line.text)]
    rows = [(line, m) for line in lines if (m := line.find(rf"^\s*\d+{_ESTIMATE}{_ESTIMATE}$"))]
    if len(kinds) != 2 or len(rows) != n - 1:
        raise lines[0].error(f"item {name} needs {counted(n - 1, 'row')} of contrasts for A and C")
    for k, (line, match) in enumerate(rows):
        for column, kind, field in zip(columns, kinds, match.groups(), strict=True):
            # Deviation contrasts are these differences, rounded once and not twice.
            if kind == "DEV":
                if abs(line.number(field) - column[k]) > _ROUNDING:
                    raise line.error(f"the contrast {field} does not agree with A(K) and C(K)")
                column[k] = line.number(field)
    return from_intercepts(lines[0], name, "nominal", columns[0], columns[1])


def _differences(lines: tuple[Line, ...], letter: str, n: int) -> list[float]:
    values: list[float] = []
    for line in lines:
        if match := line.find(rf"^\s*{letter}\(K\)(.*)"):
            values += line.numbers(match[1].split())
    if n < 2 or len(values) != n:
        raise lines[0].error(f"the item needs {counted(n, 'value')} of {letter}(K)")
    return [value - values[0] for value in values[1:]]
