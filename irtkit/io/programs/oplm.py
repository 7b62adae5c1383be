"""OPLM's printout. Its model is a partial credit model whose slopes are the fixed indices A."""

import math
from statistics import geometric_mean
from typing import NamedTuple

from irtkit.io.programs.printout import WHOLE_FILE, Line, Printout, check_numbering
from irtkit.io.programs.reading import (
    Hints,
    Reading,
    from_thresholds,
    no_population,
    with_common_slope,
)

_HEADER = r"^\s*nr\s+label\s+A\s+B\s+SE\(B\)"
SIGNATURE = rf"{_HEADER}|OPLM, Version"

_B_AND_MORE = r"\s+(-?\d*\.\d{3})\s+\S"
_FIRST_STEP = rf"^\s*(\d+)\s(.*?)(?<!\S)(\d+){_B_AND_MORE}"
_LATER_STEP = rf"^\s*\[:\s*(\d+)\]{_B_AND_MORE}"


class _Row(NamedTuple):
    line: Line
    number: int
    name: str
    slope: int
    thresholds: list[float]


def read(file: Printout, hints: Hints) -> Reading:
    tables = [_table(file, header) for header in file.where(_HEADER)]
    if not tables:
        raise file.ends_before("OPLM's table of items, headed 'nr label A B SE(B)'")
    rows = tables[0]
    for table in tables:
        if [row[1:] for row in table] != [row[1:] for row in rows]:
            raise table[0].line.error(
                "this is a second calibration", "Keep one of them in a copy of the file."
            )
    _check_totals(file, rows)
    items = [from_thresholds(r.line, r.name, "gpcm", r.slope, r.thresholds) for r in rows]
    reading = Reading(with_common_slope(items), population_assumed=no_population("OPLM"))
    means = _stated(file, r"Mean \(theta.s\)")
    variances = _stated(file, r"Variance \(estimated theta.s\)")
    if len(means) != len(variances):
        raise (means or variances)[-1][0].error("the population lacks its mean or its variance")
    pairs = zip(means, variances, strict=True)
    reading.set_population([(line, m, math.sqrt(max(v, 0))) for (line, m), (_, v) in pairs])
    return reading


def _table(file: Printout, header: int) -> list[_Row]:
    rows: list[_Row] = []
    for line in file.lines[header + 1 :]:
        if line.is_rule or line.is_ellipsis:
            if rows:
                return rows
        elif match := line.find(_FIRST_STEP):
            name, slope = match[2].strip() or match[1], line.whole(match[3])
            rows.append(_Row(line, line.whole(match[1]), name, slope, [line.number(match[4])]))
        elif rows and (match := line.find(_LATER_STEP)):
            if line.whole(match[1]) != len(rows[-1].thresholds) + 1:
                raise line.error(f"the steps of item {rows[-1].name!r} are out of turn")
            rows[-1].thresholds.append(line.number(match[2]))
        else:
            raise line.unexpected("an item's number, label, A and B")
    raise file.ends_before("the rule that closes the table of items")


def _check_totals(file: Printout, rows: list[_Row]) -> None:
    """Compare the table with what the file says about it."""
    n_free = sum(len(row.thresholds) for row in rows) - 1  # one sets the origin
    counts = _stated(file, "Number of parameters estimated", decimals=0)
    # Items that were switched off leave gaps, which the count of parameters then confirms.
    if not counts or counts[0][1] != n_free:
        check_numbering([(row.line, row.number) for row in rows], "item", WHOLE_FILE)
    for line, n in counts[:1]:
        if n > n_free and not file.where(r"\bMML\b|marginal"):
            raise line.error(f"{n:g} parameters were estimated, but the table has {n_free}")
    for line, stated in _stated(file, "Geometric mean of discrimination indices"):
        slopes = [row.slope for row in rows]
        if min(slopes) > 0 and abs(geometric_mean(slopes) - stated) > 0.001:
            raise line.error("this is not the geometric mean of the table's column A")


def _stated(file: Printout, label: str, decimals: int = 3) -> list[tuple[Line, float]]:
    found = []
    for line, match in file.matches(rf"^\s*{label}\s*=\s*(\S*)"):
        line.check_end(match[1], decimals)
        found.append((line, line.number(match[1])))
    return found
