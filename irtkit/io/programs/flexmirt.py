"""Read flexMIRT's parameter file (-prm.txt): a line for each item, and then one for the group.

Every line begins with its kind (1 for an item, 0 for a group), a label, the group's number and the
number of factors. An item's line goes on with its model, its number of categories and then

    3PL       the logit of guessing, the intercept and the slope
    graded    the intercepts and the slope
    nominal   contrasts for the categories' scores, the slope, and contrasts for the intercepts

The group's line goes on with the type of population and its parameters. The items are in
slope-intercept form with D = 1, as irtkit's are.
"""

import math

import numpy as np

from irtkit.io.programs.parsed import (
    ParsedFile,
    UserOptions,
    as_rasch_if_equal_slopes,
    item_from_intercepts,
)
from irtkit.io.programs.printout import Line, Printout, count_decimals
from irtkit.models.bank import Item
from irtkit.models.links import expit
from irtkit.responses.columns import MAX_CATEGORIES
from irtkit.support.arrays import Floats

# Kind of line, label, group, factors, model and categories, and then a parameter.
SIGNATURE = r"^\s*1(\t[^\t]+| +\S+)(\s+\d+){2}\s+[123]\s+\d+\s.*\.\d"

_ITEM, _GROUP = 1, 0  # kinds of line
_THREE_PL, _GRADED, _NOMINAL = 1, 2, 3  # models
_TREND, _IDENTITY, _USER_MATRIX = 0, 1, 2  # types of contrast
_NORMAL, _HISTOGRAM = 0, 1  # types of population


class _Record:
    """One line, with its first four fields parsed. The others are taken from the left in turn."""

    def __init__(self, line: Line) -> None:
        self.line = line
        fields = line.text.split("\t" if "\t" in line.text else None)
        if len(fields) < 6:
            raise line.unexpected("the line of an item or a group")
        self.kind = line.integer(fields[0])
        self.label = fields[1].strip()
        self.remaining = fields[2:]
        self.group = self.take_integer()
        self.n_factors = self.take_integer()

    def take_integer(self) -> int:
        return self.line.integer(self._take_fields(1)[0])

    def take_numbers(self, n: int) -> Floats:
        return np.array(self.line.numbers(self._take_fields(n)))

    def check_all_taken(self) -> None:
        if self.remaining:
            raise self.line.error(f"{self.label!r} has more numbers than its model takes")

    def _take_fields(self, n: int) -> list[str]:
        if not 0 < n <= len(self.remaining):
            raise self.line.error(f"{self.label!r} has fewer numbers than its model takes")
        taken, self.remaining = self.remaining[:n], self.remaining[n:]
        return taken


def read(file: Printout, options: UserOptions) -> ParsedFile:
    """Read a parameter file with one factor and one group."""
    records = [_Record(line) for line in file.lines]
    for record in records:
        if record.kind not in (_ITEM, _GROUP):
            raise record.line.unexpected("an item (1) or a group (0)")
        if record.n_factors != 1:
            raise record.line.error(
                f"{record.label!r} has {record.n_factors} factors",
                "irtkit imports one factor; fit several with fit_mml.",
            )
        if record.group != records[0].group:
            raise record.line.error(
                "a second group begins here",
                "Keep one group's lines, its closing line included, in a copy of the file.",
            )
    *item_records, group = records
    if group.kind != _GROUP or not item_records:
        raise file.ends_without("its items and then the group's line, which begins with 0")
    items = [_parse_item(record) for record in item_records]
    parsed = ParsedFile(as_rasch_if_equal_slopes(items))
    _add_population(group, parsed)
    return parsed


