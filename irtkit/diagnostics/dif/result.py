"""The result of `dif`, and the functions that build its tables from the items' tests.

`Dif` is what the user sees. Its `DifRecord` keeps what is needed to compute the impact of DIF and
the observed means for plots, which wait until they are asked for.
"""

from collections.abc import Callable, Container, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.covariate import GroupVariable
from irtkit.diagnostics.dif.impact import Impact
from irtkit.diagnostics.dif.item_test import ItemTest, p_values_of
from irtkit.diagnostics.dif.preparation import Setup
from irtkit.diagnostics.shared.results import ResultRecord, TableTest, with_bounds
from irtkit.responses.names import item_index
from irtkit.support.arrays import Flags, Floats, Texts
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary, group_in_words, with_group_names
from irtkit.support.errors import InputError
from irtkit.support.faces import unwrap
from irtkit.support.p_values import holm_p

# For each method: its title, and the words that describe its effect.
METHODS_OF_DIF = {
    "cml": ("conditional likelihood ratios", "the difference in the mean threshold, in logits"),
    "mml": ("likelihood ratios", "the mean difference in the expected item score, in points"),
    "mh": ("Mantel-Haenszel tests", "the log of the common odds ratio"),
    "logistic": ("ordinal logistic regression", "the log of the cumulative odds ratio"),
    "score": ("score-based tests", "the shift of the item's location, in units of theta"),
}
# ETS's delta is -2.35 times the log odds ratio. Its classes B and C begin at sizes of 1 and 1.5.
_DELTA_PER_LOGIT = 2.35
_MODERATE_DELTA = 1.0
_LARGE_DELTA = 1.5
# With more groups than this, the summary leaves out the differences between their means.
_MAX_GROUPS_IN_SUMMARY = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class DifRecord(ResultRecord):
    """The private part of a `Dif`."""

    setup: Setup
    purified: bool  # whether the anchors were chosen by purification
    # The names of the items with significant DIF, after adjusting for the number of tests.
    flagged: Sequence[Hashable]
    # Each item's `ItemTest.observed`.
    observed: Sequence[Callable[[], pd.DataFrame]]

    @cached_property
    @one_blas_thread
    def impact(self) -> Impact:
        return Impact.of(self.setup, self.flagged)

    def observed_means(self, names: Container[Hashable]) -> pd.DataFrame:
        """Return the observed mean responses to the named items, laid out like `Dif.curves`."""
        tables = [
            compute_means() if name in names else pd.DataFrame()
            for name, compute_means in zip(self.setup.responses.names, self.observed, strict=True)
        ]
        return stack_item_tables(self.setup, tables)


@dataclass(frozen=True, repr=False, eq=False)
class Dif(TableTest):
    """The result of `dif`.

    Attributes
    ----------
    table : DataFrame
        By item: `n`, `statistic`, `df`, `p_value`, Holm's adjustment `p_holm`, and the `group`
        with the largest effect; that `effect`, which is positive if the group scores lower than
        reference people of the same level, with its `se` or, for "mml", `effect_unsigned`;
        `ets_class` for binary items under "mh"; whether the item is an `anchor`; `p_uniform` and
        `p_nonuniform` for "mml" and "logistic"; `r2_change` for "logistic"; and `note`. A bootstrap
        adds `p_bootstrap`, `p_familywise`, and the size that each effect passes in 5% of the
        replicates, such as `effect_critical`.
    effects : DataFrame
        The effects of all groups, by `item` and `group`. A numeric covariate has one, "per SD".
    curves : DataFrame
        By `item`, `group`, and `theta` or `score`: the item's `mean` category. `plot.dif` draws it.
    method : str
    reference
        The group that the others are compared with; of a numeric covariate, its lowest third.
    history, n_failed, seed, critical_ranges
        Of a bootstrap; see docs/bootstrap.md.
    """

    table: pd.DataFrame
    effects: pd.DataFrame
    curves: pd.DataFrame
    method: str
    reference: Hashable

    @property
    def totals(self) -> pd.DataFrame:
        """By `group` and `theta`: the expected `total`, with the flagged items free."""
        return record_of(self).impact.totals.copy()

    @property
    def scores(self) -> pd.DataFrame:
        """By person: `group`, the EAP `theta`, `theta_adjusted` and the `change`."""
        return record_of(self).impact.scores.copy()

    @property
    def differences(self) -> pd.DataFrame:
        """By group: the `difference` in mean theta, `difference_adjusted` and the `change`."""
        return record_of(self).impact.differences.copy()

    def summary(self) -> Summary:
        """The table in readable form, and what the flagged items do to the groups' difference."""
        title, effect = METHODS_OF_DIF[self.method]
        record = record_of(self)
        variable = record.setup.variable
        notes = list(record.notes)
        # After a bootstrap, its p-values take the place of the asymptotic ones.
        hidden = ["p_value", "p_holm"] if len(self.history) else []
        shown = with_bounds(self, self.table.drop(columns=hidden))
        tables = {"A small p signals that the item differs between the groups": shown}
        if record.flagged and len(variable.labels) <= _MAX_GROUPS_IN_SUMMARY:
            try:
                tables[_differences_title(variable)] = self.differences
            except InputError as error:
                notes.append(str(error))
        tables = {key: with_group_names(table, variable.names) for key, table in tables.items()}
        reference = group_in_words(variable.name, self.reference)
        lower = (
            f"the group scores lower than people of the same trait level in {reference}"
            if variable.numbers is None
            else (
                f"people with a higher {variable.name} score lower than others of the same trait "
                "level"
            )
        )
        notes.append(f"The effect is {effect}. It is positive where {lower}.")
        return Summary(f"DIF by {title}", {**record.facts, **self._facts()}, tables, notes)


