"""Merge the cells of tables whose expected counts are too small for a chi-square test.

`collapse_scores` merges neighbouring sum scores, as for S-X². `collapse_tables` merges whole rows
and columns of the two-way table of an item pair, for the test of local dependence.
"""

import numpy as np

from irtkit.kernels.jit import inner, kernel, plain_int
from irtkit.support.arrays import Floats, Ints

# Expected counts that differ by no more than this are tied. After conditional ML the margins are
# whole numbers, and the error left by the iteration must not break a tie between them.
_TIE_TOLERANCE = 0.005


@inner
def _median_score(expected: Floats) -> int:
    """Return the first score at which the running sum of `expected` reaches half its total."""
    total, below = 0.0, 0.0
    for t in range(len(expected)):
        total += expected[t]
    for t in range(len(expected)):
        below += expected[t]
        if below >= total / 2:
            return t
    return 0


@inner
def _label_cells(expected: Floats, minimum: float, cell: Ints) -> None:
    """Merge the scores of one row, and set cell[score] to a label that a merged cell shares.

    The label is the cell's score that is farthest from the median. The centre cell has the median
    as its label, or that of the neighbour which it joins.
    """
    n = len(expected)
    median = _median_score(expected)
    centre_size = expected[median]
    neighbour, neighbour_size = -1, np.inf  # the smaller of the cells next to the centre
    cell[median] = median
    # Walk down from the highest score to the median, and then up from the lowest.
    for direction in range(-1, 2, 2):
        outermost = 0 if direction == 1 else n - 1
        gathered = 0.0
        last_cell, last_size = -1, np.inf
        for t in range(outermost, median, direction):
            cell[t] = outermost
            gathered += expected[t]
            if gathered >= minimum and gathered > 0:
                last_cell, last_size = outermost, gathered
                outermost, gathered = t + direction, 0.0
        # Scores that are left over join the centre cell.
        for t in range(outermost, median, direction):
            cell[t] = median
        centre_size += gathered
        if last_size < neighbour_size:
            neighbour, neighbour_size = last_cell, last_size
    if centre_size < minimum and neighbour >= 0:
        for t in range(n):
            if cell[t] == median:
                cell[t] = neighbour


@kernel
def collapse_scores(expected: Floats, minimum: float) -> Ints:
    """Return the number of the merged cell that each element of expected[row, score] falls in.

    Within each row, scores merge from both ends towards the median until a cell expects `minimum`.
    A centre cell that is still short joins the smaller of its neighbours. The cells of a row are
    numbered from 0, and a score that expects nobody gets -1.
    """
    cells = np.empty(expected.shape, np.int64)
    for row in range(len(expected)):
        _label_cells(expected[row], minimum, cells[row])
        # Replace the labels by consecutive numbers.
        number, label = -1, -1
        for t in range(expected.shape[1]):
            if expected[row, t] > 0 and cells[row, t] != label:
                number, label = number + 1, cells[row, t]
            cells[row, t] = number if expected[row, t] > 0 else -1
    return cells


@inner
def _merge_row(tables: Floats, n_rows: int, n_columns: int, row: int) -> None:
    """Merge a row with the neighbouring row that expects fewer people, and close the gap.

    `tables` is [observed or expected, row, column], and both tables are changed in place.
    """
    # The expected totals of the two neighbours. One that does not exist is never chosen.
    above = np.inf if row == 0 else 0.0
    below = np.inf if row == n_rows - 1 else 0.0
    for b in range(n_columns):
        above += tables[1, row - 1, b] if row > 0 else 0.0
        below += tables[1, row + 1, b] if row < n_rows - 1 else 0.0
    first = row - 1 if above <= below + _TIE_TOLERANCE else row
    for kind in range(2):
        for b in range(n_columns):
            tables[kind, first, b] += tables[kind, first + 1, b]
            for a in range(first + 1, n_rows - 1):
                tables[kind, a, b] = tables[kind, a + 1, b]
            tables[kind, n_rows - 1, b] = 0.0


@inner
def _transpose(tables: Floats) -> None:
    """Transpose the observed and the expected table in place. Their storage is square."""
    for kind in range(2):
        for a in range(tables.shape[1]):
            for b in range(a):
                tables[kind, a, b], tables[kind, b, a] = tables[kind, b, a], tables[kind, a, b]


@kernel
def collapse_tables(tables: Floats, sizes: Ints, minimum: float) -> None:
    """Merge rows and columns, in place, until every cell expects `minimum` or 2 × 2 is left.

    `tables` is [pair, observed or expected, row, column]. sizes[pair] holds the numbers of rows and
    columns in use, and is updated too. Each round takes the cell with the smallest expected count,
    and merges its row or its column, whichever expects fewer.
    """
    for pair in range(len(tables)):
        both = tables[pair]  # both[0] is observed, and both[1] expected
        n_rows, n_columns = sizes[pair, 0], sizes[pair, 1]
        while n_rows > 2 or n_columns > 2:
            row, column = plain_int(0), plain_int(0)
            for a in range(n_rows):
                for b in range(n_columns):
                    if both[1, a, b] < both[1, row, column]:
                        row, column = a, b
            if both[1, row, column] >= minimum:
                break
            row_total, column_total = 0.0, 0.0
            for k in range(both.shape[1]):
                row_total += both[1, row, k]
                column_total += both[1, k, column]
            if n_columns == 2 or (n_rows > 2 and row_total <= column_total + _TIE_TOLERANCE):
                _merge_row(both, n_rows, n_columns, row)
                n_rows -= 1
            else:
                _transpose(both)
                _merge_row(both, n_columns, n_rows, column)
                _transpose(both)
                n_columns -= 1
        sizes[pair, 0], sizes[pair, 1] = n_rows, n_columns
