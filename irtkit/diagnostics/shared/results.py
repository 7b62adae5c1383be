"""What the results of tests have in common."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from irtkit.bootstrap.null import Null, bootstrap_p, history_of
from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.statistics import Statistics
from irtkit.fits.source import Source
from irtkit.support.arrays import Floats
from irtkit.support.display import format_p
from irtkit.support.errors import counted
from irtkit.support.faces import Face, unwrap

# The mean squares as `shown` lays them out after a bootstrap.
WITH_RANGES = ["infit", "infit_range", "outfit", "outfit_range"]


@dataclass(frozen=True, eq=False, kw_only=True)
class ResultRecord:
    """What a result holds besides its public tables and numbers."""

    notes: Sequence[str] = ()
    # Cautions about the asymptotic p-values, which a bootstrap makes needless.
    cautions: Sequence[str] = ()
    facts: Mapping[str, str] = field(default_factory=dict)
    source: Source | None = None
    # Of the table's items, if they are not those of the source.
    item_notes: Mapping[Hashable, str] | None = None
    statistics: Statistics | None = None
    # What `history` holds, and its observed counterpart.
    statistic_name: str = "Largest standardised statistic"
    observed_extreme: float = np.nan
    # The attribute with a row for each item or pair.
    table: str = "table"
    # The result's fields that a bootstrap sets, if it is of no usual kind.
    from_null: Callable[[Null], dict[str, Any]] | None = None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Face[ResultRecord]):
    """Of any test."""

    _record: ResultRecord


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Bootstrapped(Result):
    """A test that can be repeated on simulated data. Without a bootstrap `history` is empty."""

    history: pd.DataFrame = field(default_factory=lambda: history_of(np.empty(0)))
    seed: int | None = None

    @property
    def n_failed(self) -> int:
        """The replicates that could not be refitted, which the p-values leave out."""
        return int((~self.history["converged"]).sum())

    def _replicates(self) -> str:
        n = counted(len(self.history), "replicate")
        return f"{n}, {self.n_failed} failed, seed {self.seed}"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GlobalTest(Bootstrapped):
    """One statistic for the whole model."""

    statistic: float
    df: float
    p_value: float

    @property
    def p_bootstrap(self) -> float:
        """(1 + replicates at least as large) / (1 + replicates); NaN without a bootstrap."""
        return float(bootstrap_p(np.array(self.statistic), self.history["statistic"].to_numpy()))

    def _facts(self) -> dict[str, str]:
        facts, null = {}, self.history["statistic"].dropna()
        if len(null):
            floor = ", the smallest possible" if null.max() < self.statistic - 1e-6 else ""
            facts["Bootstrap p"] = f"{format_p(self.p_bootstrap)}{floor} ({self._replicates()})"
        facts["Statistic"] = f"{self.statistic:.3f} on {round(self.df, 1):,} df"
        if len(null) > 1:
            facts["Bootstrap null"] = (
                f"mean {null.mean():.1f}, SD {null.std():.1f}, "
                f"95th percentile {null.quantile(0.95):.1f}"
            )
        return facts | {"Asymptotic p": format_p(self.p_value)}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TableTest(Bootstrapped):
    """A row for each item or pair."""

    critical_ranges: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=["lower", "upper"], dtype=float)
    )

    def _facts(self) -> dict[str, str]:
        if self.history.empty:
            return {}
        ranges = {
            f"Range of all {name.replace('_', ' ')} values": (
                f"{lower:.3f} to {upper:.3f} in 95% of the replicates"
            )
            for name, lower, upper in self.critical_ranges.dropna().itertuples()
        }
        return {"Bootstrap": self._replicates(), **ranges}


R = TypeVar("R", bound=Result)
B = TypeVar("B", bound=Bootstrapped)


def notes_of(result: Bootstrapped) -> list[str]:
    """With the cautions, unless there was a bootstrap."""
    record = unwrap(result)
    return [*record.notes, *(() if len(result.history) else record.cautions)]


def with_notes(result: R, notes: Iterable[str]) -> R:
    """The result with these notes in place of its own."""
    return replace(result, _record=replace(unwrap(result), notes=tuple(notes)))


def table_of(result: TableTest) -> pd.DataFrame:
    return getattr(result, unwrap(result).table)


def verdict_p(result: Bootstrapped) -> Floats:
    """The bootstrap p-values on which findings rest."""
    if isinstance(result, TableTest):
        return table_of(result).filter(["p_familywise", "p_familywise_Q3"]).to_numpy(float).ravel()
    return np.array([getattr(result, "p_bootstrap", np.nan)])


def shown(result: TableTest, always: Sequence[str], asymptotic: Sequence[str] = ()) -> pd.DataFrame:
    """The table for a summary. Bootstrap p-values take the place of the `asymptotic` ones."""
    p_values = asymptotic if result.history.empty else ["p_bootstrap", "p_familywise"]
    table = table_of(result)
    for name in result.critical_ranges.index:
        ends = zip(table[f"{name}_lower"], table[f"{name}_upper"], strict=True)
        spans = ["-" if np.isnan(low) else f"{low:.2f}-{high:.2f}" for low, high in ends]
        table = table.assign(**{f"{name}_range": spans})
    return table[[name for name in (*always, *p_values, "note") if name in table]]


def with_bootstrap(result: B, plan: Bootstrap) -> B:
    """The result with its bootstrap, if one was asked for."""
    return with_shared_bootstrap([result], plan)[0]


def with_shared_bootstrap(results: Sequence[B], plan: Bootstrap) -> list[B]:
    """Results of one model and data set, on the same replicates."""
    if not (plan.n and results):
        return list(results)
    records = [unwrap(result) for result in results]
    assert records[0].source is not None
    nulls, notes = plan.run(records[0].source, [r.statistics for r in records if r.statistics])
    done = []
    for result, record, null in zip(results, records, nulls, strict=True):
        fields = _additions(result, null) if isinstance(result, TableTest) else {}
        fields = {"history": null.history(), "observed_extreme": null.observed_extreme} | fields
        fields |= record.from_null(null) if record.from_null else {}
        observed = fields.pop("observed_extreme")
        own = replace(record, notes=(*record.notes, *notes), observed_extreme=observed)
        done.append(replace(result, seed=plan.seed, _record=own, **fields))
    return done


def _additions(result: TableTest, null: Null) -> dict[str, Any]:
    record, table = unwrap(result), table_of(result)
    assert record.source is not None
    assert record.statistics is not None
    tested = np.array(
        [not note for note in (record.item_notes or record.source.item_notes).values()]
    )
    if record.statistics.pairs is not None:
        first, second = np.triu_indices(len(tested), 1)
        tested = tested[first] & tested[second]
    columns = pd.DataFrame(null.columns(), np.flatnonzero(tested)).reindex(range(len(table)))
    unexplained = (
        columns.filter(like="p_").isna().any(axis=1).to_numpy() & (table["note"] == "").to_numpy()
    )
    table = table.drop(columns="note").assign(
        **{name: values.to_numpy() for name, values in columns.items()},
        note=np.where(unexplained, "a statistic is the same in all replicates", table["note"]),
    )
    return {record.table: table, "critical_ranges": null.critical_ranges()}
