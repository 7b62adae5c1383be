"""Andersen's likelihood-ratio test that groups of people share their Rasch item parameters.

Under a Rasch model, conditional ML estimates the same items in any part of the sample, even in
parts that are chosen by total score. The test fits each group alone, and all people together:

    statistic = 2 [Σ_g loglik_g − loglik_all]        df = Σ_g parameters_g − parameters_all

The log-likelihoods are conditional on the total scores. Where a group leaves a category empty, the
supremum of its likelihood is used, and the threshold still counts in df. A threshold that the group
could not have determined, such as one of an item that it never saw, does not count. The source is
Andersen (1973), Psychometrika 38, 123-140.

The bootstrap gets the statistic of one replicate from `_statistic`, or of many at once from
`_of_stack`. `DIAGNOSTIC` is the test's entry in the registry, which tells a report when to run it
and how to word its finding.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.stack import Stack
from irtkit.bootstrap.statistics import Statistics
from irtkit.diagnostics.shared.cautions import routing_warning
from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Plot, Statistic, View
from irtkit.diagnostics.shared.findings import ALPHA, if_rejected, model_finding
from irtkit.diagnostics.shared.ranks import rank_groups
from irtkit.diagnostics.shared.rasch_sample import conditional_fit_of, sample_of
from irtkit.diagnostics.shared.results import (
    GlobalTest,
    ResultRecord,
    extended_if_polytomous,
    notes_of,
    with_bootstrap,
)
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.estimation.conditional.fit_loglinear import LogLinearEstimator
from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.conditional.loglinear import LogLinearLikelihood
from irtkit.estimation.conditional.maximum import ConditionalMaximum
from irtkit.estimation.conditional.stacked import StackedLikelihood
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.rasch.estimator import RaschEstimator, max_loglik
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, item_index
from irtkit.responses.rows import Grouping
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary, group_in_words, group_names, with_group_names
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import EstimationError, InputError, listing, warn
from irtkit.support.p_values import chi_square_p
from irtkit.support.parallel import Seed
from irtkit.support.replicates import Executor


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AndersenLR(GlobalTest):
    """The result of `andersen_lr`.

    Attributes
    ----------
    statistic, df, p_value, p_bootstrap
    n : int
    groups : DataFrame
        By group and for all people: `n`, `n_parameters` and the conditional `loglik`.
    thresholds : DataFrame
        By `group`, `item` and `parameter`: `estimate`, `se`, `lower`, `upper` and `note`. In each
        group, the thresholds that all groups determine sum to zero.
    history, n_failed, seed
        Of a bootstrap; see docs/bootstrap.md.
    """

    n: int
    groups: pd.DataFrame
    thresholds: pd.DataFrame

    def summary(self) -> Summary:
        """The test in readable form."""
        advice = "The small p-value shows that the item parameters differ between these groups."
        source = self._record.source
        assert source is not None
        names = group_names(source.responses.covariate, source.responses.group_labels)
        tables = {"Conditional fits": with_group_names(self.groups, names)}
        notes = [*notes_of(self), *if_rejected(self, advice)]
        return Summary("Andersen's likelihood-ratio test", self._facts(), tables, notes)


@one_blas_thread
@without_regression
@with_shared_keywords
def andersen_lr(
    data: Data | Fit,
    group: ByRow = None,
    *,
    split: str | int | Sequence[float] | None = None,
    model: str | None = None,
    bootstrap: int = 0,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool = True,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> AndersenLR:
    """Test whether a Rasch model's items are the same in groups of people.

    Parameters
    ----------
    data : DataFrame, array, an object with ``to_pandas()``, or a Fit of a Rasch model
    group : column name or array, optional
        Each row's group. Without it the people are split by their total score.
    split : {"median", "mean"}, int or list of scores, optional
        The score groups: up to the median (the default) or the mean against the rest; a number of
        groups of about equal size; or the highest score of each group but the last. The total of
        an incomplete row is scaled up to the whole test.
    model : {"pcm", "rasch", "rsm"}, optional
        As in `fit_cml`.
    {bootstrap, seed, executor, progress}
    {items, levels, missing, reverse, freq}

    Returns
    -------
    AndersenLR

    References
    ----------
    Andersen (1973), Psychometrika 38, 123-140.

    Examples
    --------
    >>> import irtkit as irt
    >>> verbal = irt.datasets.verbal_aggression()
    >>> irt.andersen_lr(verbal, "gender", items="S1WantCurse-S1DoShout").df
    11
    """
    plan = Bootstrap.of(bootstrap, seed, True, executor, progress)
    if group is not None and split is not None:
        raise InputError("Give either group=, or split= for groups by total score, but not both.")
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    fit = conditional_fit_of(sample_of(data, "andersen_lr"), model, keywords)
    responses, estimator = fit.responses, fit.estimator
    assert isinstance(estimator, RaschEstimator)
    if group is None:
        grouping = _score_grouping(responses, "median" if split is None else split)
        responses = replace(responses, grouping=grouping)
    responses = responses.with_reference(None)
    labels = responses.group_labels
    design = estimator.design

    by_group = [group_responses for _, group_responses in responses.by_group()]
    maxima = [ConditionalMaximum.of(part, design, estimator.estimates) for part in by_group]
    covariances = [maximum.start_covariance for maximum in maxima]
    if isinstance(estimator, LogLinearEstimator):
        group_fits, replicate_statistic = _fit_loglinear_groups(estimator, by_group)
    else:
        group_fits = [(maximum.n_parameters, maximum.loglik) for maximum in maxima]
        replicate_statistic = partial(_statistic, design, covariances)
    rows = [(part.n, *group_fit) for part, group_fit in zip(by_group, group_fits, strict=True)]
    groups = pd.DataFrame(
        [*rows, (fit.n, fit.n_parameters, fit.loglik)],
        pd.Index([*labels, "(all people)"], name="group", tupleize_cols=False),
        ["n", "n_parameters", "loglik"],
    )
    statistic = max(2 * (sum(loglik for _, loglik in group_fits) - fit.loglik), 0.0)
    df = sum(n_parameters for n_parameters, _ in group_fits) - fit.n_parameters
    if df <= 0:
        raise InputError(
            f"The groups {listing(labels)} have no parameter that can be estimated in two of them, "
            "so there is nothing to test. Choose other groups: people with the lowest or the "
            "highest possible score give no information about the items."
        )

    thresholds = _threshold_table(responses, design, maxima)
    notes = [*responses.notes, *routing_warning(responses)]
    cautions = []
    if group is None and _has_incomplete_rows(responses):
        notes.append("The totals of incomplete rows were scaled up to the whole test.")
    undetermined = thresholds[thresholds["estimate"].isna()]
    if undetermined.size:
        places = dict.fromkeys(
            f"{row.item} in {group_in_words(responses.covariate, row.group)}"
            for row in undetermined.itertuples()
        )
        notes.append(f"No finite estimate for some thresholds of {listing(places, 6)}.")
        cautions.append(
            "With such sparse groups the asymptotic p-value is only a rough guide. Add "
            "bootstrap=1000."
        )
        if not plan.n:
            warn(f"{notes[-1]} {cautions[-1]}")
    result = AndersenLR(
        statistic=statistic,
        df=df,
        p_value=float(chi_square_p(statistic, df)),
        n=fit.n,
        groups=groups,
        thresholds=thresholds,
        _record=ResultRecord(
            notes=notes,
            cautions=cautions,
            source=Source(fit, fit.model, responses, fit, fit.item_notes),
            statistics=Statistics(
                replicate_statistic,
                names=["LR"],
                leading=["LR"],
                of_stack=partial(_of_stack, design, covariances),
            ),
            statistic_name="Andersen's likelihood ratio",
        ),
    )
    return with_bootstrap(result, plan)


def _has_incomplete_rows(responses: Responses) -> bool:
    """Return whether any row has both a response and a missing one."""
    answered_rows = responses.categories.max(axis=0) >= 0
    return bool(responses.categories[:, answered_rows].min() < 0)


def _statistic(design: RaschDesign, covariances: list[Floats], source: Source) -> Floats:
    """Return the likelihood ratio of one replicate as a 1 × 1 array; NaN if a group's fit fails.

    The replicate has been refitted, so its model holds the estimates for all people. Each group's
    BFGS starts there, with the group's matrix in `covariances` as its inverse Hessian. The gains in
    log-likelihood add up to half the statistic.
    """
    common_intercepts = source.bank.rasch_eta()[design.above_zero]
    likelihoods = [
        ConditionalLikelihood.of(rows, design) for _, rows in source.responses.by_group()
    ]
    maxima = [
        max_loglik(likelihood, common_intercepts, covariance)
        for likelihood, covariance in zip(likelihoods, covariances, strict=True)
    ]
    return _likelihood_ratio(likelihoods, maxima, common_intercepts)


def _likelihood_ratio(
    likelihoods: Sequence[ConditionalLikelihood | LogLinearLikelihood],
    maxima: Sequence[tuple[Floats, float] | None],
    common: Floats,
) -> Floats:
    """Return twice the groups' gain in log-likelihood over the `common` estimates, as [1, 1]."""
    statistic = 0.0
    for likelihood, maximum in zip(likelihoods, maxima, strict=True):
        if maximum is None:
            return np.array([[np.nan]])
        _, group_loglik = maximum
        common_loglik, _ = likelihood.loglik_and_gradient(common)
        statistic += 2 * (group_loglik - common_loglik)
    return np.array([[statistic]])


