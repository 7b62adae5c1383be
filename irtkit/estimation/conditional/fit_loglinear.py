"""Conditional ML of a log-linear Rasch model: `fit_cml` with dependent or split items.

`loglinear` has the likelihood, and explains cells, sums and the coefficients x. This file prepares
the items, maximises the likelihood by Newton's method, repeats the fit as a Poisson regression if
that engine is used, and packages the result. The fitted model holds each dependent set as one
partial credit item for its sum, with the log weights of its patterns in `Item.pattern_log_weights`.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from irtkit.estimation.conditional.estimator import ConditionalEstimator
from irtkit.estimation.conditional.loglinear import Cells, LogLinearLikelihood
from irtkit.estimation.conditional.poisson import poisson_regression, wants_glm
from irtkit.estimation.conditional.row_scores import loglinear_row_scores
from irtkit.estimation.rasch.existence import refuse_disconnected
from irtkit.estimation.rasch.population import rasch_population
from irtkit.estimation.rasch.specification import routing_notes
from irtkit.estimation.shared.existence import (
    refuse_constant_items,
    set_aside_reason,
    with_items_set_aside,
)
from irtkit.estimation.shared.newton import Maximum, NoMaximum, history_table, maximise
from irtkit.fits.design_based import design_notes
from irtkit.fits.forms import Covariance
from irtkit.fits.record import FitRecord
from irtkit.models.bank import Bank
from irtkit.models.record import ModelRecord
from irtkit.responses.derive import derived_responses
from irtkit.responses.encoded import Responses, encode
from irtkit.responses.keywords import Data, Keywords
from irtkit.responses.levels import Coding
from irtkit.responses.repairs import Repairs
from irtkit.responses.score_groups import score_groups
from irtkit.responses.suspects import suspect_items
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.errors import ConvergenceWarning, EstimationError, InputError, listing, warn
from irtkit.support.limits import THRESHOLDS


@dataclass(frozen=True, eq=False)
class LogLinearEstimator(ConditionalEstimator):
    """Repeats a log-linear fit on other data.

    The inherited `design` and `estimates` describe the items' sums as partial credit items. A refit
    returns, and `model` takes, a vector like `coefficients` instead.
    """

    fitted_likelihood: LogLinearLikelihood
    coefficients: Floats

    def warm_start(self, template: Responses) -> Callable[[Responses], Floats | None]:
        """Return a function from a replicate to its coefficients, or to None if the refit fails."""
        return partial(self._refit, self.fitted_likelihood.warm_covariance(self.coefficients))

    def warm_start_for_stacks(self, template: Responses) -> None:
        """Return None, since log-linear models are refitted one at a time."""
        return None

    def likelihood_of(self, responses: Responses) -> LogLinearLikelihood:
        """Return the likelihood of other responses, with the fit's cells and coefficients."""
        return LogLinearLikelihood.of(self.fitted_likelihood.cells, responses)

    def _refit(self, covariance: Floats, responses: Responses) -> Floats | None:
        maximum = self.likelihood_of(responses).max_loglik(self.coefficients, covariance)
        return maximum[0] if maximum else None

    def model(self, x: Floats) -> ModelRecord:
        """Return the model whose coefficients are x."""
        return _model_at(self.fitted.bank, self.fitted_likelihood, x)


def _model_at(bank: Bank, likelihood: LogLinearLikelihood, x: Floats) -> ModelRecord:
    """Return the items of `bank` at the coefficients x, with thresholds that sum to zero."""
    cells = likelihood.cells
    design = likelihood.sums.design
    sum_model = likelihood.sum_model(x)
    intercepts, log_weights = _centred(likelihood, sum_model.intercepts, sum_model.log_weights)
    all_log_weights = np.full(len(cells.item), -np.inf)
    all_log_weights[cells.allowed] = log_weights
    items = []
    for i, item in enumerate(bank.items):
        origin = item.coding.origin
        within = all_log_weights[cells.item == i].tolist() if origin and origin.pairs else []
        item_intercepts = intercepts[design.item == i].tolist()
        items.append(
            replace(item, intercepts=tuple(item_intercepts), pattern_log_weights=tuple(within))
        )
    return ModelRecord.single(Bank(tuple(items)), None, "cml")


