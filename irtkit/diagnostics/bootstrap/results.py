"""What the results of tests with a bootstrap have in common."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from irtkit._display import Summarised, format_p
from irtkit._errors import counted
from irtkit.diagnostics.bootstrap.null import Null, Statistics, bootstrap_p, history_of
from irtkit.estimation.source import Source


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Bootstrapped(Summarised):
    """A test that can be repeated on simulated data. Without a bootstrap `history` is empty."""

    history: pd.DataFrame = field(default_factory=lambda: history_of(np.empty(0)))
    seed: int | None = None
    _notes: Sequence[str] = ()
    # Cautions about the asymptotic p-values, which a bootstrap makes needless.
    _cautions: Sequence[str] = ()
    _source: Source | None = None
    _statistics: Statistics | None = None
    _observed_extreme: float = np.nan

    _NAME: ClassVar[str] = "Largest standardised statistic"

    @property
    def n_failed(self) -> int:
        """The replicates that could not be refitted, which the p-values leave out."""
        return int((~self.history["converged"]).sum())

    @property
    def _all_notes(self) -> list[str]:
        return [*self._notes, *(() if len(self.history) else self._cautions)]

    def _replicates(self) -> str:
        n = counted(len(self.history), "replicate")
        return f"{n}, {self.n_failed} failed, seed {self.seed}"

    def _with_null(self, null: Null, seed: int, notes: Sequence[str]) -> Self:
        return replace(
            self,
            history=null.history(),
            seed=seed,
            _notes=(*self._notes, *notes),
            _observed_extreme=null.observed_extreme,
            **self._additions(null),
        )

    def _additions(self, null: Null) -> dict[str, Any]:
        return {}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GlobalTest(Bootstrapped):
    """One statistic for the whole model."""

    statistic: float
    df: int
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
        facts["Statistic"] = f"{self.statistic:.3f} on {self.df:,} df"
        if len(null) > 1:
            facts["Bootstrap null"] = (
                f"mean {null.mean():.1f}, SD {null.std():.1f}, "
                f"95th percentile {null.quantile(0.95):.1f}"
            )
        return facts | {"Asymptotic p": format_p(self.p_value)}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TableTest(Bootstrapped):
    """A row for each item or pair, in the attribute that _TABLE names."""

    critical_ranges: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=["lower", "upper"], dtype=float)
    )

    _TABLE: ClassVar[str] = "table"

    def _tested(self) -> Any:
        """Which rows of the table the statistics belong to."""
        assert self._source is not None
        return np.array([not note for note in self._source.item_notes.values()])

    def _additions(self, null: Null) -> dict[str, Any]:
        table, tested = getattr(self, self._TABLE), self._tested()
        columns = pd.DataFrame(null.columns(), np.flatnonzero(tested)).reindex(range(len(table)))
        unexplained = (
            columns.filter(like="p_").isna().any(axis=1).to_numpy()
            & (table["note"] == "").to_numpy()
        )
        table = table.drop(columns="note").assign(
            **{name: values.to_numpy() for name, values in columns.items()},
            note=np.where(unexplained, "a statistic is the same in all replicates", table["note"]),
        )
        return {self._TABLE: table, "critical_ranges": null.critical_ranges()}

    def _facts(self) -> dict[str, str]:
        if self.history.empty:
            return {}
        ranges = {
            f"Range of all {name} values": f"{lower:.3f} to {upper:.3f} in 95% of the replicates"
            for name, lower, upper in self.critical_ranges.dropna().itertuples()
        }
        return {"Bootstrap": self._replicates(), **ranges}

    def _shown(self, always: Sequence[str], asymptotic: Sequence[str] = ()) -> pd.DataFrame:
        """The table for a summary. Bootstrap p-values take the place of the `asymptotic` ones."""
        p_values = asymptotic if self.history.empty else ["p_bootstrap", "p_familywise"]
        table = getattr(self, self._TABLE)
        for name in self.critical_ranges.index:
            ends = zip(table[f"{name}_lower"], table[f"{name}_upper"], strict=True)
            spans = ["-" if np.isnan(low) else f"{low:.2f}-{high:.2f}" for low, high in ends]
            table = table.assign(**{f"{name}_range": spans})
        return table[[name for name in (*always, *p_values, "note") if name in table]]
