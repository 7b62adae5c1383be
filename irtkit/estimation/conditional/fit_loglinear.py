"""Conditional ML with dependent or split items."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from irtkit.estimation.conditional.estimator import ConditionalEstimator
from irtkit.estimation.conditional.loglinear import Cells, LogLinearLikelihood
from irtkit.estimation.conditional.poisson import poisson_regression, wants_glm
from irtkit.estimation.rasch.existence import refuse_disconnected
from irtkit.estimation.rasch.population import rasch_population
from irtkit.estimation.rasch.specification import routing_notes
from irtkit.estimation.shared.existence import (
    refuse_constant_items,
    set_aside_reason,
    with_items_set_aside,
)
from irtkit.estimation.shared.newton import Maximum, NoMaximum, history_table, maximise
from irtkit.fits.forms import Covariance
from irtkit.fits.record import FitRecord
from irtkit.models.bank import Bank
from irtkit.models.record import ModelRecord
from irtkit.responses.columns import as_frame
from irtkit.responses.derive import derived
from irtkit.responses.encoded import Responses, encode
from irtkit.responses.keywords import Data, Keywords
from irtkit.responses.repairs import Repairs
from irtkit.responses.score_groups import score_groups
from irtkit.responses.suspects import suspect_items
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import ConvergenceWarning, EstimationError, InputError, listing, warn
from irtkit.support.limits import THRESHOLDS


@dataclass(frozen=True, eq=False)
class LogLinearEstimator(ConditionalEstimator):
    """Its design and estimates are those of the sums, as partial credit items. A refit gives
    `coefficients` instead."""

    whole: LogLinearLikelihood
    coefficients: Floats

    def warm_start(self, like: Responses) -> Callable[[Responses], Floats | None]:
        return partial(self._refit, self.whole.warm_covariance(self.coefficients))

    def warm_start_for_stacks(self, like: Responses) -> None:
        return None

    def on(self, responses: Responses) -> LogLinearLikelihood:
        return LogLinearLikelihood.of(self.whole.cells, responses)

    def _refit(self, covariance: Floats, responses: Responses) -> Floats | None:
        found = self.on(responses).max_loglik(self.coefficients, covariance)
        return found[0] if found else None

    def model(self, x: Floats) -> ModelRecord:
        return _model(self.fitted.bank, self.whole, x)


def _model(bank: Bank, likelihood: LogLinearLikelihood, x: Floats) -> ModelRecord:
    """The sums' thresholds add up to zero."""
    own, cells, design = likelihood.summed(x), likelihood.cells, likelihood.sums.design
    intercepts, weights = _centred(likelihood, own.intercepts, own.weights)
    within = np.full(len(cells.item), -np.inf)
    within[cells.allowed] = weights
    items = (
        replace(
            item,
            intercepts=tuple(intercepts[design.item == i].tolist()),
            within=tuple(within[cells.item == i].tolist())
            if item.coding.origin and item.coding.origin.pairs
            else (),
        )
        for i, item in enumerate(bank.items)
    )
    return ModelRecord.single(Bank(tuple(items)), None, "cml")