def _centred(
    likelihood: LogLinearLikelihood, intercepts: Floats, log_weights: Floats
) -> tuple[Floats, Floats]:
    """Move the origin of theta so that the thresholds of the items' sums add up to zero.

    Each intercept and each cell's log weight loses its category times Σ η_(i, m_i) / Σ m_i, where
    m_i is item i's highest category. That is linear, so it applies to columns of derivatives too.
    """
    cells = likelihood.cells
    design = likelihood.sums.design
    is_highest = design.category == design.max_score[design.item]
    shift = intercepts[is_highest].sum(axis=0) / design.max_score.sum()
    lowest_sums, _ = cells.sum_range
    category_of_cell = (cells.sums - lowest_sums[cells.item])[cells.allowed]
    return (
        intercepts - np.multiply.outer(design.category, shift),
        log_weights - np.multiply.outer(category_of_cell, shift),
    )


def estimate_loglinear(
    data: Data, keywords: Keywords, repairs: Repairs, engine: str, drop_constant: bool
) -> FitRecord:
    """Fit partial credit items, with no equality constraints, under the given repairs."""
    frame = repairs.with_clean_covariates(data, keywords)
    table, keywords = repairs.read(frame, keywords)
    columns = encode(table, keywords)[0]  # the user's items, before any repair
    column_codings = columns.coding_by_name
    set_aside = _constant_columns(columns, repairs) if drop_constant else {}
    remaining = [k for k, name in enumerate(column_codings) if name not in set_aside]
    refuse_constant_items(columns.take(remaining))
    all_codings = {
        name: column_codings[name] if coding is None else coding
        for name, coding in repairs.items(columns.names, columns, frame).items()
    }
    codings = {name: coding for name, coding in all_codings.items() if name not in set_aside}
    if _count_unsplit_items(codings) < 2:
        raise InputError(
            "A Rasch model needs two items that do not depend on each other. Add items, or remove "
            "a pair from dependence=."
        )
    cells = Cells.of(derived_responses(columns, codings, frame))
    responses = derived_responses(columns, cells.trimmed(codings), frame)
    constant = list(compress(responses.names, responses.max_score < 1))
    if constant:
        raise EstimationError(
            "There is no finite estimate: everybody who contributes to the conditional likelihood "
            f"has the same score on {listing(constant)}. Leave out such items or, if they are "
            "split, merge some of the groups that they are split by."
        )
    THRESHOLDS.check(responses.max_score.sum())

    likelihood = LogLinearLikelihood.of(cells, responses)
    design = likelihood.sums.design
    refuse_disconnected(responses, design, likelihood.sums.booklets)
    # Aliased coefficients are held at zero. One always is, since the origin of theta is arbitrary.
    kept = likelihood.identified_coefficients(np.zeros(len(cells.names)))
    cells = replace(
        cells, design_matrix=cells.design_matrix[:, kept], names=[cells.names[k] for k in kept]
    )
    likelihood = replace(likelihood, cells=cells)

    n_patterns = _table_size(responses, cells)
    use_glm = wants_glm(responses, engine, n_patterns, _incomplete_rows(responses))
    maximum = _find_maximum(likelihood)
    x = maximum.x
    covariance = np.linalg.inv(maximum.terms.information)
    if responses.has_design:
        scores = loglinear_row_scores(responses, likelihood, x)
        covariance = scores.covariance(responses.sampling_units)
    result = None
    if use_glm:
        result, x, covariance = _fit_regression(responses, likelihood, x)

    model = _model_at(design.bank(responses, likelihood.sum_model(x).intercepts), likelihood, x)
    intercepts = np.concatenate([item.intercepts for item in model.bank.items])
    basis = design.centred_basis(np.ones(len(intercepts)))
    converged = maximum.converged and (result is None or bool(result.mle_retvals["converged"]))
    if not converged:
        warn(
            "The estimates did not converge and should not be used. See .history.",
            ConvergenceWarning,
        )
    title = "Log-linear Rasch model" if repairs.dependence else design.title
    fit = FitRecord(
        model=model,
        loglik=likelihood.loglik_and_gradient(x)[0],
        n=responses.n,
        n_parameters=len(x),
        converged=converged,
        history=history_table(maximum.steps),
        glm=result,
        responses=responses,
        estimator=LogLinearEstimator(design, basis, intercepts, model, likelihood, x),
        uncertainty=_DeltaMethod(model.bank, likelihood, x, covariance),
        fit_population=rasch_population,
        n_unshared_parameters=dict(
            zip(responses.names, design.n_unshared_parameters(), strict=True)
        ),
        title=f"{title} by conditional ML",
        facts={"Engine": "glm" if use_glm else "newton"},
        notes=(
            *routing_notes(columns, "conditional"),
            *suspect_items(columns),
            *_notes(responses, cells),
            *design_notes(responses),
        ),
        item_notes=dict.fromkeys(responses.names, ""),
    )
    return with_items_set_aside(fit, list(all_codings), set_aside)