def _differences_title(variable: GroupVariable) -> str:
    """Return the summary's title for `Dif.differences`, which says what is subtracted from what."""
    reference, *focal = variable.labels
    compared = f"{variable.name} = {focal[0]}" if len(focal) == 1 else "each group"
    return (
        f"Difference in mean theta: {compared} minus {variable.name} = {reference}, with the "
        "flagged items shared and free"
    )


def record_of(result: Dif) -> DifRecord:
    """Return the private record behind a `Dif`."""
    record = unwrap(result)
    assert isinstance(record, DifRecord)
    return record


def effect_size_names(method: str) -> list[str]:
    """Return the columns that measure the size of an item's DIF under this method."""
    if method == "mml":
        return ["effect", "effect_unsigned"]
    if method == "logistic":
        return ["effect", "r2_change"]
    return ["effect"]


def dif_tables(
    setup: Setup, tests: list[ItemTest], anchors: Flags, extra_columns: Mapping[str, Floats]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return `Dif.table`, with a row for each item, and `Dif.effects`, by item and focal group."""
    responses = setup.responses
    method = setup.method_name
    names = item_index(responses.names)
    groups = pd.Index(setup.variable.focal, tupleize_cols=False)
    n_focal = len(groups)

    absent = np.full(n_focal, np.nan)
    by_group = {  # each as [item, focal group]
        column: np.array([test.effects.get(column, absent) for test in tests])
        for column in ("effect", "effect_unsigned" if method == "mml" else "se")
    }
    keys = {"item": names.repeat(n_focal), "group": groups.take([*range(n_focal)] * len(names))}
    effects = pd.DataFrame(keys | {column: values.ravel() for column, values in by_group.items()})
    if method == "mh":
        binary = (responses.max_score == 1).repeat(n_focal)
        effects["ets_class"] = np.where(binary, _ets_class(effects["effect"], effects["se"]), "")

    # Each item's row of the table shows the group with the largest effect.
    sizes = np.nan_to_num(np.abs(by_group.get("effect_unsigned", by_group["effect"])), nan=-1)
    largest = effects.iloc[np.arange(len(names)) * n_focal + sizes.argmax(axis=1)]
    p = p_values_of(tests)
    columns = {
        "n": ((responses.categories >= 0) @ responses.freq).astype(np.int64),
        "statistic": [test.statistic for test in tests],
        "df": [float(test.df) for test in tests],
        "p_value": p,
        "p_holm": holm_p(p),
        **{column: largest[column].to_numpy() for column in largest.columns[1:]},
        "anchor": anchors,
    }
    notes = [test.note for test in tests]
    if method in ("mml", "logistic"):
        components = [
            test.component_p_values() if test.component_p_values else (np.nan, np.nan)
            for test in tests
        ]
        p_uniform, p_nonuniform = np.array(components).T
        columns |= {"p_uniform": p_uniform, "p_nonuniform": p_nonuniform}
        for i in np.flatnonzero(np.isnan(p_uniform)):
            if not notes[i]:
                notes[i] = "no test of uniform DIF: its fit failed"
    for i in np.flatnonzero(np.isnan(extra_columns.get("p_bootstrap", []))):
        if not notes[i]:
            notes[i] = "no bootstrap p: the replicates failed, or all gave the same statistic"
    if method == "logistic":
        columns["r2_change"] = [test.r2_change for test in tests]
    return pd.DataFrame({**columns, **extra_columns, "note": notes}, names), effects


def _ets_class(effect: pd.Series, se: pd.Series) -> Texts:
    """Return the ETS class of each log odds ratio (Zieky 1993), or "" if it has no error.

    On the delta scale, C is a size of at least 1.5 that is significantly above 1. Otherwise B is a
    size of at least 1 that differs significantly from 0. The rest, A, is negligible.
    """
    size = _DELTA_PER_LOGIT * effect.abs()
    error = _DELTA_PER_LOGIT * se
    large = (size >= _LARGE_DELTA) & (size - _MODERATE_DELTA > 1.645 * error)
    moderate = (size >= _MODERATE_DELTA) & (size > 1.96 * error)
    return np.select([se.isna(), large, moderate], ["", "C", "B"], "A")


def stack_item_tables(setup: Setup, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join the items' tables of curves or observed means, of which some may be empty.

    The result names each row's item, and has the groups' labels in place of their numbers.
    """
    responses = setup.responses
    has_rows = [not table.empty for table in tables]
    if not any(has_rows):
        return pd.DataFrame(columns=["item", "group", "mean"])
    tables = list(compress(tables, has_rows))
    stacked = pd.concat(tables, ignore_index=True)
    stacked["group"] = pd.Index(setup.variable.labels, tupleize_cols=False).take(stacked["group"])
    names = item_index(compress(responses.names, has_rows))
    stacked.insert(0, "item", names.repeat([len(table) for table in tables]))
    if responses.labels:
        stacked["label"] = [responses.labels.get(name, "") for name in stacked["item"]]
    return stacked