def _centred(
    likelihood: LogLinearLikelihood, intercepts: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Of values, or of their derivatives."""
    cells, design = likelihood.cells, likelihood.sums.design
    shift = (
        intercepts[design.category == design.max_score[design.item]].sum(axis=0)
        / design.max_score.sum()
    )
    sums = (cells.sums - cells.ends[0][cells.item])[cells.allowed]
    return intercepts - np.multiply.outer(design.category, shift), weights - np.multiply.outer(
        sums, shift
    )


def estimate_loglinear(
    data: Data, keywords: Keywords, repairs: Repairs, engine: str, drop_constant: bool
) -> FitRecord:
    """For partial credit items without ties."""
    frame = as_frame(data)
    table, keywords = repairs.read(frame, keywords)
    columns = encode(table, keywords)[0]
    plain, aside = columns.coding_by_name, {}
    if drop_constant:
        counts, touched = columns.category_counts(columns.freq), repairs.columns_in(columns.names)
        aside = {
            name: set_aside_reason(plain[name], counts[k])
            for k, name in enumerate(plain)
            if columns.max_score[k] < 1 and k not in touched
        }
    refuse_constant_items(columns.take([k for k, name in enumerate(plain) if name not in aside]))
    codings = {
        name: own or plain[name]
        for name, own in repairs.items(columns.names, columns, frame).items()
    }
    everything, codings = (
        list(codings),
        {name: own for name, own in codings.items() if name not in aside},
    )
    if len({own.origin.name if own.origin else name for name, own in codings.items()}) < 2:
        raise InputError(
            "A Rasch model needs two items that do not depend on each other. Add items, or drop a "
            "pair."
        )
    cells = Cells.of(derived(columns, codings, frame))
    responses = derived(columns, cells.trimmed(codings), frame)
    if constant := list(compress(responses.names, responses.max_score < 1)):
        raise EstimationError(
            f"There is no finite estimate: all who tell anything about {listing(constant)} gave it "
            "the same score. Leave out such items, or merge the classes of a split."
        )
    THRESHOLDS.check(responses.max_score.sum())
    likelihood = LogLinearLikelihood.of(cells, responses)
    design = likelihood.sums.design
    refuse_disconnected(responses, design, likelihood.sums.booklets)
    kept = likelihood.determined(np.zeros(len(cells.names)))
    cells = replace(cells, features=cells.features[:, kept], names=[cells.names[k] for k in kept])
    likelihood = replace(likelihood, cells=cells)
    use_glm = wants_glm(responses, engine, _table_size(responses, cells), _has_gaps(responses))
    maximum = _maximum(likelihood, responses)
    x, covariance, result = maximum.x, np.linalg.inv(maximum.terms.information), None
    if use_glm:
        result, x, covariance = _regression(responses, likelihood, x)
    model = _model(design.bank(responses, likelihood.summed(x).intercepts), likelihood, x)
    intercepts = np.concatenate([item.intercepts for item in model.bank.items])
    converged = maximum.converged and (result is None or bool(result.mle_retvals["converged"]))
    if not converged:
        warn(
            "The estimates did not converge and should not be used. See .history.",
            ConvergenceWarning,
        )
    title = "Log-linear Rasch model" if repairs.dependence else design.title
    fit = FitRecord(
        model=model,
        loglik=likelihood.slope(x)[0],
        n=responses.n,
        n_parameters=len(x),
        converged=converged,
        history=history_table(maximum.steps),
        glm=result,
        responses=responses,
        estimator=LogLinearEstimator(
            design, design.centred_basis(np.ones(len(intercepts))), intercepts, model, likelihood, x
        ),
        uncertainty=_Errors(model.bank, likelihood, x, covariance),
        fit_population=rasch_population,
        own_parameters=dict(zip(responses.names, design.own_parameters(), strict=True)),
        title=f"{title} by conditional ML",
        facts={"Engine": "glm" if use_glm else "newton"},
        notes=(
            *routing_notes(columns, "conditional"),
            *suspect_items(columns),
            *_notes(responses, cells),
        ),
        item_notes=dict.fromkeys(responses.names, ""),
    )
    return with_items_set_aside(fit, everything, aside)


def _maximum(likelihood: LogLinearLikelihood, responses: Responses) -> Maximum:
    try:
        return maximise(likelihood.terms, np.zeros(len(likelihood.cells.names)))
    except NoMaximum as drift:
        size = np.abs(drift.direction)
        terms = dict.fromkeys(
            name.rpartition(" ")[0]
            for name in compress(likelihood.cells.names, size > size.max() / 3)
        )
        raise EstimationError(
            f"There is no finite estimate for {listing(terms, 6)}: the responses are too sparse "
            "for so many parameters. Merge rare categories with recode=, or add dependent items "
            "up with testlets=."
        ) from None


def _notes(responses: Responses, cells: Cells) -> list[str]:
    empty = np.bincount(cells.item, ~cells.allowed)
    each = [f"{n:.0f} of {name}" for name, n in zip(responses.names, empty, strict=True) if n]
    notes = []
    if each:
        notes.append(
            "Some cells get no weight and no parameter, since nobody has them whose total left a "
            f"choice: {listing(each)}."
        )
    if responses.cells:
        notes.append(
            "A dependent item's thresholds are those where its partners are at their lowest. "
            ".parameters() has the interactions."
        )
    return notes


@dataclass(frozen=True, eq=False)
class _Errors:
    bank: Bank
    likelihood: LogLinearLikelihood
    x: Floats
    of_x: Floats

    def covariance(self) -> Covariance:
        likelihood, root = self.likelihood, np.linalg.cholesky(self.of_x)
        own, cells, design = likelihood.summed(self.x), likelihood.cells, likelihood.sums.design
        by_weight, _, by_intercept = likelihood.rates(own)
        intercepts, weights = _centred(likelihood, by_intercept @ root, by_weight @ root)
        rows = np.flatnonzero(own.empty) + design.item[own.empty] + 1
        found = Covariance.of_intercepts(intercepts @ intercepts.T, design.max_score.tolist())
        found = replace(
            found,
            unknown=dict.fromkeys(rows.tolist(), "no finite estimate: nobody gave a response"),
        )
        if not self.bank.has_dependence:
            return found
        every = np.zeros((len(cells.item), len(root)))
        every[cells.allowed] = weights
        intercepts[own.empty] = np.nan
        parts = [
            every[cells.item == i]
            if item.within
            else np.pad(intercepts[design.item == i], ((1, 0), (0, 0)))
            for i, item in enumerate(self.bank.items)
        ]
        return replace(found, cell_root=np.vstack(parts))


def _has_gaps(responses: Responses) -> Flags:
    """By row. A complete one has one copy of every item."""
    n_items = len(
        {own.origin.name if own.origin else name for name, own in responses.coding_by_name.items()}
    )
    answered = (responses.categories >= 0).sum(axis=0)
    return (answered > 0) & (answered < n_items) & (responses.freq > 0)


def _table_size(responses: Responses, cells: Cells) -> int:
    sizes, groups = np.bincount(cells.item[cells.allowed]), score_groups(responses)
    return sum(math.prod(sizes[answered].tolist()) for answered in groups.booklets[:100])


def _regression(
    responses: Responses, likelihood: LogLinearLikelihood, x: Floats
) -> tuple[Any, Floats, Floats]:
    """The Poisson regression on each class's table of patterns, with a term for each of its
    scores."""
    cells, groups = likelihood.cells, score_groups(responses)
    place = cells.places(responses, cells.ends[0])
    tables: list[tuple[Any, ...]] = []
    for b, answered in enumerate(groups.booklets):
        axes = [np.flatnonzero(cells.allowed & (cells.item == i)) for i in np.flatnonzero(answered)]
        rows = (groups.booklet[groups.of_row] == b) & cells.allowed[place[answered]].all(axis=0)
        if not (axes and responses.freq[rows].any()):
            continue
        shape = tuple(map(len, axes))
        given = tuple(
            np.searchsorted(axis, own[rows])
            for axis, own in zip(axes, place[answered], strict=True)
        )
        counts = np.bincount(
            np.ravel_multi_index(given, shape), responses.freq[rows], math.prod(shape)
        )
        patterns = np.array(
            [
                axis[k]
                for axis, k in zip(axes, np.indices(shape).reshape(len(shape), -1), strict=True)
            ]
        )
        scores = cells.sums[patterns].sum(axis=0)
        kept = np.bincount(scores, counts)[scores] > 0
        features = sum(cells.features[own[kept]] for own in patterns)
        tables.append(
            (features, counts[kept], np.c_[np.full(kept.sum(), len(tables) + 1), scores[kept]])
        )
    features, counts, keys = map(np.concatenate, zip(*tables, strict=True))
    keys, stratum = np.unique(keys, axis=0, return_inverse=True)
    names = [f"score {score}" + f" in class {b}" * (len(tables) > 1) for b, score in keys]
    matrix = np.column_stack([features, np.eye(len(keys))[stratum := stratum.ravel()]])
    levels = np.log(np.bincount(stratum, counts) / np.bincount(stratum, np.exp(features @ x)))
    result = poisson_regression(
        counts.astype(float), matrix, [*cells.names, *names], np.r_[x, levels]
    )
    return (
        result,
        np.asarray(result.params)[: len(x)],
        np.asarray(result.cov_params())[: len(x), : len(x)],
    )