def _constant_columns(columns: Responses, repairs: Repairs) -> dict[Hashable, str]:
    """Return the reason to set aside each constant column that no repair involves."""
    counts = columns.category_counts(columns.freq)
    repaired = repairs.touched_columns(columns.names)
    return {
        name: set_aside_reason(coding, counts[k])
        for k, (name, coding) in enumerate(columns.coding_by_name.items())
        if columns.max_score[k] < 1 and k not in repaired
    }


def _count_unsplit_items(codings: Mapping[Hashable, Coding]) -> int:
    """Count the items, taking all copies of a split item as one."""
    return len({coding.origin.name if coding.origin else name for name, coding in codings.items()})


def _find_maximum(likelihood: LogLinearLikelihood) -> Maximum:
    """Run Newton's method from zero. If it diverges, name the terms that move the most."""
    try:
        return maximise(likelihood.terms, np.zeros(len(likelihood.cells.names)))
    except NoMaximum as divergence:
        size = np.abs(divergence.direction)
        diverging = compress(likelihood.cells.names, size > size.max() / 3)
        # A coefficient's name is that of its term, a space, and its categories.
        terms = dict.fromkeys(name.rpartition(" ")[0] for name in diverging)
        raise EstimationError(
            f"There is no finite estimate for {listing(terms, 6)}: the responses are too sparse "
            "for so many parameters. Merge rare categories with recode=, or sum the dependent "
            "items with testlets=."
        ) from None


def _notes(responses: Responses, cells: Cells) -> list[str]:
    """Return the summary's notes on empty cells and on the thresholds of dependent items."""
    n_empty = np.bincount(cells.item, ~cells.allowed)
    empty = [f"{n:.0f} of {name}" for name, n in zip(responses.names, n_empty, strict=True) if n]
    notes = []
    if empty:
        notes.append(
            "Some responses or combinations of responses get probability 0 and no parameter, "
            "because nobody gave them, apart from people whose total score allowed no other "
            f"response. Their numbers, by item, are: {listing(empty)}."
        )
    if responses.cells:
        notes.append(
            "The thresholds shown for a locally dependent item apply when the items that it "
            "depends on are in their lowest category. .parameters() lists the interactions between "
            "the items."
        )
    return notes


@dataclass(frozen=True, eq=False)
class _DeltaMethod:
    """The covariance of the model's stored parameters, from that of the coefficients x."""

    bank: Bank
    likelihood: LogLinearLikelihood
    x: Floats
    covariance_of_x: Floats

    def covariance(self) -> Covariance:
        """Return the intercepts' covariance and, with dependence, a root of the cells' too.

        A root of a covariance matrix is a matrix R such that R R' is that matrix.
        """
        likelihood = self.likelihood
        cells = likelihood.cells
        design = likelihood.sums.design
        root = np.linalg.cholesky(self.covariance_of_x)
        sum_model = likelihood.sum_model(self.x)
        d_weights, _, d_intercepts = likelihood.jacobians(sum_model)
        intercept_root, weight_root = _centred(likelihood, d_intercepts @ root, d_weights @ root)
        matrix = intercept_root @ intercept_root.T
        # In a `Covariance`, each item's slope has a row before its intercepts.
        empty_rows = np.flatnonzero(sum_model.empty) + design.item[sum_model.empty] + 1
        unknown = dict.fromkeys(empty_rows.tolist(), "no finite estimate: nobody gave a response")
        covariance = Covariance.of_intercepts(matrix, design.max_score.tolist())
        covariance = replace(covariance, unknown=unknown)
        if not self.bank.has_dependence:
            return covariance

        all_weight_root = np.zeros((len(cells.item), len(root)))
        all_weight_root[cells.allowed] = weight_root
        intercept_root[sum_model.empty] = np.nan
        by_item = []
        for i, item in enumerate(self.bank.items):
            if item.pattern_log_weights:
                by_item.append(all_weight_root[cells.item == i])
            else:
                # The cells are the item's categories, with a row of zeros for category 0.
                by_item.append(np.pad(intercept_root[design.item == i], ((1, 0), (0, 0))))
        return replace(covariance, cell_root=np.vstack(by_item))