def _of_stack(design: RaschDesign, covariances: list[Floats], stack: Stack) -> Floats:
    """Return `_statistic` for every data set of a stack, as [data set, 1, 1]."""
    template = stack.design.responses
    common_intercepts = stack.eta()[:, design.above_zero]
    # All stacks of a bootstrap have the same rows and totals, so the likelihoods are set up once.
    memo = stack.design.memo
    if _of_stack not in memo:
        by_group = [
            (rows, StackedLikelihood.of(responses, design))
            for rows, responses in template.by_group()
        ]
        memo[_of_stack] = by_group, StackedLikelihood.of(template, design)
    by_group, all_people = memo[_of_stack]

    # With a covariance of zero BFGS cannot move the intercepts, so this evaluates the likelihood.
    _, common_logliks = all_people.maxima(stack.categories, common_intercepts, 0 * covariances[0])
    gain = -common_logliks
    for (rows, likelihood), covariance in zip(by_group, covariances, strict=True):
        categories = stack.categories[:, :, rows]
        _, group_logliks = likelihood.maxima(categories, common_intercepts, covariance)
        gain += group_logliks
    return 2 * gain[:, None, None]


def _fit_loglinear_groups(
    estimator: LogLinearEstimator, by_group: list[Responses]
) -> tuple[list[tuple[int, float]], "partial[Floats]"]:
    """Fit a log-linear Rasch model in each group, with its interactions between items.

    Return each group's number of parameters and log-likelihood, and the function that computes the
    statistic of a replicate.
    """
    start = estimator.coefficients
    group_fits = []
    covariances = []
    for responses in by_group:
        likelihood = estimator.likelihood_of(responses)
        covariance = likelihood.warm_covariance(start)
        maximum = likelihood.max_loglik(start, covariance)
        if maximum is None:
            raise EstimationError(
                "The fit of a group did not converge. Merge small groups, or rare categories with "
                "recode=."
            )
        _, loglik = maximum
        group_fits.append((len(likelihood.identified_coefficients(start)), loglik))
        covariances.append(covariance)
    return group_fits, partial(_loglinear_statistic, estimator, covariances)


