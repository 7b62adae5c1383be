"""Infit, outfit and item-rest gamma of Rasch items, given each person's total score.

In a Rasch model the total score r is sufficient for theta, so P(h | r), the probability of category
h of an item, depends on the item parameters alone, and no theta has to be estimated. Let E, W and C
be the mean, variance and fourth central moment of a response x under P(h | r). Over the n people
whose total does not determine their response (Müller 2020),

    infit  = Σ (x − E)² / Σ W          se² = Σ (C − W²) / (Σ W)²
    outfit = Σ [(x − E)² / W] / n      se² = Σ (C / W² − 1) / n²

Goodman and Kruskal's gamma measures the association of an item with the rest score, the sum of the
other items. Over all pairs of people,

    gamma = (concordant − discordant) / (concordant + discordant)

It is compared with the gamma of the table that is expected given the totals (Kreiner 2011). With
g_h the derivative of that gamma by the cell into which response h would put a person,

    se² = Σ over people [Σ_h P(h | r) g_h² − (Σ_h P(h | r) g_h)²]

Each statistic is tested by z = (observed − expected) / se, with z² taken as chi-square with 1 df.
The mean squares have an expectation of 1. The errors take the item parameters as known.

Everything is computed from three arrays, which add up over people:

    sums      [item, 6]: n, Σ (x − E)², Σ W, Σ (C − W²), Σ (x − E)² / W and Σ (C / W² − 1)
    observed  [item, total, category]: the number of people
    products  [item, total, h, k]: Σ P(h | r) P(k | r) over the people with that total

The bootstrap gets the statistics of one replicate from `_statistics`, or of many at once from
`_of_stack`. `DIAGNOSTIC` is the test's entry in the registry, which tells a report when to run it
and how to word its finding.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.stack import Stack
from irtkit.bootstrap.statistics import Statistics
from irtkit.diagnostics.shared.cautions import joint_ml_caution, source_notes
from irtkit.diagnostics.shared.diagnostic import Statistic
from irtkit.diagnostics.shared.findings import item_test
from irtkit.diagnostics.shared.given_total import conditional_tables
from irtkit.diagnostics.shared.members import Members
from irtkit.diagnostics.shared.results import (
    MEAN_SQUARE_COLUMNS,
    ResultRecord,
    TableTest,
    notes_of,
    summary_table,
    with_bootstrap,
)
from irtkit.diagnostics.shared.stacked import stack_conditional_tables
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, resolve
from irtkit.fits.tables import with_all_items
from irtkit.models.model import Model
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, item_index
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, listing
from irtkit.support.limits import SCORE_CELLS
from irtkit.support.p_values import chi_square_p, holm_p
from irtkit.support.parallel import Seed
from irtkit.support.replicates import Executor

_MEAN_SQUARES_NOTE = (
    "These mean squares are conditional on each person's total score, so they average 1 if the "
    "items fit. Those of residual_fit and WINSTEPS use estimated thetas, and tend to be lower. "
    "Report the conditional ones."
)
_BOOTSTRAP_STATISTICS = ["infit", "outfit", "gamma_residual"]
# A variance no larger than this is zero but for rounding.
_MIN_VARIANCE = 1e-12


@dataclass(frozen=True, repr=False, eq=False)
class ConditionalFit(TableTest):
    """The result of `conditional_fit`.

    Attributes
    ----------
    table : DataFrame
        By item: `n`, the people whose total leaves the response open; `infit`, `infit_se` and
        `p_infit`; the same for `outfit`; the item-rest `gamma`, `gamma_expected`, their difference
        `gamma_residual`, `gamma_se` and `p_gamma`; `p_holm` of the smallest of an item's three
        p-values, adjusted over all of them; and `note`.
    critical_ranges, history, n_failed, seed
        Of a bootstrap; see docs/bootstrap.md, also for the columns that it adds.
    """

    table: pd.DataFrame

    def summary(self) -> Summary:
        """The table in readable form."""
        table = summary_table(
            self,
            ["n", *MEAN_SQUARE_COLUMNS, "gamma", "gamma_expected"],
            ["p_infit", "p_outfit", "p_gamma", "p_holm"],
        )
        caption = "A noisy item has mean squares above 1 and too low a gamma"
        return Summary("Conditional item fit", self._facts(), {caption: table}, notes_of(self))


@one_blas_thread
@without_regression
@with_shared_keywords
def conditional_fit(
    source: Fit | Model,
    data: Data | None = None,
    *,
    bootstrap: int = 0,
    seed: Seed = None,
    refit: bool | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    group: ByRow = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> ConditionalFit:
    """Test Rasch items against what each person's total implies, with no estimated scores.

    An incomplete row counts with its total on the items that it answers.

    Parameters
    ----------
    source : Fit or Model
        Of Rasch, partial credit or rating scale items.
    data : optional
        Responses to test instead of those that were fitted.
    {bootstrap, seed, refit, executor, progress}
    {group, items, levels, missing, reverse, freq}

    Returns
    -------
    ConditionalFit

    References
    ----------
    Müller (2020), Journal of Statistical Distributions and Applications 7, 5; Kreiner (2011),
    Applied Psychological Measurement 35, 557-561.

    Examples
    --------
    >>> import irtkit as irt
    >>> result = irt.conditional_fit(irt.fit_cml(irt.datasets.lsat7()), bootstrap=99, seed=1)
    >>> result.table["n"].tolist()
    [680, 680, 680, 680, 680]
    """
    plan = Bootstrap.of(bootstrap, seed, refit, executor, progress)
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    resolved = resolve(source, data, keywords).for_testing()
    resolved.model.refuse_several_factors()
    every_item = (item for group in resolved.model.groups for item in group.bank.items)
    non_rasch = dict.fromkeys(item.name for item in every_item if not item.is_rasch)
    if non_rasch:
        raise InputError(
            "conditional_fit is for Rasch items with a slope of 1, which rules out "
            f"{listing(non_rasch)}. Fit with fit_cml, or use sum_score_fit."
        )
    max_scores = resolved.items.max_score
    SCORE_CELLS.check(len(max_scores) * (max_scores.max() + 1) ** 2 * (max_scores.sum() + 1))
    columns = _columns(resolved)
    if not columns["n"].any():
        raise InputError(
            "Each person's total score allows only one pattern of responses, so nothing can be "
            "tested. Add items."
        )

    deviations = {
        "infit": columns["infit"] - 1,
        "outfit": columns["outfit"] - 1,
        "gamma": columns["gamma_residual"],
    }
    # A model with dependent items holds their sum, but the table has a row for each of them.
    tested = Members.of(resolved) or resolved
    table = pd.DataFrame(columns, item_index(tested.responses.names)).astype({"n": np.int64})
    p_values = {}
    for name, deviation in deviations.items():
        z = deviation / columns[f"{name}_se"]
        p_values[name] = chi_square_p(z**2, 1)
        table.insert(table.columns.get_loc(f"{name}_se") + 1, f"p_{name}", p_values[name])
    # Holm's adjustment is over all three tests of all items, and each item shows its smallest.
    p = np.array(list(p_values.values()))  # [statistic, item]
    table["p_holm"] = np.fmin.reduce(holm_p(p.ravel()).reshape(p.shape))
    reasons = ["the total scores determine every response", "a statistic cannot vary"]
    table["note"] = np.select([columns["n"] == 0, np.isnan(p).any(axis=0)], reasons, "")

    notes = source_notes(
        "conditional_fit", resolved, p_values["infit"], size="the size of the mean squares"
    )
    cautions = joint_ml_caution(resolved)
    if resolved.fit:
        cautions.append(
            "These p-values treat the estimated item parameters as known, which makes the p-values "
            "too large. Add bootstrap=1000."
        )
    # These undo `_on_bootstrap_scales`; np.positive changes nothing.
    back_transforms = dict(zip(_BOOTSTRAP_STATISTICS, (np.exp, np.exp, np.positive), strict=True))
    result = ConditionalFit(
        with_all_items(table, tested.item_notes),
        _record=ResultRecord(
            notes=[*notes, _MEAN_SQUARES_NOTE],
            cautions=cautions,
            source=resolved,
            item_notes=tested.item_notes,
            statistics=Statistics(
                _statistics,
                names=_BOOTSTRAP_STATISTICS,
                leading=_BOOTSTRAP_STATISTICS,
                two_sided=back_transforms,
                # `_of_stack` needs replicates that keep the observed totals. Those drawn from a
                # population do not.
                of_stack=None if resolved.model.groups[0].population else _of_stack,
            ),
        ),
    )
    return with_bootstrap(result, plan)


def _statistics(source: Source) -> Floats:
    """Return the statistics of one replicate, as [statistic, item]."""
    return _on_bootstrap_scales(_columns(source))


def _of_stack(stack: Stack) -> Floats:
    """Return `_statistics` for every data set of a stack, as [data set, statistic, item]."""
    # The items of all data sets stand one after another, as if they were one long test.
    sums, observed, products = stack_conditional_tables(stack)
    columns = _columns_from_sums(sums, observed, products, with_gamma_se=False)
    return _on_bootstrap_scales(columns).reshape(3, len(stack), -1).swapaxes(0, 1)


def _on_bootstrap_scales(columns: dict[str, Floats]) -> Floats:
    """Return log infit, log outfit and the gamma residual, which are roughly normal."""
    return np.array(
        [np.log(columns["infit"]), np.log(columns["outfit"]), columns["gamma_residual"]]
    )


def _columns(source: Source) -> dict[str, Floats]:
    """Return the statistics and their standard errors, as columns with a value for each item."""
    members = Members.of(source)
    if members:
        return _columns_from_sums(*_sums_with_dependence(members))
    # Each person is compared with their own group's items, and the sums add up over the groups.
    by_group = [
        conditional_tables(
            group_source.bank.rasch_eta()[None],
            group_source.responses.categories[None],
            group_source.responses,
            score_groups(group_source.responses),
            every_total=not source.model.all_invariant,
        )
        for _, _, group_source in source.by_parameters()
    ]
    sums, observed, products = (reduce(np.add, arrays) for arrays in zip(*by_group, strict=True))
    return _columns_from_sums(sums, observed, products)


def _sums_with_dependence(members: Members) -> tuple[Floats, Floats, Floats]:
    """Return `sums`, `observed` and `products` for the original items of a log-linear model.

    Such a model holds each set of dependent items as one item, their sum. `members` gives the
    probabilities of the single items in each score group, which is the people with the same items
    answered and the same total.
    """
    counts, p, totals, _ = members.by_total()  # counts and p are [item, category, score group]
    categories = np.arange(p.shape[1])
    n = counts.sum(axis=1)
    mean = categories @ p
    squared_deviation = (categories[:, None] - mean[:, None]) ** 2
    variance = (p * squared_deviation).sum(axis=1)
    fourth_moment = (p * squared_deviation**2).sum(axis=1)
    squared_residuals = (counts * squared_deviation).sum(axis=1)

    # Responses that the total determines have no variance, and are left out of the sums.
    varies = variance > _MIN_VARIANCE
    divisor = np.where(varies, variance, 1)
    terms = [
        n,
        squared_residuals,
        n * variance,
        n * (fourth_moment - variance**2),
        squared_residuals / divisor,
        n * (fourth_moment / divisor**2 - 1),
    ]
    sums = (np.array(terms) * varies).sum(axis=2).T

    # A product with this indicator matrix [score group, total] adds up the groups of each total.
    has_total = np.eye(members.responses.max_score.sum() + 1)[totals]
    observed = (counts @ has_total).transpose(0, 2, 1)
    group_products = n[:, None, None] * p[:, :, None] * p[:, None]
    products = (group_products @ has_total).transpose(0, 3, 1, 2)
    return sums, observed, products


def _columns_from_sums(
    sums: Floats, observed: Floats, products: Floats, with_gamma_se: bool = True
) -> dict[str, Floats]:
    """Return the columns by the module's formulas. An item with n = 0 gets NaN in the others."""
    n, infit_sum, variance_sum, infit_sum_variance, outfit_sum, outfit_sum_variance = sums.T
    one_or_nan = np.where(n > 0, 1.0, np.nan)
    infit_divisor = variance_sum * one_or_nan
    outfit_divisor = n * one_or_nan

    # P(k | r) sums to 1 over k, so summing the products over k leaves the expected counts.
    n_categories = products.shape[3]
    expected = (products.reshape(-1, n_categories) @ np.ones(n_categories)).reshape(observed.shape)
    gamma = _gamma(observed)[0] * one_or_nan
    gamma_expected, compute_gradient = _gamma(expected)
    gamma_se: Floats = np.full(len(n), np.nan)
    if with_gamma_se:
        # By the delta method, each person adds the variance of g_h given their total. The letters
        # are i for the item, t for the total, and h and k for categories.
        g = compute_gradient()
        mean_squares = np.einsum("ithk,ith->i", products, g**2)
        squared_means = np.einsum("ithk,ith,itk->i", products, g, g)
        gamma_se = _sd_or_nan(mean_squares - squared_means) * one_or_nan

    # The mean squares are kept above zero, since the bootstrap takes their logarithms.
    return {
        "n": n,
        "infit": np.maximum(infit_sum, 1e-300) / infit_divisor,
        "infit_se": _sd_or_nan(infit_sum_variance) / infit_divisor,
        "outfit": np.maximum(outfit_sum, 1e-300) / outfit_divisor,
        "outfit_se": _sd_or_nan(outfit_sum_variance) / outfit_divisor,
        "gamma": gamma,
        "gamma_expected": gamma_expected * one_or_nan,
        "gamma_residual": gamma - gamma_expected,
        "gamma_se": gamma_se,
    }


