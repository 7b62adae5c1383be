"""Questioning a rare code at the end of an item's scale, which may stand for no response.

A 0 below the answers 1 to 4, or a 5 for "don't know" above them, leaves no gap by which `screening`
could know it. The other items can tell: the people in a real end category are far out on the trait,
and those who skip a question are about average. The check has three steps.

1. All rare end codes are set aside, since someone who skips one item often skips others.
2. Each item gets a rest score from the items that correlate with it, weighted by the correlations.
   So it does not matter whether items have been reversed yet, or belong to several subscales.
3. A code is questioned if its people's rest scores fall clearly short of that end, over the items
   that have it.

`validation/end_codes.py` measures the power and the false alarms.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from irtkit.responses.columns import Column, Columns
from irtkit.responses.keywords import Code
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.errors import counted, listing, warn
from irtkit.support.notes import Finding

# An end code is rare if it has at most this share of an item's responses.
_RARE_SHARE = 0.15
# Standard errors by which a correlation must differ from zero, to count in a rest score.
_CORRELATION_Z = 4.0
# Standardised rest scores are cut off here, so that a few odd people cannot decide.
_MAX_REST_SCORE = 1.5
# Standard errors by which a code's people must fall short, and how many people there must be.
_CRITICAL_Z = 3.0
_MIN_PEOPLE = 5
# The same, for a code that is a response in other items. Real data need this: in the bfi, those who
# gave C1 its lowest code are average on the other items, and over 4 standard errors short.
_CRITICAL_Z_IF_REAL_ELSEWHERE = 7.0
# Standard errors beyond the average that show a code to be real in one item. Each item is tested.
_REAL_Z = 4.0
# A large table is judged by a sample of this many rows. If it has gaps, the sample grows to hold as
# many responses, up to _MAX_CELLS cells.
_SAMPLE_ROWS = 2000
_MAX_CELLS = 500_000
# Rows with a rare code are added to the sample until it has so many of them.
_ROWS_PER_CODE = 200


@dataclass(frozen=True)
class _End:
    """A rare code at one end of an item's scale."""

    item: int  # the item's position in the table
    code: Code
    category: int
    direction: int  # -1 at the low end, and 1 at the high end


@dataclass(frozen=True, eq=False)
class _Evidence:
    """The standardised rest scores of the people who gave an end code, positive toward that end."""

    end: _End
    rows: Ints
    people: Floats  # the number that each row stands for
    scores: Floats
    # The least mean score to expect if the code is a real category.
    expected: float


def question_end_codes(
    table: Columns, scales: Mapping[int, Sequence[Code]], trusted: Mapping[int, Collection[Code]]
) -> list[str]:
    """Warn of rare end codes that seem to mean no response, and return the notes.

    `scales` has the codes of each ordered item from lowest to highest, before any reversal, by the
    item's position. The codes in `trusted` are not questioned, because the user has named them.
    """
    columns = table.columns
    # With every code trusted, as in the refits of a test, the responses are not even counted.
    if all(code in trusted.get(k, ()) for k, codes in scales.items() for code in codes):
        return []
    used = {k: [code for code in codes if code in columns[k].used] for k, codes in scales.items()}
    ends = [
        end
        for k, codes in used.items()
        for end in _rare_ends(k, columns[k], codes)
        if end.code not in trusted.get(k, ())
    ]
    if not ends:
        return []
    evidence = _gather_evidence(table, used, ends)
    notes: list[str] = []
    for code in dict.fromkeys(end.code for end in ends):
        rare_in = {end.item for end in ends if end.code == code}
        by_item = {found.end.item: found for found in evidence if found.end.code == code}
        doubtful = _doubtful_items(code, used, rare_in, by_item)
        if doubtful:
            notes.append(Finding(_message(columns, code, doubtful)))
            warn(notes[-1])
    return notes


def _rare_ends(item: int, column: Column, codes: Sequence[Code]) -> list[_End]:
    """Return those of an item's two end codes that are rare. A binary item needs both its codes."""
    if len(codes) < 3:
        return []
    most_people = _RARE_SHARE * sum(column.used.values())
    both = [_End(item, codes[0], 0, -1), _End(item, codes[-1], len(codes) - 1, 1)]
    return [end for end in both if column.used[end.code] <= most_people]


