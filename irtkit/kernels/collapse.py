"""Merging sparse score levels into cells for S-X² and S-G²."""

import numpy as np

from irtkit._arrays import Floats, Ints
from irtkit.kernels.jit import kernel


@kernel
def _median_level(expected: Floats) -> int:
    total, below = 0.0, 0.0
    for t in range(len(expected)):
        total += expected[t]
    for t in range(len(expected)):
        below += expected[t]
        if below >= total / 2:
            return t
    return 0


@kernel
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
