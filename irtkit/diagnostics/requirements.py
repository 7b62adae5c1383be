"""What a scale must satisfy, judged from the tests that were run.

One cause makes good items look bad in the single tests, and each of those has an error rate of its
own. So where causes were sought, they decide. A single test can then only raise a doubt, and only
if no cause was found.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.result import record_of
from irtkit.diagnostics.local_dependence import dependent_pairs
from irtkit.diagnostics.locate.api import PAIRS_THAT_SUGGEST_A_FACTOR
from irtkit.diagnostics.registry import TESTS
from irtkit.diagnostics.shared.diagnostic import Context
from irtkit.diagnostics.shared.findings import LEVEL, can_reject, trusted_column
from irtkit.support.display import format_p
from irtkit.support.errors import counted, listing

MET, DOUBTFUL, NOT_MET, NOT_TESTED = "Met", "Doubtful", "Not met", "Not tested"
ITEM_FIT, INDEPENDENCE, ORDER, INVARIANCE = (
    "Item fit",
    "Independence",
    "Category order",
    "Invariance",
)
# The p at which a single test still counts after a search that found nothing.
_DOUBT = 0.01
# Hu and Bentler (1999) for the first, and Maydeu-Olivares and Joe (2014) for the second.
_CLOSE_CFI, _CLOSE_SRMSR = 0.95, 0.05
# Terwee et al. (2007) for the ends and groups; Tennant and Conaghan (2007) for people.
_MOST_AT_AN_END, _FOR_GROUPS, _FOR_PEOPLE = 0.15, 0.7, 0.85
_MOST_NAMED = 5


@dataclass(frozen=True)
class Requirement:
    name: str
    verdict: str
    evidence: str
    test: str | None = None  # where the details are
    # What is wrong with each item that it blames.
    items: Mapping[Hashable, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The results by test, and the table of `targeting` if there is one."""

    context: Context
    results: Mapping[str, Any]
    targeting: pd.DataFrame | None

    def requirements(self) -> list[Requirement]:
        found = [
            self._dimension(),
            self._independence(),
            self._item_fit(),
            self._order(),
            self._invariance(),
        ]
        fit = self.context.source.fit
        if fit and not fit.converged:
            names = [*(own.name for own in found), "Targeting", "Reliability"]
            return [Requirement(name, NOT_TESTED, "The fit has not converged.") for name in names]
        if not self.context.testable:
            why = "The tests do not hold with sampling weights or routed items."
            found = [
                own if own.name == ORDER else Requirement(own.name, NOT_TESTED, why)
                for own in found
            ]
        return [*found, self._targeting(), self._reliability()]

    def other_doubts(self) -> list[str]:
        """What speaks against the model, and belongs to no requirement."""
        doubts = ["the population"] * (not all(self._causes("population")["trivial"]))
        if (whole := self.results.get("model_fit")) and TESTS["model_fit"].finding(
            whole, self.context
        ):
            p = whole.p_value if np.isnan(whole.p_bootstrap) else whole.p_bootstrap
            doubts += ["the fit of the whole model"] * bool(p <= self._level)
        return doubts

    @property
    def _located(self) -> pd.DataFrame | None:
        return own.table if (own := self.results.get("locate_misfit")) else None

    @property
    def _level(self) -> float:
        """For a single test."""
        return LEVEL if self._located is None else _DOUBT if self._located["trivial"].all() else 0

    def _causes(self, kind: str) -> pd.DataFrame:
        if (table := self._located) is None:
            return pd.DataFrame(columns=["item", "other", "effect", "trivial"])
        return table[table["kind"] == kind]

    def _by_causes(self, name: str, kind: str, single: Requirement, nothing: str) -> Requirement:
        """`single` is what the single tests say."""
        if self._located is None:
            return single
        if (rows := self._causes(kind)).empty:
            if single.items:
                evidence = f"No cause stands out, but: {single.evidence}"
                return Requirement(name, DOUBTFUL, evidence, single.test, single.items)
            others = "" if self._located.empty else ", given the other causes"
            return Requirement(name, MET, f"{nothing}{others}.", "locate_misfit")
        real, blamed, named = rows[~rows["trivial"]], defaultdict(list), []
        for item, other, effect in real[["item", "other", "effect"]].to_numpy():
            what = {"item": "", "dif": f"by {other}", "pair": f"with {other}"}[kind]
            named.append(f"{item} {what}".strip() + f" ({effect:+.2f})" * bool(np.isfinite(effect)))
            blamed[item].append(other if kind == "pair" else what or "misfits")
            if kind == "pair":
                blamed[other].append(item)
        items = {item: listing(dict.fromkeys(own), 3) for item, own in blamed.items()}
        words = {"item": "Misfit", "dif": "DIF", "pair": "Dependent"}[kind]
        parts = [f"{words}: {listing(named, _MOST_NAMED)}."] * bool(named)
        if trivial := len(rows) - len(real):
            parts.append(f"{counted(trivial, 'finding')} too small to matter.")
        return Requirement(name, NOT_MET if named else MET, " ".join(parts), "locate_misfit", items)

    def _dimension(self) -> Requirement:
        name, context = "One dimension", self.context
        if (n := len(context.source.model.factors)) > 1:
            return Requirement(name, NOT_TESTED, f"The model has {n} factors.")
        evidence, verdicts, test = [], [], None
        pca = self.results.get("residual_pca")
        if pca and can_reject(context.plan) and np.isfinite(pca.critical_value):
            test = "residual_pca"
            evidence.append(
                f"First residual eigenvalue {pca.eigenvalues[1]:.2f}; chance gives up to "
                f"{pca.critical_value:.2f}."
            )
            matters = pca.t_tests["p_bootstrap"] <= LEVEL
            verdicts.append(MET if pca.p_bootstrap > LEVEL else NOT_MET if matters else DOUBTFUL)
        scales = None if context.halves else self.results.get("martin_lof")
        if scales and can_reject(context.plan) and np.isfinite(scales.p_bootstrap):
            test = "martin_lof" if scales.p_bootstrap <= LEVEL or not test else test
            evidence.append(
                f"Martin-Löf test of {listing(context.scales)}: p {format_p(scales.p_bootstrap)}."
            )
            verdicts.append(MET if scales.p_bootstrap > LEVEL else NOT_MET)
        if not verdicts:
            return Requirement(
                name, NOT_TESTED, "It needs residual_pca with a bootstrap, or scales=."
            )
        verdict = max(verdicts, key=[MET, DOUBTFUL, NOT_MET].index)
        if verdict != MET and self._located is not None:
            pairs = (~self._causes("pair")["trivial"].astype(bool)).sum()
            if self._located.empty:
                p = min(
                    own.p_bootstrap for own in (pca, scales) if own and np.isfinite(own.p_bootstrap)
                )
                verdict = verdict if p <= _DOUBT else DOUBTFUL
            elif pairs < PAIRS_THAT_SUGGEST_A_FACTOR and test != "martin_lof":
                verdict = DOUBTFUL
                evidence.append(
                    "The causes that were found may explain it: test again after repair."
                )
        whole = self.results.get("model_fit")
        close = whole and whole.cfi >= _CLOSE_CFI and whole.srmsr <= _CLOSE_SRMSR
        if whole and close and verdict == NOT_MET and test != "martin_lof":
            verdict = DOUBTFUL
            evidence.append(
                f"Yet one factor comes close: CFI {whole.cfi:.3f}, SRMSR {whole.srmsr:.3f}."
            )
        return Requirement(name, verdict, " ".join(evidence), test)

    def _independence(self) -> Requirement:
        single = Requirement(
            INDEPENDENCE, NOT_TESTED, "It needs local_dependence with a bootstrap."
        )
        result = self.results.get(test := "local_dependence")
        if result and (column := trusted_column(result.table, self.context, "p_X2_holm")):
            pairs = dependent_pairs(result.table, column, self._level)[
                ["item1", "item2"]
            ].to_numpy()
            both = pd.DataFrame([*pairs, *pairs[:, ::-1]], columns=["item", "other"], dtype=object)
            items = {
                item: listing(rows["other"], 3) for item, rows in both.groupby("item", sort=False)
            }
            if items:
                evidence = (
                    f"Dependent: {listing((f'{a} with {b}' for a, b in pairs), _MOST_NAMED)}."
                )
                single = Requirement(INDEPENDENCE, NOT_MET, evidence, test, items)
            elif column == "p_familywise":
                single = Requirement(INDEPENDENCE, MET, "No pair of items stands out.", test)
            else:
                why = "No pair stands out, but without a bootstrap the test misses much."
                single = Requirement(INDEPENDENCE, NOT_TESTED, why, test)
        return self._by_causes(INDEPENDENCE, "pair", single, "No pair of items stands out")

    def _item_fit(self) -> Requirement:
        trusted = {
            name: p
            for name, p in item_p_values(self.context, self.results).items()
            if p is not None
        }
        single = Requirement(ITEM_FIT, NOT_TESTED, "No test of items has a p that can be trusted.")
        if trusted:
            single = Requirement(ITEM_FIT, MET, "No item misfits clearly.", next(iter(trusted)))
        if failing := {
            name: own for name, p in trusted.items() if len(own := p.index[p <= self._level])
        }:
            items = dict.fromkeys((item for own in failing.values() for item in own), "misfits")
            evidence = f"Misfit: {listing(items, _MOST_NAMED)}."
            single = Requirement(ITEM_FIT, NOT_MET, evidence, next(iter(failing)), items)
        return self._by_causes(ITEM_FIT, "item", single, "No item misfits clearly")

    def _order(self) -> Requirement:
        table = self.results.get(test := "threshold_order")
        if table is None or table["gap"].isna().all():
            applies = table is None and TESTS[test].applies(self.context)
            why = (
                "It needs threshold_order."
                if applies
                else "These items' thresholds cannot be out of order."
            )
            return Requirement(ORDER, NOT_TESTED, why)
        rows = table[table["disordered"]]
        names = rows.index.get_level_values(-1)
        clear = list(dict.fromkeys(names[rows["p_holm"] <= LEVEL]))
        unclear = [name for name in dict.fromkeys(names) if name not in clear]
        evidence = [f"Out of order: {listing(clear, _MOST_NAMED)}."] * bool(clear)
        evidence += [f"Out of order, perhaps by chance: {listing(unclear, _MOST_NAMED)}."] * bool(
            unclear
        )
        items = dict.fromkeys(clear, "disordered") | dict.fromkeys(unclear, "disordered?")
        verdict = NOT_MET if clear else DOUBTFUL if unclear else MET
        return Requirement(
            ORDER, verdict, " ".join(evidence) or "All thresholds are in order.", test, items
        )

    def _invariance(self) -> Requirement:
        single = Requirement(INVARIANCE, NOT_TESTED, "It needs each row's group, as group=.")
        if self.context.group is not None:
            single = Requirement(INVARIANCE, NOT_TESTED, "It needs dif.")
        if (result := self.results.get("dif")) and result.table["p_holm"].notna().any():
            record = record_of(result)
            by, p = record.setup.variable.name, result.table["p_holm"]
            items = {
                name: f"by {by}"
                for name in record.flagged
                if self._located is None or p[name] <= self._level
            }
            evidence = (
                f"DIF by {by}: {listing(items, _MOST_NAMED)}."
                if items
                else f"No item differs clearly by {by}."
            )
            single = Requirement(INVARIANCE, NOT_MET if items else MET, evidence, "dif", items)
        if self.context.group is None and not self.context.source.model.has_groups:
            return single
        return self._by_causes(
            INVARIANCE, "dif", single, "No item differs clearly between the groups"
        )

    def _targeting(self) -> Requirement:
        if (table := self.targeting) is None:
            return Requirement("Targeting", NOT_TESTED, "It is for one factor.")
        floor, ceiling = table["floor"].max(), table["ceiling"].max()
        offset = max(table["offset"], key=abs)
        evidence = (
            f"The people lie {abs(offset):.1f} SD {'above' if offset > 0 else 'below'} the items; "
            f"{floor:.0%} are at the floor and {ceiling:.0%} at the ceiling"
            f"{' (the worst group for each)' * (len(table) > 1)}."
        )
        verdict = (
            NOT_MET
            if max(floor, ceiling) > _MOST_AT_AN_END
            else DOUBTFUL
            if abs(offset) > 1
            else MET
        )
        return Requirement("Targeting", verdict, evidence, "targeting")

    def _reliability(self) -> Requirement:
        if (table := self.targeting) is None:
            return Requirement("Reliability", NOT_TESTED, "It is for one factor.")
        value = round(table["reliability"].min(), 2)
        use = (
            "enough for single people"
            if value >= _FOR_PEOPLE
            else "enough for groups, not for single people"
            if value >= _FOR_GROUPS
            else "too low even for groups"
        )
        evidence = (
            f"Marginal reliability {value:.2f}{' in the worst group' * (len(table) > 1)}: {use}."
        )
        return Requirement(
            "Reliability", MET if value >= _FOR_GROUPS else NOT_MET, evidence, "targeting"
        )


def item_p_values(context: Context, results: Mapping[str, Any]) -> dict[str, pd.Series | None]:
    """By test of items that was done: its adjusted p-values, if they can be trusted."""
    return {
        name: test.item_p(results[name], context)
        for name, test in TESTS.items()
        if test.item_p and name in results
    }


def infits(results: Mapping[str, Any]) -> pd.Series | None:
    """The mean square that a table of items should show."""
    return own.table["infit"] if (own := results.get("conditional_fit")) else None