def _choose_rows(table: Columns, ends: Sequence[_End]) -> tuple[Ints, int]:
    """Return the rows to look at, and how many at the start of them represent the whole table.

    The others were added because they hold a code so rare that the sample has few of it.
    """
    n_rows, columns = len(table.index), table.columns
    n_people = n_rows if table.freq is None else table.freq.sum()
    share_answered = np.mean([sum(column.used.values()) for column in columns]) / n_people
    size = max(_SAMPLE_ROWS, int(min(_SAMPLE_ROWS / share_answered, _MAX_CELLS / len(columns))))
    if n_rows <= size:
        return np.arange(n_rows), n_rows
    # Evenly spaced rows could all fall on one of several booklets that were handed out in turn.
    rng = np.random.default_rng(0)
    sample = np.sort(rng.choice(n_rows, size, replace=False))
    wanted = min(_ROWS_PER_CODE, 1 + size // len(ends))
    added = [sample]
    for end in ends:
        column = columns[end.item]
        if column.used[end.code] * size / n_people < wanted:
            slots = [slot for slot, value in enumerate(column.values) if value == end.code]
            with_code = np.concatenate([np.flatnonzero(column.slots == slot) for slot in slots])
            added.append(rng.choice(with_code, min(wanted, len(with_code)), replace=False))
    return np.concatenate([sample, np.setdiff1d(np.concatenate(added), sample)]), size


def _gather_evidence(
    table: Columns, scales: Mapping[int, Sequence[Code]], ends: Sequence[_End]
) -> list[_Evidence]:
    """Return the evidence on each end whose item is related to any other.

    If the code is real, its people are at least as far out as those who gave the next code. That
    asks little where most people gave the next code, as at a floor. So they are also expected to be
    as far out as people one SD from the item's mean, whose mean rest score is r, the correlation of
    the item with its rest score. Both estimates are lowered by a standard error.
    """
    rows, n_sampled = _choose_rows(table, ends)
    people = np.ones(len(rows)) if table.freq is None else table.freq[rows]
    sampled = np.where(np.arange(len(rows)) < n_sampled, people, 0)
    categories = np.full((len(table.columns), len(rows)), -1, np.int8)
    for k, codes in scales.items():
        column = table.columns[k]
        category_of = {code: category for category, code in enumerate(codes)}
        lookup = np.array([category_of.get(value, -1) for value in column.values], np.int8)
        categories[k] = lookup.take(column.slots.take(rows))
    answered = categories >= 0
    for end in ends:
        answered[end.item] &= categories[end.item] != end.category

    z = _standardised(categories.astype(float), sampled * answered) * answered
    rest, has_rest = _rest_scores(z, answered.astype(float), sampled)
    compared = sampled * (answered & has_rest)  # [item, row]
    rest = _standardised(rest, compared).clip(-_MAX_REST_SCORE, _MAX_REST_SCORE)
    rest = _standardised(rest, compared)

    evidence = []
    for end in ends:
        k = end.item
        with_code = np.flatnonzero((categories[k] == end.category) & has_rest[k] & (people > 0))
        neighbours = compared[k] * (categories[k] == end.category - end.direction)
        n, n_neighbours = max(compared[k].sum(), 1), max(neighbours.sum(), 1)
        correlation = (z[k] * rest[k]) @ compared[k] / n
        neighbours_mean = end.direction * (rest[k] @ neighbours) / n_neighbours
        expected = max(correlation - 1 / np.sqrt(n), neighbours_mean - 1 / np.sqrt(n_neighbours))
        if len(with_code) and expected > 0:
            scores = end.direction * rest[k, with_code]
            evidence.append(_Evidence(end, with_code, people[with_code], scores, expected))
    return evidence


def _standardised(x: Floats, weights: Floats) -> Floats:
    """Return x [item, row] with a weighted mean of 0 and SD of 1 for each item; 0 if constant."""
    total = np.maximum(weights.sum(axis=1), 1e-12)
    centred = x - (np.einsum("ir,ir->i", x, weights) / total)[:, None]
    sd = np.sqrt(np.einsum("ir,ir,ir->i", centred, centred, weights) / total)
    return centred / np.where(sd > 1e-9, sd, np.inf)[:, None]


def _rest_scores(z: Floats, answered: Floats, people: Floats) -> tuple[Floats, Flags]:
    """Return the rest scores [item, row], and whether the row answered any item that they count.

    Item i's rest score is Σ w_ij z_j / Σ |w_ij|, over the other items j that the row answered. z is
    the standardised response, or 0 if there is none. The weight is w_ij = r_ij |r_ij|, so that the
    item's subscale counts most, or 0 if the correlation r_ij could be chance.
    """
    n_pairs = np.maximum((answered * people) @ answered.T, 1)
    correlations = (z * people) @ z.T / n_pairs
    clear = np.abs(correlations) * np.sqrt(n_pairs) > _CORRELATION_Z
    weights = correlations * np.abs(correlations) * clear
    np.fill_diagonal(weights, 0)
    total_weight = np.abs(weights) @ answered
    return weights @ z / np.maximum(total_weight, 1e-12), total_weight > 0


def _pooled(evidence: Sequence[_Evidence]) -> tuple[float, float, float]:
    """Return the number of people, their mean score, and the mean expected of a real category.

    Someone who gave the code to several items counts once, with their average.
    """
    if not evidence:
        return 0.0, 0.0, 0.0
    rows = np.concatenate([e.rows for e in evidence])
    weights = np.concatenate([e.people for e in evidence]) / np.bincount(rows)[rows]
    scores = np.concatenate([e.scores for e in evidence])
    expected = np.repeat([e.expected for e in evidence], [len(e.rows) for e in evidence])
    n = weights.sum()
    return n, weights @ scores / n, weights @ expected / n


def _falls_short(evidence: Sequence[_Evidence], critical_z: float) -> bool:
    """Return whether the people are significantly short of their end, and nearer to the average."""
    n, mean, expected = _pooled(evidence)
    significant = (expected - mean) * np.sqrt(n) > critical_z
    return round(n) >= _MIN_PEOPLE and significant and mean < expected / 2


def _reaches_end(evidence: _Evidence) -> bool:
    """Return whether the people are significantly beyond the average, and nearer to their end."""
    n, mean, expected = _pooled([evidence])
    return mean * np.sqrt(n) > _REAL_Z and mean > expected / 2


def _doubtful_items(
    code: Code,
    scales: Mapping[int, Sequence[Code]],
    rare_in: Collection[int],
    evidence: Mapping[int, _Evidence],
) -> list[int]:
    """Return the items in which a code seems to mean no response. It is a rare end in `rare_in`.

    A code means the same in items that share an answer format, so they are judged together: first
    all items that have the code, and then each set with the same lowest and highest code. One item
    is not judged apart from its set. Careless answers to an item that is worded the other way, such
    as the CES-D's fourth, look just like a code for no response.
    """
    with_code = [k for k, codes in scales.items() if code in codes]
    by_range: dict[tuple[Code, Code], list[int]] = {}
    for k in with_code:
        by_range.setdefault((scales[k][0], scales[k][-1]), []).append(k)
    real = {k for k in with_code if k not in rare_in}
    real |= {k for k in evidence if _reaches_end(evidence[k])}
    critical_z = _CRITICAL_Z_IF_REAL_ELSEWHERE if real else _CRITICAL_Z

    doubtful: set[int] = set()
    for items in [with_code, *by_range.values()]:
        suspects = set(items) - real
        together = [evidence[k] for k in items if k in evidence]
        if len(suspects) > len(items) / 2 and _falls_short(together, critical_z):
            doubtful |= suspects
    return sorted(doubtful)


def _message(columns: Sequence[Column], code: Code, items: Sequence[int]) -> str:
    """Word the warning. Its `missing=` names the items if any other item has the code too."""
    names = [columns[k].name for k in items]
    n_responses = sum(columns[k].used[code] for k in items)
    elsewhere = sum(code in column.used for column in columns) > len(items)
    missing = dict.fromkeys(names, code) if elsewhere else [code]
    return (
        f"The code {code!r} may mean no response in {listing(names)} "
        f"({counted(n_responses, 'response')}). It is scored as the end of the scale, but the "
        "people who gave it are not at that end of the other items. If it means no response, pass "
        f"missing={missing!r}{', and check its meaning in the other items' if elsewhere else ''}. "
        "If it is a response, confirm the codes with levels=."
    )
