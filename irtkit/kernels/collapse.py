"""Merging sparse cells: along the scores for S-X², and whole rows and columns for item pairs."""

import numpy as np

from irtkit.kernels.jit import inner, kernel, plain_int
from irtkit.support.arrays import Floats, Ints

# In people. After conditional ML the margins are whole, and iteration error must not break a tie.
_TIE = 0.005


@inner
def _median_level(expected: Floats) -> int:
    total, below = 0.0, 0.0
    for t in range(len(expected)):
        total += expected[t]
    for t in range(len(expected)):
        below += expected[t]
        if below >= total / 2:
            return t
    return 0


@inner
def _collapse_row(expected: Floats, minimum: float, cell: Ints) -> None:
    """Give the levels of one cell the same label: the cell's outermost level, or the median."""
    n, median = len(expected), _median_level(expected)
    centre, neighbour, smallest = expected[median], -1, np.inf
    cell[median] = median
    for direction in range(-1, 2, 2):
        outermost = 0 if direction == 1 else n - 1
        gathered, last_cell, last_size = 0.0, -1, np.inf
        for t in range(outermost, median, direction):
            cell[t] = outermost
            gathered += expected[t]
            if gathered >= minimum and gathered > 0:
                last_cell, last_size = outermost, gathered
                outermost, gathered = t + direction, 0.0
        for t in range(outermost, median, direction):
            cell[t] = median
        centre += gathered
        if last_size < smallest:
            neighbour, smallest = last_cell, last_size
    if centre < minimum and neighbour >= 0:
        for t in range(n):
            if cell[t] == median:
                cell[t] = neighbour


@kernel
def collapse_levels(expected: Floats, minimum: float) -> Ints:
    """Number the cells of each row from 0; a level that expects nobody gets -1.

    Levels merge from both ends towards the row's median until a cell expects `minimum`. A
    centre cell that is still short joins the smaller of its neighbours.
    """
    cells = np.empty(expected.shape, np.int64)
    for row in range(len(expected)):
        _collapse_row(expected[row], minimum, cells[row])
        number, label = -1, -1
        for t in range(expected.shape[1]):
            if expected[row, t] > 0 and cells[row, t] != label:
                number, label = number + 1, cells[row, t]
            cells[row, t] = number if expected[row, t] > 0 else -1
    return cells


@inner
def _merge_row(tables: Floats, n_rows: int, n_columns: int, row: int) -> None:
    """Add a row of both tables to its neighbour that expects fewer, and close the gap."""
    above, below = np.inf if row == 0 else 0.0, np.inf if row == n_rows - 1 else 0.0
    for b in range(n_columns):
        above += tables[1, row - 1, b] if row > 0 else 0.0
        below += tables[1, row + 1, b] if row < n_rows - 1 else 0.0
    first = row - 1 if above <= below + _TIE else row
    for which in range(2):
        for b in range(n_columns):
            tables[which, first, b] += tables[which, first + 1, b]
            for a in range(first + 1, n_rows - 1):
                tables[which, a, b] = tables[which, a + 1, b]
            tables[which, n_rows - 1, b] = 0.0


@inner
def _transpose(tables: Floats) -> None:
    for which in range(2):
        for a in range(tables.shape[1]):
            for b in range(a):
                tables[which, a, b], tables[which, b, a] = tables[which, b, a], tables[which, a, b]


@kernel
def collapse_tables(tables: Floats, sizes: Ints, minimum: float) -> None:
    """Merge whole rows and columns, in place, until every cell expects `minimum` or 2 × 2 is left.

    tables is [pair, observed or expected, row, column], with sizes[pair] rows and columns. Each
    round takes the emptiest cell, and merges its row or its column, whichever expects fewer.
    """
    for pair in range(len(tables)):
        own, n_rows, n_columns = tables[pair], sizes[pair, 0], sizes[pair, 1]
        while n_rows > 2 or n_columns > 2:
            row, column = plain_int(0), plain_int(0)
            for a in range(n_rows):
                for b in range(n_columns):
                    if own[1, a, b] < own[1, row, column]:
                        row, column = a, b
            if own[1, row, column] >= minimum:
                break
            in_row, in_column = 0.0, 0.0
            for k in range(own.shape[1]):
                in_row, in_column = in_row + own[1, row, k], in_column + own[1, k, column]
            if n_columns == 2 or (n_rows > 2 and in_row <= in_column + _TIE):
                _merge_row(own, n_rows, n_columns, row)
                n_rows -= 1
            else:
                _transpose(own)
                _merge_row(own, n_columns, n_rows, column)
                _transpose(own)
                n_columns -= 1
        sizes[pair, 0], sizes[pair, 1] = n_rows, n_columns