def _parse_item(record: _Record) -> Item:
    line, name = record.line, record.label
    if record.kind != _ITEM:
        raise line.error("the group's line must be the last one")
    model = record.take_integer()
    n_categories = record.take_integer()
    max_categories = 2 if model == _THREE_PL else MAX_CATEGORIES
    if not 2 <= n_categories <= max_categories:
        raise line.error(f"item {name!r} cannot have {n_categories} categories")
    if model == _THREE_PL:
        guessing_logit, intercept, slope = record.take_numbers(3)
        guessing = expit(guessing_logit).item()
        item = item_from_intercepts(line, name, "3pl", [slope], [intercept], [guessing])
    elif model == _GRADED:
        *intercepts, slope = record.take_numbers(n_categories)
        item = item_from_intercepts(line, name, "grm", [slope], intercepts)
    elif model == _NOMINAL:
        item = _parse_nominal(record, n_categories)
    else:
        raise line.error(f"item {name!r} has the model {model}", "irtkit reads 1, 2 and 3.")
    record.check_all_taken()
    return item


def _parse_nominal(record: _Record, n_categories: int) -> Item:
    """Return the item with log P(k) / P(0) = slope × score_k × θ + intercept_k.

    It is a partial credit item if its scores are 0, 1, 2 and so on, and otherwise a nominal one.
    """
    scores = _take_category_values(record, n_categories, for_scores=True)
    [slope] = record.take_numbers(1)
    intercepts = _take_category_values(record, n_categories, for_scores=False).tolist()
    if np.allclose(scores, np.arange(1, n_categories), rtol=0, atol=1e-9):
        return item_from_intercepts(record.line, record.label, "gpcm", [slope], intercepts)
    slopes = (slope * scores).tolist()
    return item_from_intercepts(record.line, record.label, "nominal", slopes, intercepts)


def _take_category_values(record: _Record, n: int, for_scores: bool) -> Floats:
    """Take a set of contrasts, and return each higher category's value minus the lowest one's.

    For n categories the line holds the type of contrast, the matrix T if it is the user's, and
    n − 1 coefficients. The values are T @ coefficients, where T is [category, coefficient]
    (Thissen, Cai and Bock, 2010).
    """
    contrast_type = record.take_integer()
    category = np.arange(n)
    if contrast_type == _TREND:
        # A linear term, and then the Fourier terms sin(π k j / (n − 1)) for category k.
        matrix = np.sin(np.pi * np.outer(category, category[:-1]) / (n - 1))
        matrix[:, 0] = category
    elif contrast_type == _IDENTITY and for_scores:
        # The first coefficient times n − 1 is the top score. The others are the middle scores.
        matrix = np.eye(n)[:, :-1]
        matrix[0, 0] = 0
        matrix[-1, 0] = n - 1
    elif contrast_type == _IDENTITY:
        matrix = np.eye(n)[:, 1:]
    elif contrast_type == _USER_MATRIX:
        matrix = record.take_numbers(n * (n - 1)).reshape(n, n - 1)
    else:
        raise record.line.error(
            f"item {record.label!r} has contrasts of the unknown type {contrast_type}"
        )
    values = matrix @ record.take_numbers(n - 1)
    return values[1:] - values[0]


def _add_population(group: _Record, parsed: ParsedFile) -> None:
    """Set a normal population with the mean and variance on the group's line."""
    line = group.line
    # The last number should have as many decimals as the one before it, up to seven.
    line.check_not_cut(group.remaining[-1], min(count_decimals(group.remaining[-2]), 7))
    shape = group.take_integer()
    if shape == _NORMAL:
        mean, variance = group.take_numbers(2).tolist()
    elif shape == _HISTOGRAM:
        n_points = group.take_integer()
        _, mean, variance = group.take_numbers(3).tolist()
        group.take_numbers(n_points)  # the histogram itself is not used
        parsed.population_warning = (
            "flexMIRT estimated the population as a histogram, and irtkit uses a normal "
            "distribution with the same mean and SD in its place"
        )
    else:
        parsed.population_error = f"{line.place}: the population is of the unknown type {shape}"
        return
    group.check_all_taken()
    if variance <= 0:
        raise line.error(f"the group has the variance {variance}")
    parsed.population = mean, math.sqrt(variance)