def _incomplete_rows(responses: Responses) -> Flags:
    """Flag the rows that answered some items but not all. One copy of a split item is enough."""
    n_items = _count_unsplit_items(responses.coding_by_name)
    n_answered = (responses.categories >= 0).sum(axis=0)
    return (n_answered > 0) & (n_answered < n_items) & (responses.freq > 0)


def _table_size(responses: Responses, cells: Cells) -> int:
    """Return the number of possible patterns, summed over at most the first 100 booklets."""
    n_cells = np.bincount(cells.item[cells.allowed])
    booklets = score_groups(responses).booklets
    return sum(math.prod(n_cells[answered].tolist()) for answered in booklets[:100])


def _fit_regression(
    responses: Responses, likelihood: LogLinearLikelihood, x: Floats
) -> tuple[Any, Floats, Floats]:
    """Repeat the fit as a Poisson regression that starts at x, as `poisson` does for plain items.

    Each class of people answers its own copies of the split items, and so has its own table of
    patterns. There is a term for each stratum, which is a total score within a class. Returns
    statsmodels' result, the coefficients and their covariance.
    """
    cells = likelihood.cells
    groups = score_groups(responses)
    lowest_sums, _ = cells.sum_range
    response_cells = cells.of_responses(responses, lowest_sums)
    tables: list[tuple[Floats, Floats, Ints]] = []
    for booklet, answered in enumerate(groups.booklets):
        in_allowed_cells = cells.allowed[response_cells[answered]].all(axis=0)
        rows = (groups.booklet[groups.of_row] == booklet) & in_allowed_cells
        if not (answered.any() and responses.freq[rows].any()):
            continue
        patterns, counts = _pattern_table(
            cells, np.flatnonzero(answered), response_cells[:, rows], responses.freq[rows]
        )
        scores = cells.sums[patterns].sum(axis=0)
        kept = np.bincount(scores, counts)[scores] > 0  # the patterns whose score somebody has
        design_rows = np.zeros((kept.sum(), len(x)))
        for cells_of_item in patterns:
            design_rows += cells.design_matrix[cells_of_item[kept]]
        class_and_score = np.c_[np.full(kept.sum(), len(tables) + 1), scores[kept]]
        tables.append((design_rows, counts[kept], class_and_score))

    design_rows, counts, class_and_score = map(np.concatenate, zip(*tables, strict=True))
    strata, stratum = np.unique(class_and_score, axis=0, return_inverse=True)
    stratum = stratum.ravel()
    names = list(cells.names)
    for class_number, score in strata:
        in_class = f" in class {class_number}" if len(tables) > 1 else ""
        names.append(f"score {score}{in_class}")
    predictors = np.column_stack([design_rows, np.eye(len(strata))[stratum]])
    # At x, these terms reproduce the number of people in each stratum.
    total_weights = np.bincount(stratum, np.exp(design_rows @ x))
    stratum_terms = np.log(np.bincount(stratum, counts) / total_weights)
    result = poisson_regression(counts, predictors, names, np.r_[x, stratum_terms])
    n = len(x)
    return result, np.asarray(result.params)[:n], np.asarray(result.cov_params())[:n, :n]


def _pattern_table(
    cells: Cells, items: Ints, response_cells: Ints, freq: Floats
) -> tuple[Ints, Floats]:
    """Return every combination of these items' allowed cells as [item, pattern], and its count.

    response_cells[item, row] covers all items, and must be an allowed cell for each of `items`.
    """
    axes = [np.flatnonzero(cells.allowed & (cells.item == i)) for i in items]
    shape = tuple(len(axis) for axis in axes)
    observed = tuple(
        np.searchsorted(axis, response_cells[i]) for axis, i in zip(axes, items, strict=True)
    )
    counts = np.bincount(np.ravel_multi_index(observed, shape), freq, math.prod(shape))
    positions = np.indices(shape).reshape(len(shape), -1)
    patterns = np.array([axis[k] for axis, k in zip(axes, positions, strict=True)])
    return patterns, counts.astype(float)
