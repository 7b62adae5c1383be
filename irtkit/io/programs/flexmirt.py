"""flexMIRT's parameter file (-prm.txt): a line for each item, and then one for the group."""

import math

import numpy as np

from irtkit.io.programs.printout import Line, Printout, decimals_of
from irtkit.io.programs.reading import Hints, Reading, from_intercepts, with_common_slope
from irtkit.models.bank import Item
from irtkit.models.links import expit
from irtkit.responses.columns import MAX_CATEGORIES
from irtkit.support.arrays import Floats

# Kind of line, label, group, factors, model and categories, and then a parameter.
SIGNATURE = r"^\s*1(\t[^\t]+| +\S+)(\s+\d+){2}\s+[123]\s+\d+\s.*\.\d"

_ITEM, _GROUP = 1, 0
_THREE_PL, _GRADED, _NOMINAL = 1, 2, 3
_TREND, _IDENTITY, _OWN_MATRIX = 0, 1, 2
_NORMAL, _HISTOGRAM = 0, 1


class _Record:
    """A line's numbers, taken from the left."""

    def __init__(self, line: Line) -> None:
        self.line = line
        fields = line.text.split("\t" if "\t" in line.text else None)
        if len(fields) < 6:
            raise line.unexpected("the line of an item or a group")
        self.label, self.rest = fields[1].strip(), fields[2:]
        self.kind, self.group, self.n_factors = line.whole(fields[0]), self.whole(), self.whole()

    def whole(self) -> int:
        return self.line.whole(self._fields(1)[0])

    def take(self, n: int) -> Floats:
        return np.array(self.line.numbers(self._fields(n)))

    def finish(self) -> None:
        if self.rest:
            raise self.line.error(f"{self.label!r} has more numbers than its model takes")

    def _fields(self, n: int) -> list[str]:
        if not 0 < n <= len(self.rest):
            raise self.line.error(f"{self.label!r} has fewer numbers than its model takes")
        taken, self.rest = self.rest[:n], self.rest[n:]
        return taken


def read(file: Printout, hints: Hints) -> Reading:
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
    *items, group = records
    if group.kind != _GROUP or not items:
        raise file.ends_before("its items and then the group's line, which begins with 0")
    reading = Reading(with_common_slope([_item(record) for record in items]))
    _add_population(group, reading)
    return reading


def _item(record: _Record) -> Item:
    line, name = record.line, record.label
    if record.kind != _ITEM:
        raise line.error("the group's line must be the last one")
    model, n = record.whole(), record.whole()
    if not 2 <= n <= (2 if model == _THREE_PL else MAX_CATEGORIES):
        raise line.error(f"item {name!r} cannot have {n} categories")
    if model == _THREE_PL:
        logit, intercept, slope = record.take(3)
        item = from_intercepts(line, name, "3pl", [slope], [intercept], [expit(logit).item()])
    elif model == _GRADED:
        *intercepts, slope = record.take(n)
        item = from_intercepts(line, name, "grm", [slope], intercepts)
    elif model == _NOMINAL:
        item = _nominal(record, n)
    else:
        raise line.error(f"item {name!r} has the model {model}", "irtkit reads 1, 2 and 3.")
    record.finish()
    return item


def _nominal(record: _Record, n: int) -> Item:
    """A partial credit item is stored as a nominal one whose scores are 0, 1, 2 and so on."""
    scores = _by_category(record, n, for_scores=True)
    [slope] = record.take(1)
    intercepts = _by_category(record, n, for_scores=False).tolist()
    if np.allclose(scores, np.arange(1, n), rtol=0, atol=1e-9):
        return from_intercepts(record.line, record.label, "gpcm", [slope], intercepts)
    slopes = (slope * scores).tolist()
    return from_intercepts(record.line, record.label, "nominal", slopes, intercepts)


def _by_category(record: _Record, n: int, for_scores: bool) -> Floats:
    """Contrasts as a value for each category above the lowest (Thissen, Cai and Bock, 2010)."""
    kind, category = record.whole(), np.arange(n)
    if kind == _TREND:
        matrix = np.sin(np.pi * np.outer(category, category[:-1]) / (n - 1))
        matrix[:, 0] = category
    elif kind == _IDENTITY and for_scores:
        matrix = np.diag(np.ones(n))[:, :-1]
        matrix[:, 0] = (n - 1) * (category == n - 1)
    elif kind == _IDENTITY:
        matrix = np.diag(np.ones(n))[:, 1:]
    elif kind == _OWN_MATRIX:
        matrix = record.take(n * (n - 1)).reshape(n, n - 1)
    else:
        raise record.line.error(f"item {record.label!r} has contrasts of the unknown type {kind}")
    values = matrix @ record.take(n - 1)
    return values[1:] - values[0]


def _add_population(group: _Record, reading: Reading) -> None:
    line = group.line
    line.check_end(group.rest[-1], min(decimals_of(group.rest[-2]), 7))
    shape = group.whole()
    if shape == _NORMAL:
        mean, variance = group.take(2).tolist()
    elif shape == _HISTOGRAM:
        n_points = group.whole()
        _, mean, variance = group.take(3).tolist()
        group.take(n_points)
        reading.population_assumed = (
            "flexMIRT estimated the population as a histogram, and a normal one with its mean "
            "and SD takes its place"
        )
    else:
        reading.population_open = f"{line.place}: the population is of the unknown type {shape}"
        return
    group.finish()
    if variance <= 0:
        raise line.error(f"the group has the variance {variance}")
    reading.population = mean, math.sqrt(variance)