def _loglinear_statistic(
    estimator: LogLinearEstimator, covariances: list[Floats], source: Source
) -> Floats:
    """Return `_statistic` for a log-linear Rasch model."""
    common_coefficients = estimator.coefficients if source.estimates is None else source.estimates
    likelihoods = [estimator.likelihood_of(rows) for _, rows in source.responses.by_group()]
    maxima = [
        likelihood.max_loglik(common_coefficients, covariance)
        for likelihood, covariance in zip(likelihoods, covariances, strict=True)
    ]
    return _likelihood_ratio(likelihoods, maxima, common_coefficients)


def _score_grouping(responses: Responses, split: object) -> Grouping:
    """Divide the people by total score, as the argument `split` of `andersen_lr` asks.

    The total of an incomplete row is scaled up to the whole test. A score that equals a cut goes to
    the lower group, and groups that hold nobody are dropped.
    """
    # The arrays below have an entry for each distinct pair of answered items and total score.
    totals = score_groups(responses)
    max_total = _max_total(responses)
    scores = np.round(totals.score * max_total / np.maximum(totals.highest, 1), 9)
    people = totals.people * (totals.highest > 0)  # without those who answered nothing
    if isinstance(split, Integral) and int(split) > 1:
        group_of_score = rank_groups(scores, people, int(split))
    else:
        cuts = _cut_scores(scores, people, split)
        informative = np.unique(scores[totals.informative])
        if isinstance(split, str) and len(informative) > 1:
            # With many people at the floor or the ceiling, the mean or median could leave one half
            # with only extreme scores, which say nothing about the items. So the cut moves inward
            # until both halves have an informative score.
            cuts = np.where(
                cuts < informative[-1], np.maximum(cuts, informative[0]), informative[-2]
            )
        group_of_score = np.searchsorted(cuts, scores)

    occupied = np.unique(group_of_score[people > 0])
    if len(occupied) < 2:
        raise InputError(
            f"split={split!r} leaves everybody in one group. Give a score within the range of "
            f"{scores[people > 0].min():g} to {scores.max():g}, as in split=[{max_total // 2}]."
        )
    labels = []
    for group in occupied:
        group_scores = scores[(group_of_score == group) & (people > 0)]
        labels.append(f"score {group_scores.min():.4g} to {group_scores.max():.4g}")
    renumbered = np.searchsorted(occupied, group_of_score).clip(max=len(occupied) - 1)
    return Grouping(tuple(labels), renumbered[totals.of_row])