def _sd_or_nan(variance: Floats) -> Floats:
    return np.sqrt(np.where(variance > _MIN_VARIANCE, variance, np.nan))


def _gamma(counts: Floats) -> tuple[Floats, Callable[[], Floats]]:
    """Return each item's gamma with the rest score, and a function that computes its gradient.

    `counts` is the people by [item, total, category]. The gradient is by those counts, and has the
    same axes. It is computed only on demand, since the replicates of a stack do not need it.
    """
    _, n_totals, n_categories = counts.shape
    scores = np.arange(n_totals)[:, None]
    categories = np.arange(n_categories)
    # A rest score and a category add up to the total. An index that wraps around lands on a total
    # below its category, where there is nobody.
    table = counts[:, (scores + categories) % n_totals, categories]  # [item, rest score, category]
    lower_rest = table.cumsum(axis=1) - table
    higher_rest = table.sum(axis=1, keepdims=True) - lower_rest - table
    sign = np.sign(categories - categories[:, None]).astype(float)  # [other's category, category]

    # For a person in each cell: the people who are concordant with them minus those who are
    # discordant, and the sum of the two.
    net_concordant = (lower_rest - higher_rest) @ sign
    untied = (lower_rest + higher_rest) @ np.abs(sign)
    untied_pairs = (table * untied).sum(axis=(1, 2), keepdims=True)
    untied_pairs = np.where(untied_pairs > 1e-9, untied_pairs, np.nan)
    gamma = (table * net_concordant).sum(axis=(1, 2), keepdims=True) / untied_pairs

    def compute_gradient() -> Floats:
        # The quotient rule. Both sums count each pair from both of its ends, which gives the 2.
        by_rest_score = 2 * (net_concordant - gamma * untied) / untied_pairs
        return by_rest_score[:, (scores - categories) % n_totals, categories]

    return gamma.ravel(), compute_gradient


DIAGNOSTIC = item_test(
    conditional_fit,
    "Conditional item fit",
    "p_holm",
    statistics=[
        Statistic("Conditional infit", "_infit", "p_infit"),
        Statistic("Conditional outfit", "_outfit", "p_outfit"),
        Statistic("Item-rest gamma", "_gamma_residual", "p_gamma"),
    ],
    applies=lambda context: context.rasch,
    described=lambda _: (
        "conditional mean squares (Müller 2020) with item-rest gamma (Kreiner 2011)"
    ),
)
