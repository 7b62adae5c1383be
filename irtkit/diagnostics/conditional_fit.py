"""Infit, outfit and item-rest association, given each person's total score."""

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
    WITH_RANGES,
    ResultRecord,
    TableTest,
    notes_of,
    shown,
    with_bootstrap,
)
from irtkit.diagnostics.shared.stacked import given_totals_in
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

_TWO_INFITS = (
    "These mean squares are given each person's total, so they average 1 if the items fit. Those "
    "of residual_fit and WINSTEPS are at estimated scores, and run lower. Report these."
)
_NAMES = ["infit", "outfit", "gamma_residual"]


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
        table = shown(
            self,
            ["n", *WITH_RANGES, "gamma", "gamma_expected"],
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
    if others := dict.fromkeys(item.name for item in every_item if not item.is_rasch):
        raise InputError(
            f"conditional_fit is for Rasch items with a slope of 1, unlike {listing(others)}. Fit "
            "with fit_cml, or use sum_score_fit."
        )
    max_score = resolved.items.max_score
    SCORE_CELLS.check(len(max_score) * (max_score.max() + 1) ** 2 * (max_score.sum() + 1))
    values, shown_items = _values(resolved), Members.of(resolved) or resolved
    if not values["n"].any():
        raise InputError(
            "Every total score fixes its responses, so nothing can be tested. Add items."
        )
    p = np.array(
        [
            chi_square_p((deviation / values[f"{name}_se"]) ** 2, 1)
            for name, deviation in (
                ("infit", values["infit"] - 1),
                ("outfit", values["outfit"] - 1),
                ("gamma", values["gamma_residual"]),
            )
        ]
    )
    table = pd.DataFrame(values, item_index(shown_items.responses.names)).astype({"n": np.int64})
    for name, own in zip(("infit", "outfit", "gamma"), p, strict=True):
        table.insert(table.columns.get_loc(f"{name}_se") + 1, f"p_{name}", own)
    table["p_holm"] = np.fmin.reduce(holm_p(p.ravel()).reshape(p.shape))
    reasons = ["the totals fix every response", "a statistic cannot vary"]
    table["note"] = np.select([values["n"] == 0, np.isnan(p).any(axis=0)], reasons, "")
    caution = (
        "These p-values take the item parameters as known, which makes them too large. Add "
        "bootstrap=1000."
    )
    scales = dict(zip(_NAMES, (np.exp, np.exp, np.positive), strict=True))
    result = ConditionalFit(
        with_all_items(table, shown_items.item_notes),
        _record=ResultRecord(
            notes=[
                *source_notes(
                    "conditional_fit", resolved, p[0], size="the size of the mean squares"
                ),
                _TWO_INFITS,
            ],
            cautions=joint_ml_caution(resolved) + ([caution] if resolved.fit else []),
            source=resolved,
            item_notes=shown_items.item_notes,
            statistics=Statistics(
                _statistics,
                _NAMES,
                _NAMES,
                scales,
                of_stack=None if resolved.model.groups[0].population else _of_stack,
            ),
        ),
    )
    return with_bootstrap(result, plan)


def _statistics(source: Source) -> Floats:
    return _on_their_scales(_values(source))


def _of_stack(stack: Stack) -> Floats:
    return (
        _on_their_scales(_from_sums(*given_totals_in(stack), errors=False))
        .reshape(3, len(stack), -1)
        .swapaxes(0, 1)
    )


def _on_their_scales(values: dict[str, Floats]) -> Floats:
    return np.array([np.log(values["infit"]), np.log(values["outfit"]), values["gamma_residual"]])


def _member_sums(members: Members) -> tuple[Floats, Floats, Floats]:
    """As `conditional_tables`."""
    counts, p, totals, _ = members.by_total()
    n, category = counts.sum(axis=1), np.arange(p.shape[1])
    square = (category[:, None] - (category @ p)[:, None]) ** 2
    variance, fourth, squares = (
        (a * b).sum(axis=1) for a, b in ((p, square), (p, square**2), (counts, square))
    )
    scale = np.where(varies := variance > 1e-12, variance, 1)
    terms = [
        n,
        squares,
        n * variance,
        n * (fourth - variance**2),
        squares / scale,
        n * (fourth / scale**2 - 1),
    ]
    level = np.eye(members.responses.max_score.sum() + 1)[totals]
    return (
        (np.array(terms) * varies).sum(axis=2).T,
        (counts @ level).transpose(0, 2, 1),
        ((n[:, None, None] * p[:, :, None] * p[:, None]) @ level).transpose(0, 3, 1, 2),
    )


def _values(source: Source) -> dict[str, Floats]:
    if members := Members.of(source):
        return _from_sums(*_member_sums(members))
    # Each person is compared with their own group's items, and the sums add up over the groups.
    by_group = [
        conditional_tables(
            part.bank.rasch_eta()[None],
            part.responses.categories[None],
            part.responses,
            score_groups(part.responses),
        )
        for _, _, part in source.by_parameters()
    ]
    sums, observed, products = (reduce(np.add, tables) for tables in zip(*by_group, strict=True))
    return _from_sums(sums, observed, products)


def _from_sums(
    sums: Floats, observed: Floats, products: Floats, errors: bool = True
) -> dict[str, Floats]:
    n, squares, variance, infit_spread, standardised, outfit_spread = sums.T
    known, ones = np.where(n > 0, 1.0, np.nan), np.ones(products.shape[3])
    by_total = (products.reshape(-1, len(ones)) @ ones).reshape(observed.shape)
    gamma, (expected, rates) = _gamma(observed)[0] * known, _gamma(by_total)
    gamma_se: Floats = known * np.nan
    if errors:
        # By the delta method: each person adds the variance of a cell's rate, given the total.
        spread = np.einsum("ithk,ith->i", products, (own := rates()) ** 2)
        gamma_se = _root(spread - np.einsum("ithk,ith,itk->i", products, own, own)) * known
    return {
        "n": n,
        "infit": np.maximum(squares, 1e-300) / (variance * known),
        "infit_se": _root(infit_spread) / (variance * known),
        "outfit": np.maximum(standardised, 1e-300) / (n * known),
        "outfit_se": _root(outfit_spread) / (n * known),
        "gamma": gamma,
        "gamma_expected": expected * known,
        "gamma_residual": gamma - expected,
        "gamma_se": gamma_se,
    }


def _root(variance: Floats) -> Floats:
    return np.sqrt(np.where(variance > 1e-12, variance, np.nan))


def _gamma(by_total: Floats) -> tuple[Floats, Callable[[], Floats]]:
    """Goodman and Kruskal's gamma of item and rest score, and its derivative by each cell."""
    _, n_totals, width = by_total.shape
    total, category = np.arange(n_totals)[:, None], np.arange(width)
    table = by_total[:, (total + category) % n_totals, category]  # [item, rest, category]
    lower = table.cumsum(axis=1) - table
    higher = table.sum(axis=1, keepdims=True) - lower - table
    order = np.sign(category - category[:, None]).astype(float)
    # The people who are concordant with a cell less those discordant, and the two together.
    net, untied = (lower - higher) @ order, (lower + higher) @ np.abs(order)
    pairs = (table * untied).sum(axis=(1, 2), keepdims=True)
    pairs = np.where(pairs > 1e-9, pairs, np.nan)
    gamma = (table * net).sum(axis=(1, 2), keepdims=True) / pairs
    back = (total - category) % n_totals
    return gamma.ravel(), lambda: (2 * (net - gamma * untied) / pairs)[:, back, category]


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
        "item fit with conditional infit and outfit (Müller 2020) and item-rest gamma "
        "(Kreiner 2011)"
    ),
)
