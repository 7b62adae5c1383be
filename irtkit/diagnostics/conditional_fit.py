"""Infit, outfit and item-rest association, given each person's total score."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Floats
from irtkit._blas import one_blas_thread
from irtkit._display import Summary
from irtkit._errors import InputError, listing
from irtkit._limits import SCORE_CELLS
from irtkit._p_values import chi_square_p, holm_p
from irtkit._parallel import Seed
from irtkit.diagnostics.bootstrap.engine import Bootstrap
from irtkit.diagnostics.bootstrap.null import Statistics
from irtkit.diagnostics.bootstrap.results import TableTest
from irtkit.diagnostics.item_tests import joint_ml_caution, source_notes
from irtkit.diagnostics.residual_fit import WITH_RANGES
from irtkit.estimation.fit import Fit, with_all_items
from irtkit.estimation.source import Source, resolve
from irtkit.kernels.conditional_fit import conditional_sums
from irtkit.models.model import Model
from irtkit.responses.names import ItemSpec, item_index
from irtkit.responses.score_groups import score_groups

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
        table = self._shown(
            ["n", *WITH_RANGES, "gamma", "gamma_expected"],
            ["p_infit", "p_outfit", "p_gamma", "p_holm"],
        )
        caption = "A noisy item has mean squares above 1 and too low a gamma"
        return Summary("Conditional item fit", self._facts(), {caption: table}, self._all_notes)


@one_blas_thread
def conditional_fit(
    source: Fit | Model,
    data: Any = None,
    *,
    bootstrap: int = 0,
    seed: Seed = None,
    refit: bool | None = None,
    executor: Any = None,
    progress: bool = True,
    items: ItemSpec = None,
    levels: Any = None,
    missing: Any = None,
    reverse: ItemSpec = None,
    freq: Any = None,
) -> ConditionalFit:
    """Test Rasch items against what each person's total implies, with no estimated scores.

    An incomplete row counts with its total on the items that it answers.

    Parameters
    ----------
    source : Fit or Model
        Of Rasch, partial credit or rating scale items.
    data : optional
        Responses to test instead of those that were fitted.
    bootstrap : int
        The number of data sets to simulate, refit and test, for p-values that hold their level.
    seed, refit, executor, progress : optional
        How to run the bootstrap; see docs/bootstrap.md.
    items, levels, missing, reverse, freq : optional
        How to read `data`; see docs/responses.md.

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
    resolved = resolve(
        source, data, items=items, levels=levels, missing=missing, reverse=reverse, freq=freq
    ).without_empty_items()
    if others := [item.name for item in resolved.bank.items if not item.is_rasch]:
        raise InputError(
            f"conditional_fit is for Rasch items with a slope of 1, unlike {listing(others)}. Fit "
            "with fit_cml, or use sum_score_fit."
        )
    top = resolved.bank.top
    SCORE_CELLS.check(len(top) * (top.max() + 1) ** 2 * (top.sum() + 1))
    values = _values(resolved)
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
    table = pd.DataFrame(values, item_index(resolved.bank.names)).astype({"n": np.int64})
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
        with_all_items(table, resolved.item_notes),
        _notes=source_notes(resolved, p[0]),
        _cautions=joint_ml_caution(resolved) + ([caution] if resolved.fit else []),
        _source=resolved,
        _statistics=Statistics(_statistics, _NAMES, _NAMES, scales),
    )
    return plan.apply(result)


def _statistics(source: Source) -> Floats:
    values = _values(source)
    return np.array([np.log(values["infit"]), np.log(values["outfit"]), values["gamma_residual"]])


def _values(source: Source) -> dict[str, Floats]:
    bank, responses = source.bank, source.responses
    groups = score_groups(responses)
    booklets, bounds = groups.by_booklet(np.arange(len(groups.score)))
    rows = np.argsort(groups.of_row, kind="stable")
    row_bounds = np.append(0, np.bincount(groups.of_row).cumsum())
    sums, observed, products = conditional_sums(
        bank.rasch_eta(),
        bank.top,
        *(booklets, bounds, groups.score, row_bounds, rows),
        responses.categories,
        responses.freq,
    )
    n, squares, variance, infit_spread, standardised, outfit_spread = sums.T
    known = np.where(n > 0, 1.0, np.nan)
    gamma, (expected, rates) = _gamma(observed)[0] * known, _gamma(products.sum(axis=3))
    # By the delta method: each person adds the variance of a cell's rate, given the total.
    spread = np.einsum("ithk,ith->i", products, rates**2)
    spread -= np.einsum("ithk,ith,itk->i", products, rates, rates)
    return {
        "n": n,
        "infit": np.maximum(squares, 1e-300) / (variance * known),
        "infit_se": _root(infit_spread) / (variance * known),
        "outfit": np.maximum(standardised, 1e-300) / (n * known),
        "outfit_se": _root(outfit_spread) / (n * known),
        "gamma": gamma,
        "gamma_expected": expected * known,
        "gamma_residual": gamma - expected,
        "gamma_se": _root(spread) * known,
    }


def _root(variance: Floats) -> Floats:
    return np.sqrt(np.where(variance > 1e-12, variance, np.nan))


def _gamma(by_total: Floats) -> tuple[Floats, Floats]:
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
    rates = 2 * (net - gamma * untied) / pairs
    return gamma.ravel(), rates[:, (total - category) % n_totals, category]
