"""Andersen's likelihood-ratio test that groups of people share their Rasch item parameters."""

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
from irtkit.diagnostics.shared.findings import LEVEL, about_the_model
from irtkit.diagnostics.shared.ranks import rank_groups
from irtkit.diagnostics.shared.rasch_sample import conditional_fit_of, sample_of
from irtkit.diagnostics.shared.results import GlobalTest, ResultRecord, notes_of, with_bootstrap
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.estimation.conditional.fit_loglinear import LogLinearEstimator
from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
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
from irtkit.support.display import Summary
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
        advice = "A small p says that the items do not work alike in these groups."
        tables, notes = {"Conditional fits": self.groups}, [*notes_of(self), advice]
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
        raise InputError("Give either group=, or split= for groups by total score.")
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    fit = conditional_fit_of(sample_of(data, "andersen_lr"), model, keywords)
    responses, estimator = fit.responses, fit.estimator
    assert isinstance(estimator, RaschEstimator)
    if group is None:
        grouping = _score_grouping(responses, "median" if split is None else split)
        responses = replace(responses, grouping=grouping)
    responses, design, start = responses.with_reference(None), estimator.design, estimator.estimates
    parts = [own for _, own in responses.by_group()]
    maxima = [ConditionalMaximum.of(part, design, start) for part in parts]
    labels = responses.group_labels
    fits = [(m.n_parameters, m.loglik) for m in maxima]
    compute = partial(_statistic, design, covariances := [m.start_covariance for m in maxima])
    if isinstance(estimator, LogLinearEstimator):
        fits, compute = _loglinear_parts(estimator, parts)
    rows = [(part.n, *own) for part, own in zip(parts, fits, strict=True)]
    groups = pd.DataFrame(
        [*rows, (fit.n, fit.n_parameters, fit.loglik)],
        pd.Index([*labels, "(all people)"], name="group", tupleize_cols=False),
        ["n", "n_parameters", "loglik"],
    )
    statistic = max(2 * (sum(loglik for _, loglik in fits) - fit.loglik), 0.0)
    if (df := sum(n for n, _ in fits) - fit.n_parameters) <= 0:
        raise InputError(
            f"The groups {listing(labels)} determine no parameter twice, so there is nothing to "
            "test. Choose other groups: extreme scores say nothing about the items."
        )
    thresholds, notes, cautions = _thresholds(responses, design, maxima), list(responses.notes), []
    notes += routing_warning(responses)
    if group is None and responses.categories[:, responses.categories.max(axis=0) >= 0].min() < 0:
        notes.append("The totals of incomplete rows were scaled up to the whole test.")
    if (open_ := thresholds[thresholds["estimate"].isna()]).size:
        where = dict.fromkeys(f"{row.item} in group {row.group}" for row in open_.itertuples())
        notes.append(f"No finite estimate for some thresholds of {listing(where, 6)}.")
        cautions.append("With such sparse groups the asymptotic p is rough. Add bootstrap=1000.")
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
                compute, ["LR"], ["LR"], of_stack=partial(_of_stack, design, covariances)
            ),
            statistic_name="Andersen's likelihood ratio",
        ),
    )
    return with_bootstrap(result, plan)


def _statistic(design: RaschDesign, covariances: list[Floats], source: Source) -> Floats:
    start, total = source.bank.rasch_eta()[design.above_zero], 0.0
    for (_, part), covariance in zip(source.responses.by_group(), covariances, strict=True):
        likelihood = ConditionalLikelihood.of(part, design)
        found = max_loglik(likelihood, start, covariance)
        total += 2 * (found[1] - likelihood.slope(start)[0]) if found else np.nan
    return np.array([[total]])


def _of_stack(design: RaschDesign, covariances: list[Floats], stack: Stack) -> Floats:
    like, memo, start = stack.design.responses, stack.design.memo, stack.eta()[:, design.above_zero]
    if _of_stack not in memo:
        parts = [(rows, StackedLikelihood.of(own, design)) for rows, own in like.by_group()]
        memo[_of_stack] = parts, StackedLikelihood.of(like, design)
    parts, whole = memo[_of_stack]
    # With no covariance, the intercepts stay where they are.
    total = -whole.maxima(stack.categories, start, 0 * covariances[0])[1]
    for (rows, likelihood), covariance in zip(parts, covariances, strict=True):
        total += likelihood.maxima(stack.categories[:, :, rows], start, covariance)[1]
    return 2 * total[:, None, None]


def _loglinear_parts(
    estimator: LogLinearEstimator, parts: list[Responses]
) -> tuple[list[tuple[int, float]], "partial[Floats]"]:
    """Each group's parameters and log-likelihood, interactions included; and a replicate's
    statistic."""
    x, fits, covariances = estimator.coefficients, [], []
    for own in map(estimator.on, parts):
        covariances.append(own.warm_covariance(x))
        if (found := own.max_loglik(x, covariances[-1])) is None:
            raise EstimationError(
                "The fit of a group did not converge. Merge small groups, or rare categories with "
                "recode=."
            )
        fits.append((len(own.determined(x)), found[1]))
    return fits, partial(_loglinear_statistic, estimator, covariances)


