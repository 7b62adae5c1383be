"""A fit's estimates and their covariance as thresholds, intercepts or locations (delta method)."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from irtkit.models.bank import Bank
from irtkit.models.catalogue import UNIT_SLOPE
from irtkit.models.family import Family
from irtkit.models.loglinear import applied, cell_weights, contrasts_of, terms_of
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.support.arrays import Floats, Sparse

# Each form with the name of an item's first parameter after the slope.
FORMS = {"threshold": "threshold1", "intercept": "intercept1", "location": "location"}
POPULATION_LABEL = "(population)"


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of all groups' items (slopes, intercepts, asymptotes), their moments, and then `shares`."""

    matrix: Floats
    unknown: Mapping[int, str] = field(default_factory=dict)  # rows without an error, and why
    notes: tuple[str, ...] = ()
    estimated_moments: tuple[bool, ...] = (False, False)
    # The group's number, and "floor" or "ceiling".
    shares: tuple[tuple[int, str], ...] = ()
    # With dependent items: a root of the covariance of the bank's `cell_weights`.
    cell_root: Floats | None = None

    @classmethod
    def of_intercepts(cls, matrix: Floats, max_score: Sequence[int]) -> "Covariance":
        """For Rasch items, whose slopes are fixed."""
        rows = np.arange(len(matrix)) + np.repeat(np.arange(1, len(max_score) + 1), max_score)
        full = np.zeros((len(matrix) + len(max_score) + 2,) * 2)
        full[np.ix_(rows, rows)] = matrix
        return cls(full)


@dataclass(frozen=True, eq=False)
class Parameters:
    """Estimates labelled by (group, item, parameter). A note says why one has no error."""

    labels: list[tuple[Hashable, Hashable, str]]
    estimates: Floats
    covariance: Floats
    notes: list[str]


def _family_in_form(
    family: Family, stored: Floats, n_slopes: int, form: str
) -> tuple[list[str], Floats, Floats]:
    """For items alike, from stored[item, parameter]: the names after the slopes, all the values,
    and their derivatives by the stored parameters."""
    steps, first, last = range(1, family.max_score + 1), n_slopes, n_slopes + family.max_score
    identity = np.tile(np.eye(stored.shape[1]), (len(stored), 1, 1))
    names = [f"intercept{k}" for k in steps]
    values, rates = stored[:, first:last], identity[:, first:last]
    if form != "intercept":
        by_slope = family.steps @ family.slope_map[: family.max_score] @ identity[0, :first]
        rise = np.where(stored @ by_slope.T == 0, np.nan, stored @ by_slope.T)
        names, values = [f"threshold{k}" for k in steps], values @ -family.steps.T / rise
        rates = -(family.steps @ rates + values[:, :, None] * by_slope) / rise[:, :, None]
        rates[np.isnan(rise)] = 0
    if form == "location":
        mean = np.full((1, family.max_score), 1 / family.max_score)
        matrix = (
            np.vstack([mean, mean - np.eye(family.max_score)]) if family.max_score > 1 else mean
        )
        names = ["location", *(f"category{k}" for k in steps)][: len(matrix)]
        values, rates = values @ matrix.T, matrix @ rates
    return (
        [*names, *family.asymptotes],
        np.hstack([stored[:, :first], values, stored[:, last:]]),
        np.hstack([identity[:, :first], rates, identity[:, last:]]),
    )


def _items_in_form(
    bank: Bank, form: str, slope_names: list[str]
) -> list[tuple[list[str], Floats, Floats]]:
    """For each item: the names, the values and their derivatives by its stored parameters."""
    parts = {}
    for family, places, _ in bank.layout.groups:
        items, n_slopes = [bank.items[i] for i in places], bank.layout.n_slopes(family)
        stored = np.array([(*item.slopes, *item.intercepts, *item.asymptotes) for item in items])
        others, values, rates = _family_in_form(family, stored, n_slopes, form)
        names = [*(family.slope_names if items[0].model == "nominal" else slope_names), *others]
        # The unit slope of a Rasch item goes without saying, as does a zero on another factor.
        unit = np.array([[item.model in UNIT_SLOPE] for item in items])
        shown, slopes = np.ones(values.shape, bool), stored[:, :n_slopes]
        shown[:, :n_slopes] = ~((unit & (slopes == 1)) | ((slopes == 0) & (len(slope_names) > 1)))
        for i, own, value, rate in zip(places.tolist(), shown, values, rates, strict=True):
            parts[i] = list(compress(names, own.tolist())), value[own], rate[own]
    return [parts[i] for i in range(len(parts))]


