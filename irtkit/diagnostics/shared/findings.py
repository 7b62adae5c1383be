"""From a result to plain sentences.

Every finding uses a p-value that allows for the number of items or pairs. Asymptotic p-values that
are known to be too small never make a finding.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Plot, View, always
from irtkit.diagnostics.shared.results import GlobalTest, TableTest, table_of
from irtkit.support.arrays import Floats
from irtkit.support.display import format_p
from irtkit.support.errors import listing

LEVEL = 0.05
MOST_ITEMS_IN_SHORT, _PANELS_PER_FIGURE = 12, 15


def can_reject(plan: Bootstrap) -> bool:
    """Whether the replicates are enough for a p at the level."""
    return (plan.n + 1) * LEVEL >= 1


def trusted_column(table: pd.DataFrame, context: Context, asymptotic: str | None) -> str | None:
    """The adjusted p-values to go by. `asymptotic` names those that hold without a bootstrap."""
    bootstrapped = "p_familywise" in table
    column = "p_familywise" if bootstrapped else asymptotic
    if not context.testable or column is None:
        return None
    usable = can_reject(context.plan) if bootstrapped else context.source.model.estimator != "jml"
    return column if usable and table[column].notna().any() else None


def adjusted_p(asymptotic: str | None, result: TableTest, context: Context) -> pd.Series | None:
    """`Diagnostic.item_p`."""
    column = trusted_column(table := table_of(result), context, asymptotic)
    return None if column is None else table[column]


def misfitting(p: pd.Series | None) -> list[Hashable]:
    """The items whose adjusted p is a finding, the clearest first."""
    return [] if p is None else list(p[p <= LEVEL].sort_values(kind="stable").index)


def named(items: Iterable[object]) -> str:
    return listing(items, 10)


def about_the_model(test: GlobalTest, context: Context, text: str, size: str = "") -> list[str]:
    """`text` with the p-value, if that is a finding."""
    asymptotic = np.isnan(test.p_bootstrap)
    kind, p = ("p", test.p_value) if asymptotic else ("bootstrap p", test.p_bootstrap)
    if p > LEVEL or not context.testable:
        return []
    return [f"{text} ({kind} {format_p(p)}{size})."]


def item_test(
    function: Callable[..., TableTest], title: str, trusted: str | None, **rest: Any
) -> Diagnostic[Any]:
    """The entry of a test of items. `trusted` is as `asymptotic` above."""

    def finding(result: TableTest, context: Context) -> list[str]:
        items = misfitting(adjusted_p(trusted, result, context))
        return [_about_items(table_of(result), items, title)] if items else []

    return Diagnostic(
        function=function,
        title=title,
        subject="items",
        finding=finding,
        item_p=partial(adjusted_p, trusted),
        shares_replicates=always,
        **rest,
    )


def category_plots(result: TableTest, view: View) -> Iterator[Plot]:
    """Observed against expected responses. The short form draws those that this test flags."""
    source, table = view.context.source, table_of(result).dropna(subset="n_cells")
    flagged = misfitting(adjusted_p("p_X2_holm", result, view.context))
    # With groups or several factors there is no other figure of an item's fit.
    flagged = list(dict.fromkeys([*flagged, *(() if view.context.plain else view.flagged)]))
    shown = [name for name in flagged if name in table.index][:MOST_ITEMS_IN_SHORT]
    yield Plot(
        "Observed and expected responses" + ("" if view.full else " to the items that misfit"),
        "category_fit",
        list(table.index) if view.full else shown,
        _PANELS_PER_FIGURE // ((int(source.items.max_score.max()) + 1) * len(source.model.groups)),
    )


def _about_items(table: pd.DataFrame, items: list[Hashable], title: str) -> str:
    if "infit" not in table:
        return f"{title}: the responses to {named(items)} depart from the model."
    rows = table[table.index.isin(items)]
    z = _noisiness(rows)
    both, noisy = (z.max(axis=0) > 1) & (z.min(axis=0) < -1), z.max(axis=0) > -z.min(axis=0)
    kinds = {
        "noisier": rows.index[noisy & ~both],
        "more predictable": rows.index[~noisy & ~both],
        "noisier by one statistic and more predictable by another": rows.index[both],
    }
    parts = [
        f"{named(own)} {'is' if len(own) == 1 else 'are'} {kind} than the model expects"
        for kind, own in kinds.items()
        if len(own)
    ]
    return f"{title}: {'; '.join(parts)}."


def _noisiness(rows: pd.DataFrame) -> Floats:
    """By [statistic, item], in units that put 95% of fitting items between -1 and 1."""
    distances = []
    for name, sign in (("infit", 1), ("outfit", 1), ("gamma_residual", -1)):
        if f"{name}_lower" in rows:
            columns = rows[[f"{name}_lower", name, f"{name}_upper"]].to_numpy(float).T
            lower, value, upper = np.log(columns) if sign > 0 else columns
            distances.append(sign * (2 * value - lower - upper) / (upper - lower))
        elif name in rows:
            error = 1.96 * rows[f"{name.removesuffix('_residual')}_se"]
            distances.append(sign * ((rows[name] - (sign > 0)) / error).to_numpy(float))
    return np.nan_to_num(distances)