def _loglinear_statistic(
    estimator: LogLinearEstimator, covariances: list[Floats], source: Source
) -> Floats:
    x, total = estimator.coefficients if source.estimates is None else source.estimates, 0.0
    for (_, part), covariance in zip(source.responses.by_group(), covariances, strict=True):
        found = (likelihood := estimator.on(part)).max_loglik(x, covariance)
        total += 2 * (found[1] - likelihood.slope(x)[0]) if found else np.nan
    return np.array([[total]])


def _score_grouping(responses: Responses, split: object) -> Grouping:
    groups, highest = score_groups(responses), _highest(responses)
    scores = np.round(groups.score * highest / np.maximum(groups.highest, 1), 9)
    people = groups.people * (groups.highest > 0)
    if isinstance(split, Integral) and int(split) > 1:
        member = rank_groups(scores, people, int(split))
    else:
        cuts, telling = _cuts(scores, people, split), np.unique(scores[groups.informative])
        if isinstance(split, str) and len(telling) > 1:
            # With many people at an end, one half would hold only scores that say nothing.
            cuts = np.where(cuts < telling[-1], np.maximum(cuts, telling[0]), telling[-2])
        member = np.searchsorted(cuts, scores)
    used = np.unique(member[people > 0])
    if len(used) < 2:
        raise InputError(
            f"split={split!r} leaves everybody in one group. Give a score within the range of "
            f"{scores[people > 0].min():g} to {scores.max():g}, as in split=[{highest // 2}]."
        )
    spans = [scores[(member == g) & (people > 0)] for g in used]
    labels = tuple(f"score {own.min():.4g} to {own.max():.4g}" for own in spans)
    return Grouping(labels, np.searchsorted(used, member).clip(max=len(used) - 1)[groups.of_row])


def _highest(responses: Responses) -> int:
    """The test's highest score, in which a split item counts once."""
    tops = {
        own.origin.name if own.origin else name: len(own.codes) - 1
        for name, own in responses.coding_by_name.items()
    }
    return sum(tops.values())


def _cuts(scores: Floats, people: Floats, split: object) -> Floats:
    if isinstance(split, str) and split == "mean":
        return np.array([np.average(scores, weights=people)])
    if isinstance(split, str) and split == "median":
        order = np.argsort(scores)
        return scores[order][[np.argmax(people[order].cumsum() >= people.sum() / 2)]]
    cuts = list(split) if isinstance(split, list | tuple | range | np.ndarray) else []
    if not (cuts and all(isinstance(cut, Real) and np.isfinite(float(cut)) for cut in cuts)):
        raise InputError(
            "split must be 'median', 'mean', a number of groups from 2, or a list of scores such "
            f"as [5, 10], not {split!r}."
        )
    return np.unique(cuts).astype(float)


def _thresholds(
    responses: Responses, design: RaschDesign, maxima: list[ConditionalMaximum]
) -> pd.DataFrame:
    # The best-filled threshold tells which others are determined, and those set the origin.
    fewest = np.min([m.likelihood.counts for m in maxima], axis=0)
    support = np.minimum(
        fewest[design.item, design.category], fewest[design.item, design.category - 1]
    )
    identity = np.eye(len(support))
    from_best = [m.contrasts(identity - identity[support.argmax()])[0] for m in maxima]
    common = ~np.isnan(from_best).any(axis=0)
    tables = []
    for label, maximum in zip(responses.group_labels, maxima, strict=True):
        estimate, se = maximum.contrasts(identity - common / common.sum())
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


def _call(context: Context, **options: Any) -> AndersenLR:
    fit = context.source.fit
    data, reading = (Fit(fit), {}) if fit else context.source.responses.as_data()
    run = partial(andersen_lr, data, **reading, **context.running, **options)
    return context.plan.until_settled(
        lambda plan: run(bootstrap=plan.n), lambda result: result.p_bootstrap
    )


def _plots(result: AndersenLR, view: View) -> Iterator[Plot]:
    telling = view.full or np.fmin(result.p_bootstrap, result.p_value) <= LEVEL
    if telling and view.few_items and result.thresholds["estimate"].notna().any():
        yield Plot("Thresholds by group", "group_thresholds")


DIAGNOSTIC = Diagnostic(
    function=andersen_lr,
    title="Andersen's test",
    subject="model",
    statistics=[Statistic("Andersen")],
    applies=lambda context: context.rasch and context.source.fit is not None,
    finding=partial(
        about_the_model, text="The items do not work alike at low and high total scores"
    ),
    plots=_plots,
    call=_call,
    described=lambda _: (
        "homogeneity across total scores with the conditional likelihood-ratio test (Andersen 1973)"
    ),
)