def _block_diagonal(blocks: Sequence[Floats]) -> Sparse:
    """Sparse, and many times quicker than SciPy's own for small blocks."""
    from scipy.sparse import csr_array

    heights, widths = np.array([block.shape for block in blocks]).T
    lengths, firsts = widths.repeat(heights), (widths.cumsum() - widths).repeat(heights)
    bounds = np.append(0, lengths.cumsum())
    columns = np.arange(bounds[-1]) + (firsts - bounds[:-1]).repeat(lengths)
    values = np.concatenate(blocks, axis=None)
    return csr_array((values, columns, bounds), shape=(heights.sum(), widths.sum()))


def _moment_names(model: ModelRecord) -> list[str]:
    variances, factors = model.named("variance"), model.factors
    pairs = zip(*np.tril_indices(len(factors)), strict=True)
    return model.named("mean") + [
        variances[a] if a == b else f"covariance_{factors[b]}_{factors[a]}" for a, b in pairs
    ]


def _loglinear(bank: Bank, cell_root: Floats, form: str) -> Parameters:
    weights, labels, values, roots = (
        cell_weights(bank),
        list[tuple[Hashable, Hashable, str]](),
        [],
        [],
    )
    for term in terms_of(bank):
        (names, contrasts), cells = contrasts_of(term, form), term.cells.ravel()
        labels += [(None, term.name, name) for name in names]
        values.append(applied(contrasts, weights[cells]))
        roots.append(contrasts @ cell_root[cells])
    estimates, root = np.concatenate(values), np.vstack(roots)
    root[unknown := ~np.isfinite(estimates) | np.isnan(root).any(axis=1)] = np.nan
    notes = np.where(unknown, "no finite estimate: it rests on a cell that nobody has", "")
    return Parameters(labels, estimates, root @ root.T, notes.tolist())


def in_form(model: ModelRecord, stored: Covariance, form: str) -> Parameters:
    """Every item's parameters, and those of the populations that were estimated."""
    if stored.cell_root is not None:
        return _loglinear(model.bank, stored.cell_root, form)
    parts = [
        ((group.label, name), *own)
        for group in model.groups
        for name, own in zip(
            group.bank.names, _items_in_form(group.bank, form, model.named("slope")), strict=True
        )
    ]
    for group, free in zip(
        model.groups, np.reshape(stored.estimated_moments, (len(model.groups), -1)), strict=True
    ):
        names = [name for name, shown in zip(_moment_names(model), free, strict=True) if shown]
        values = (group.population or Population()).moments()[free]
        parts.append(((group.label, POPULATION_LABEL), names, values, np.eye(len(free))[free]))
    for g, end in stored.shares:
        group = model.groups[g]
        share = np.array([getattr((group.population or Population()).shape, end)])
        parts.append(((group.label, POPULATION_LABEL), [end], share, np.eye(1)))
    jacobian = _block_diagonal([rates for *_, rates in parts])
    covariance = jacobian @ (jacobian @ stored.matrix).T
    estimates = np.concatenate([values for _, _, values, _ in parts])

    # A fixed threshold is a difference of terms that vary, so its variance is zero up to rounding.
    scale = abs(jacobian) @ np.sqrt(np.maximum(stored.matrix.diagonal(), 0))
    notes = np.where(covariance.diagonal() <= 1e-12 * scale**2, "fixed", "").astype(object)
    for reason in set(stored.unknown.values()):
        rows = [k for k, why in stored.unknown.items() if why == reason]
        touched = abs(jacobian) @ np.isin(np.arange(jacobian.shape[1]), rows) > 0
        notes[touched], covariance[touched], covariance[:, touched] = reason, np.nan, np.nan
    notes[np.isnan(estimates)] = "undefined with a slope of 0"
    labels = [(*owner, name) for owner, names, _, _ in parts for name in names]
    if unseen := {(group.label, name) for group in model.groups for name in group.placeholders}:
        absent = np.array([label[:2] in unseen for label in labels])
        estimates[absent] = covariance[absent] = covariance[:, absent] = np.nan
        notes[absent] = "not answered in this group"
    return Parameters(labels, estimates, covariance, notes.tolist())
