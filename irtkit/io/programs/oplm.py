"""Read the printout of OPLM, the One-Parameter Logistic Model program.

Its model is a partial credit model in which each item's slope is a fixed whole number, the
discrimination index A:

    log P(k) / P(k − 1) = A × (θ − B_k)

The table has a line with each item's number, label, A and first B. Each further B is on a line of
its own, which begins with the step's number, as in "[: 2]".
"""

import math
from statistics import geometric_mean
from typing import NamedTuple

from irtkit.io.programs.parsed import (
    ParsedFile,
    UserOptions,
    as_rasch_if_equal_slopes,
    item_from_thresholds,
    no_population_warning,
)
from irtkit.io.programs.printout import USE_WHOLE_FILE, Line, Printout, check_numbering

_HEADER = r"^\s*nr\s+label\s+A\s+B\s+SE\(B\)"
SIGNATURE = rf"{_HEADER}|OPLM, Version"

# B with three decimals. Something must follow it, which shows that it is not cut short.
_THRESHOLD = r"\s+(-?\d*\.\d{3})\s+\S"
_FIRST_STEP = rf"^\s*(\d+)\s(.*?)(?<!\S)(\d+){_THRESHOLD}"  # number, label, A and B
_LATER_STEP = rf"^\s*\[:\s*(\d+)\]{_THRESHOLD}"  # the step's number and B


class _Row(NamedTuple):
    """An item's row. `row[1:]` leaves out the line, so that two printings can be compared."""

    line: Line
    number: int
    name: str
    slope: int
    thresholds: list[float]


def read(file: Printout, options: UserOptions) -> ParsedFile:
    """Read one calibration. The population has the mean and variance of the estimated thetas."""
    tables = [_printed_table(file, header) for header in file.positions(_HEADER)]
    if not tables:
        raise file.ends_without("OPLM's table of items, headed 'nr label A B SE(B)'")
    rows = tables[0]
    for table in tables:
        if [row[1:] for row in table] != [row[1:] for row in rows]:
            raise table[0].line.error(
                "this is a second calibration", "Keep one of them in a copy of the file."
            )
    _check_against_summaries(file, rows)
    items = [
        item_from_thresholds(row.line, row.name, "gpcm", row.slope, row.thresholds) for row in rows
    ]
    parsed = ParsedFile(
        as_rasch_if_equal_slopes(items), population_warning=no_population_warning("OPLM")
    )
    means = _stated_values(file, r"Mean \(theta.s\)")
    variances = _stated_values(file, r"Variance \(estimated theta.s\)")
    if len(means) != len(variances):
        line, _ = (means or variances)[-1]
        raise line.error("the population lacks its mean or its variance")
    populations = [
        (line, mean, math.sqrt(max(variance, 0)))
        for (line, mean), (_, variance) in zip(means, variances, strict=True)
    ]
    parsed.set_population(populations)
    return parsed


def _printed_table(file: Printout, header: int) -> list[_Row]:
    """Return the items between the header at this position and the rule that closes its table."""
    rows: list[_Row] = []
    for line in file.lines[header + 1 :]:
        if line.is_rule or line.is_ellipsis:
            if rows:
                return rows
            continue
        first_step = line.find(_FIRST_STEP)
        if first_step:
            number, label, index, threshold = first_step.groups()
            name = label.strip() or number
            slope = line.integer(index)
            rows.append(_Row(line, line.integer(number), name, slope, [line.number(threshold)]))
            continue
        later_step = line.find(_LATER_STEP)
        if not (rows and later_step):
            raise line.unexpected("an item's number, label, A and B")
        step, threshold = later_step.groups()
        if line.integer(step) != len(rows[-1].thresholds) + 1:
            raise line.error(f"the steps of item {rows[-1].name!r} are out of sequence")
        rows[-1].thresholds.append(line.number(threshold))
    raise file.ends_without("the line that closes the table of items")


def _check_against_summaries(file: Printout, rows: list[_Row]) -> None:
    """Compare the table with the file's count of parameters and its geometric mean of A."""
    n_free = sum(len(row.thresholds) for row in rows) - 1  # one sets the origin
    counts = _stated_values(file, "Number of parameters estimated", min_decimals=0)
    # Items that were switched off leave gaps, which the count of parameters then confirms.
    if not counts or counts[0][1] != n_free:
        check_numbering([(row.line, row.number) for row in rows], "item", USE_WHOLE_FILE)
    if counts:
        line, n_estimated = counts[0]
        # Marginal ML also estimates parameters of the population.
        if n_estimated > n_free and not file.positions(r"\bMML\b|marginal"):
            raise line.error(
                f"{n_estimated:g} parameters were estimated, but the table has {n_free}"
            )
    for line, stated in _stated_values(file, "Geometric mean of discrimination indices"):
        slopes = [row.slope for row in rows]
        if min(slopes) > 0 and abs(geometric_mean(slopes) - stated) > 0.001:
            raise line.error("this is not the geometric mean of the table's column A")


def _stated_values(file: Printout, label: str, min_decimals: int = 3) -> list[tuple[Line, float]]:
    """Return each line of the form "label = number", with its number. The label is a pattern."""
    values = []
    for line, match in file.matches(rf"^\s*{label}\s*=\s*(\S*)"):
        line.check_not_cut(match[1], min_decimals)
        values.append((line, line.number(match[1])))
    return values