def _max_total(responses: Responses) -> int:
    """Return the test's highest total score, in which the copies of a split item count once."""
    max_scores = {}
    for name, coding in responses.coding_by_name.items():
        original_name = coding.origin.name if coding.origin else name
        max_scores[original_name] = len(coding.codes) - 1
    return sum(max_scores.values())


def _cut_scores(scores: Floats, people: Floats, split: object) -> Floats:
    """Return the highest score of each group but the last: the mean, the median or those listed."""
    if isinstance(split, str) and split == "mean":
        return np.array([np.average(scores, weights=people)])
    if isinstance(split, str) and split == "median":
        order = np.argsort(scores)
        reaches_half = people[order].cumsum() >= people.sum() / 2
        return scores[order][[np.argmax(reaches_half)]]
    cuts = list(split) if isinstance(split, list | tuple | range | np.ndarray) else []
    if not (cuts and all(isinstance(cut, Real) and np.isfinite(float(cut)) for cut in cuts)):
        raise InputError(
            "split must be 'median', 'mean', a number of groups from 2, or a list of scores such "
            f"as [5, 10], not {split!r}."
        )
    return np.unique(cuts).astype(float)


def _threshold_table(
    responses: Responses, design: RaschDesign, maxima: list[ConditionalMaximum]
) -> pd.DataFrame:
    """Return each group's thresholds with their standard errors and 95% confidence limits.

    Conditional ML determines only differences between thresholds. To make the groups comparable,
    each is centred on the same set of thresholds: those that every group determines.
    """
    # A threshold lies between two categories. The reference is the threshold whose rarer category
    # has the most people, in the group where it has the fewest.
    min_counts = np.min([maximum.likelihood.counts for maximum in maxima], axis=0)
    rarer_count = np.minimum(
        min_counts[design.item, design.category], min_counts[design.item, design.category - 1]
    )
    reference = rarer_count.argmax()
    # A threshold counts as determined if its difference from the reference is.
    identity = np.eye(len(rarer_count))
    differences = [maximum.contrasts(identity - identity[reference])[0] for maximum in maxima]
    determined_by_all = ~np.isnan(differences).any(axis=0)
    centring = identity - determined_by_all / determined_by_all.sum()

    tables = []
    for label, maximum in zip(responses.group_labels, maxima, strict=True):
        estimate, se = maximum.contrasts(centring)
        margin = NormalDist().inv_cdf(0.975) * se
        columns = {
            "group": [label] * len(se),
            "item": item_index(responses.names).take(design.item),
            "parameter": [f"threshold{k}" for k in design.category],
            "estimate": estimate,
            "se": se,
            "lower": estimate - margin,
            "upper": estimate + margin,
            "note": np.where(np.isnan(se), "no finite estimate in this group", ""),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def _run_for_report(context: Context, **options: Any) -> AndersenLR:
    """Run the test for a report, and again with more replicates if its p-value is near alpha."""
    fit = context.source.fit
    data, keywords = (Fit(fit), {}) if fit else context.source.responses.as_data()
    run = partial(andersen_lr, data, **keywords, **context.running, **options)
    return context.plan.until_settled(
        lambda plan: run(bootstrap=plan.n), lambda result: result.p_bootstrap
    )


def _plots(result: AndersenLR, view: View) -> Iterator[Plot]:
    """Yield the plot of the thresholds by group, in a full report or if the test rejects."""
    wanted = view.full or np.fmin(result.p_bootstrap, result.p_value) <= ALPHA
    if wanted and view.few_items and result.thresholds["estimate"].notna().any():
        yield Plot("Thresholds by group", "group_thresholds")


DIAGNOSTIC = Diagnostic(
    function=andersen_lr,
    title="Andersen's test",
    subject="model",
    statistics=[Statistic("Andersen")],
    applies=lambda context: context.rasch and context.source.fit is not None,
    finding=partial(model_finding, text="The items do not work alike at low and high total scores"),
    plots=_plots,
    call=_run_for_report,
    described=lambda test: (
        f"Item parameters were compared between {len(test.groups) - 1} groups by total score, with "
        f"the conditional likelihood-ratio test (Andersen 1973){extended_if_polytomous(test)}."
    ),
)
