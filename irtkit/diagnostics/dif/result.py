"""The result of `dif`."""

from collections.abc import Callable, Container, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.impact import Impact
from irtkit.diagnostics.dif.item_test import ItemTest, p_values_of
from irtkit.diagnostics.dif.preparation import Setup
from irtkit.diagnostics.shared.results import ResultRecord, TableTest
from irtkit.responses.names import item_index
from irtkit.support.arrays import Flags, Floats, Texts
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.errors import InputError
from irtkit.support.faces import unwrap
from irtkit.support.p_values import holm_p

# Each method's title, and what its effect is.
METHODS_OF_DIF = {
    "cml": ("conditional likelihood ratios", "the difference in the mean threshold, in logits"),
    "mml": ("likelihood ratios", "the mean difference in the expected item score, in points"),
    "mh": ("Mantel-Haenszel tests", "the log of the common odds ratio"),
    "logistic": ("ordinal logistic regression", "the log of the cumulative odds ratio"),
    "score": ("score-based tests", "the shift of the item's location, in units of theta"),
}
# ETS's delta is -2.35 times the log odds ratio, and its classes begin at 1 and 1.5.
_DELTA, _MODERATE, _LARGE = 2.35, 1.0, 1.5
_MOST_GROUPS_IN_SUMMARY = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class DifRecord(ResultRecord):
    setup: Setup
    flagged: Sequence[Hashable]
    observed: Sequence[Callable[[], pd.DataFrame]]

    @cached_property
    @one_blas_thread
    def impact(self) -> Impact:
        return Impact.of(self.setup, self.flagged)

    def observed_means(self, names: Container[Hashable]) -> pd.DataFrame:
        """Of some items, laid out like `Dif.curves`."""
        each = zip(self.setup.responses.names, self.observed, strict=True)
        return stacked(
            self.setup, [own() if name in names else pd.DataFrame() for name, own in each]
        )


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
        (title, effect), record = METHODS_OF_DIF[self.method], record_of(self)
        variable, notes = record.setup.variable, list(record.notes)
        lower = (
            f"the group scores lower than people of the same level in group {self.reference}"
            if variable.numbers is None
            else f"people with a higher {variable.name} score lower than others of the same level"
        )
        hidden = ["p_value", "p_holm"] if len(self.history) else []
        tables = {
            "A small p signals that the item differs between the groups": self.table.drop(
                columns=hidden
            )
        }
        if record.flagged and len(variable.labels) <= _MOST_GROUPS_IN_SUMMARY:
            try:
                tables[
                    f"Mean theta less that of {self.reference}, with the flagged items shared and "
                    "free"
                ] = self.differences
            except InputError as error:
                notes.append(str(error))
        notes.append(f"The effect is {effect}. It is positive where {lower}.")
        return Summary(f"DIF by {title}", {**record.facts, **self._facts()}, tables, notes)


def record_of(result: Dif) -> DifRecord:
    record = unwrap(result)
    assert isinstance(record, DifRecord)
    return record


def sizes_of(method: str) -> list[str]:
    """The measures of an effect's size."""
    return ["effect", *{"mml": ["effect_unsigned"], "logistic": ["r2_change"]}.get(method, [])]


def dif_tables(
    setup: Setup, tests: list[ItemTest], anchors: Flags, more: Mapping[str, Floats]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`Dif.table`, with `more` columns, and `Dif.effects`."""
    responses, method = setup.responses, setup.name
    names, focal = item_index(responses.names), setup.variable.focal
    groups, absent = pd.Index(focal, tupleize_cols=False), np.full(len(focal), np.nan)
    values = {
        name: np.array([test.effects.get(name, absent) for test in tests])
        for name in ("effect", "effect_unsigned" if method == "mml" else "se")
    }
    keys = {
        "item": names.repeat(len(focal)),
        "group": groups.take([*range(len(focal))] * len(names)),
    }
    effects = pd.DataFrame(keys | {name: v.ravel() for name, v in values.items()})
    if method == "mh":
        binary = (responses.max_score == 1).repeat(len(focal))
        effects["ets_class"] = np.where(binary, _ets_class(effects["effect"], effects["se"]), "")
    largest = np.nan_to_num(np.abs(values.get("effect_unsigned", values["effect"])), nan=-1)
    rows = effects.iloc[np.arange(len(names)) * len(focal) + largest.argmax(axis=1)]
    columns = {
        "n": ((responses.categories >= 0) @ responses.freq).astype(np.int64),
        "statistic": [test.statistic for test in tests],
        "df": [float(test.df) for test in tests],
        "p_value": (p := p_values_of(tests)),
        "p_holm": holm_p(p),
        **{name: rows[name].to_numpy() for name in rows.columns[1:]},
        "anchor": anchors,
    }
    notes = [test.note for test in tests]
    if method in ("mml", "logistic"):
        parts = np.array([test.parts() if test.parts else (np.nan, np.nan) for test in tests])
        columns |= {"p_uniform": parts[:, 0], "p_nonuniform": parts[:, 1]}
        notes = [
            note or "no test of uniform DIF: its fit failed" * bool(np.isnan(uniform))
            for note, uniform in zip(notes, parts[:, 0], strict=True)
        ]
    if method == "logistic":
        columns["r2_change"] = [test.r2_change for test in tests]
    return pd.DataFrame({**columns, **more, "note": notes}, names), effects


def _ets_class(effect: pd.Series, se: pd.Series) -> Texts:
    """B is moderate and differs from 0; C is large and exceeds moderate (Zieky 1993)."""
    size, error = _DELTA * effect.abs(), _DELTA * se
    large = (size >= _LARGE) & (size - _MODERATE > 1.645 * error)
    moderate = (size >= _MODERATE) & (size > 1.96 * error)
    return np.select([se.isna(), large, moderate], ["", "C", "B"], "A")


def stacked(setup: Setup, parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Each item's `ItemTest.curves` as one table."""
    responses, drawn = setup.responses, [not part.empty for part in parts]
    if not any(drawn):
        return pd.DataFrame(columns=["item", "group", "mean"])
    parts = list(compress(parts, drawn))
    table = pd.concat(parts, ignore_index=True)
    table["group"] = pd.Index(setup.variable.labels, tupleize_cols=False).take(table["group"])
    table.insert(0, "item", item_index(compress(responses.names, drawn)).repeat([*map(len, parts)]))
    if responses.labels:
        table["label"] = [responses.labels.get(name, "") for name in table["item"]]
    return table
