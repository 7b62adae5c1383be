"""What the single tests say of each requirement, each at its own alpha of 5%.

A requirement is met only if no test rejects it and every item could be tested. Targeting and
reliability are descriptions, and are judged by conventional limits.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.result import record_of
from irtkit.diagnostics.local_dependence import dependent_pairs
from irtkit.diagnostics.registry import TESTS, Run
from irtkit.diagnostics.requirements.requirement import (
    DIMENSION,
    DOUBTFUL,
    INDEPENDENCE,
    INVARIANCE,
    ITEM_FIT,
    MAX_NAMED,
    MAX_NAMED_IN_A_CELL,
    MET,
    NOT_FULLY_TESTED,
    NOT_MET,
    NOT_TESTED,
    ORDER,
    RELIABILITY,
    TARGETING,
    Requirement,
)
from irtkit.diagnostics.scalability import Scalability
from irtkit.diagnostics.shared.diagnostic import Context
from irtkit.diagnostics.shared.findings import ALPHA, can_reject, trusted_column
from irtkit.diagnostics.shared.results import usable_replicates
from irtkit.diagnostics.verdict.consequences import Limits
from irtkit.scoring.reliability import has_gaps
from irtkit.support.display import format_p
from irtkit.support.errors import listing

_MIN_CFI_FOR_CLOSE_FIT = 0.95  # Hu and Bentler (1999)
_MAX_SRMSR_FOR_CLOSE_FIT = 0.05  # Maydeu-Olivares and Joe (2014)
_MAX_SHARE_AT_FLOOR_OR_CEILING = 0.15  # Terwee et al. (2007)
_MIN_RELIABILITY_FOR_INDIVIDUALS = 0.85  # Tennant and Conaghan (2007)


@dataclass(frozen=True, eq=False)
class SingleTests:
    """The runs of a report's tests, with its descriptive tables where the model has them."""

    context: Context
    runs: Sequence[Run]
    targeting_table: pd.DataFrame | None
    scalability: Scalability | None
    limits: Limits

    @cached_property
    def results(self) -> dict[str, Any]:
        return {run.name: run.result for run in self.runs if not run.refusal}

    def rejects_the_model(self, test: str) -> bool:
        """Whether this test of the whole model was run and has a finding."""
        return test in self.results and bool(TESTS[test].finding(self.results[test], self.context))

    def dimension(self) -> Requirement:
        """Judge by the residual components, and by Martin-Löf's test of the user's subscales.

        The worse of their verdicts holds. Unless it rests on the subscales, it is softened to
        doubtful if one factor fits closely.
        """
        context = self.context
        n_factors = len(context.source.model.factors)
        if n_factors > 1:
            return Requirement(DIMENSION, NOT_TESTED, f"The model has {n_factors} factors.")
        evidence = []
        verdicts = []
        test = None
        pca = self.results.get("residual_pca")
        if pca and can_reject(context.plan) and np.isfinite(pca.critical_value):
            test = "residual_pca"
            evidence.append(
                f"The first eigenvalue of the residuals is {pca.eigenvalues[1]:.2f}, and chance "
                f"alone gives up to {pca.critical_value:.2f}."
            )
            if pca.p_bootstrap > ALPHA:
                verdicts.append(MET)
            else:
                # The t-tests tell whether the component changes people's scores.
                verdicts.append(NOT_MET if pca.t_tests["p_bootstrap"] <= ALPHA else DOUBTFUL)
        martin_lof = None if context.halves else self.results.get("martin_lof")
        if martin_lof and can_reject(context.plan) and np.isfinite(martin_lof.p_bootstrap):
            p = martin_lof.p_bootstrap
            if p <= ALPHA or not test:
                test = "martin_lof"
            shown = format_p(p, usable_replicates(martin_lof))
            evidence.append(f"Martin-Löf test of {listing(context.scales)}: p {shown}.")
            verdicts.append(MET if p > ALPHA else NOT_MET)
        if not verdicts:
            why = "To test this, run residual_pca with a bootstrap, or give scales=."
            return Requirement(DIMENSION, NOT_TESTED, why)

        verdict = max(verdicts, key=[MET, DOUBTFUL, NOT_MET].index)
        model_fit = self.results.get("model_fit")
        if (
            verdict == NOT_MET
            and test != "martin_lof"
            and model_fit
            and model_fit.cfi >= _MIN_CFI_FOR_CLOSE_FIT
            and model_fit.srmsr <= _MAX_SRMSR_FOR_CLOSE_FIT
        ):
            verdict = DOUBTFUL
            evidence.append(
                f"Yet a model with one factor fits closely: CFI {model_fit.cfi:.3f}, SRMSR "
                f"{model_fit.srmsr:.3f}."
            )
        return Requirement(DIMENSION, verdict, " ".join(evidence), test)

    def independence(self) -> Requirement:
        test = "local_dependence"
        result = self.results.get(test)
        p_column = trusted_column(result.table, self.context, "p_X2_holm") if result else None
        if not (result and p_column):
            why = "To test this, run local_dependence with a bootstrap."
            return Requirement(INDEPENDENCE, NOT_TESTED, why)
        pairs = dependent_pairs(result.table, p_column)[["item1", "item2"]].to_numpy()
        if len(pairs):
            partners = defaultdict(list)
            for item, other in [*pairs, *pairs[:, ::-1]]:
                partners[item].append(other)
            items = {item: listing(names, MAX_NAMED_IN_A_CELL) for item, names in partners.items()}
            named = listing((f"{a} with {b}" for a, b in pairs), MAX_NAMED)
            evidence = f"The test of pairs finds local dependence of {named}."
            return Requirement(INDEPENDENCE, NOT_MET, evidence, test, items)
        if p_column == "p_familywise":
            return Requirement(INDEPENDENCE, MET, "No pair of items stands out.", test)
        why = "No pair stands out, but without a bootstrap the test often misses dependence."
        return Requirement(INDEPENDENCE, NOT_TESTED, why, test)

    def item_fit(self) -> Requirement:
        """Judge by the tests of items. Andersen's test, which names none, can raise a doubt."""
        p_by_test = item_p_values(self.context, self.results)
        trusted = {test: p for test, p in p_by_test.items() if p is not None}
        rejected = {test: p.index[p <= ALPHA] for test, p in trusted.items()}
        rejecting_tests = [test for test, names in rejected.items() if len(names)]
        if rejecting_tests:
            items = {item: "misfits" for names in rejected.values() for item in names}
            evidence = f"Tests of items reject {listing(items, MAX_NAMED)}."
            return Requirement(ITEM_FIT, NOT_MET, evidence, rejecting_tests[0], items)
        if self.rejects_the_model("andersen_lr"):
            evidence = (
                "Andersen's test finds different item parameters for low and for high scorers."
            )
            return Requirement(ITEM_FIT, DOUBTFUL, evidence, "andersen_lr")
        if self.scalability:
            table = self.scalability.table
            items = dict.fromkeys(table.index[table["p_monotone"] <= ALPHA], "not monotone")
            if items:
                evidence = (
                    "These items do not rise steadily with the score on the others: "
                    f"{listing(items, MAX_NAMED)}."
                )
                return Requirement(ITEM_FIT, DOUBTFUL, evidence, "scalability", items)
        if not trusted:
            why = "No test of item fit has a p-value that can be trusted."
            return Requirement(ITEM_FIT, NOT_TESTED, why)
        test = next(iter(trusted))
        untested = untested_items(self.context, list(trusted.values()))
        if untested:
            evidence = f"No test of fit was possible for {listing(untested, MAX_NAMED)}."
            return Requirement(ITEM_FIT, NOT_FULLY_TESTED, evidence, test)
        return Requirement(ITEM_FIT, MET, "No item misfits clearly.", test)

    def order(self) -> Requirement:
        """Judge whether the thresholds are in order. Disorder that may be chance is doubtful."""
        test = "threshold_order"
        table = self.results.get(test)
        if table is None and TESTS[test].applies(self.context):
            return Requirement(ORDER, NOT_TESTED, "To test this, run threshold_order.")
        if table is None or table["gap"].isna().all():
            return Requirement(ORDER, NOT_TESTED, "These items' thresholds cannot be out of order.")
        rows = table[table["disordered"]]
        names = rows.index.get_level_values(-1)
        clear = list(dict.fromkeys(names[rows["p_holm"] <= ALPHA]))
        unclear = [name for name in dict.fromkeys(names) if name not in clear]
        if not (clear or unclear):
            return Requirement(ORDER, MET, "All thresholds are in order.", test)
        evidence = []
        if clear:
            evidence.append(f"Thresholds out of order: {listing(clear, MAX_NAMED)}.")
        if unclear:
            evidence.append(
                f"Thresholds out of order, perhaps by chance: {listing(unclear, MAX_NAMED)}."
            )
        items = dict.fromkeys(clear, "disordered") | dict.fromkeys(unclear, "disordered?")
        return Requirement(ORDER, NOT_MET if clear else DOUBTFUL, " ".join(evidence), test, items)

    def invariance(self) -> Requirement:
        """Judge by the test of DIF for each covariate."""
        runs = [run for run in self.runs if run.name == "dif"]
        done = [run for run in runs if run.result and run.result.table["p_holm"].notna().any()]
        if not done:
            if self.context.group is None:
                return Requirement(
                    INVARIANCE, NOT_TESTED, "To test this, give each row's group with group=."
                )
            return Requirement(INVARIANCE, NOT_TESTED, "To test this, run dif.")
        rejections = {}
        covariates_by_item = defaultdict(list)
        covariates = []
        for run in done:
            record = record_of(run.result)
            covariate = record.setup.variable.name
            covariates.append(str(covariate))
            if record.flagged:
                rejections[run.key] = f"{listing(record.flagged, MAX_NAMED)} by {covariate}"
            for item in record.flagged:
                covariates_by_item[item].append(covariate)
        if rejections:
            items = {item: f"by {listing(names)}" for item, names in covariates_by_item.items()}
            evidence = f"The test of DIF rejects {'; '.join(rejections.values())}."
            return Requirement(INVARIANCE, NOT_MET, evidence, next(iter(rejections)), items)

        origins = [coding.origin for coding in self.context.source.responses.codings]
        has_split = any(origin and origin.where for origin in origins)
        subject = "Apart from the items that were split, no item" if has_split else "No item"
        evidence = f"{subject} differs clearly by {' or '.join(covariates)}."
        gaps: list[Hashable] = [f"DIF by {run.covariate}" for run in runs if run not in done]
        for run in done:
            gaps += untested_items(self.context, [run.result.table["p_holm"]])
        if gaps:
            evidence += f" Not tested: {listing(dict.fromkeys(gaps), MAX_NAMED)}."
        return Requirement(INVARIANCE, NOT_FULLY_TESTED if gaps else MET, evidence, done[0].key)

    def targeting(self) -> Requirement:
        """Judge whether the items lie where the people do, in the worst group."""
        table = self.targeting_table
        if table is None:
            return Requirement(TARGETING, NOT_TESTED, "This is judged only for one factor.")
        floor, ceiling = table["floor"].max(), table["ceiling"].max()
        offset = max(table["offset"], key=abs)
        which_group = " (the worst group for each)" if len(table) > 1 else ""
        where = (
            f"The people's mean is {abs(offset):.1f} SD {'above' if offset > 0 else 'below'} the "
            "items' mean threshold"
        )
        if table["offset"].isna().any():
            where = "The items hardly depend on theta"
        evidence = (
            f"{where}; {floor:.0%} are at the floor and {ceiling:.0%} at the ceiling{which_group}."
        )
        if max(floor, ceiling) > _MAX_SHARE_AT_FLOOR_OR_CEILING:
            verdict = NOT_MET
        elif not abs(offset) <= 1:
            verdict = DOUBTFUL
        else:
            verdict = MET
        return Requirement(TARGETING, verdict, evidence, "targeting")

    def reliability(self, of_everybody: float | None = None) -> Requirement:
        """Judge the marginal reliability of all the people, if given, or else the worst group's."""
        table = self.targeting_table
        if table is None:
            return Requirement(RELIABILITY, NOT_TESTED, "This is judged only for one factor.")
        reliability = round(table["reliability"].min() if of_everybody is None else of_everybody, 2)
        is_reliable = self.limits.is_reliable(reliability)
        if not is_reliable:
            use = f"under the limit of {self.limits.reliability:.2f}"
        elif reliability >= _MIN_RELIABILITY_FOR_INDIVIDUALS:
            use = "high enough for decisions about individuals"
        else:
            use = "high enough to compare groups, but not for decisions about individuals"
        which_group = " in the worst group" if len(table) > 1 and of_everybody is None else ""
        which_items = ", on the items that people answered" if has_gaps(self.context.source) else ""
        evidence = f"Marginal reliability {reliability:.2f}{which_group}{which_items}: {use}."
        return Requirement(RELIABILITY, MET if is_reliable else NOT_MET, evidence, "targeting")


def item_p_values(context: Context, results: Mapping[str, Any]) -> dict[str, pd.Series | None]:
    """Return, for each test of items that was run, its p-values adjusted for the number of items.

    A test has None if its p-values cannot be trusted here.
    """
    return {
        name: test.item_p(results[name], context)
        for name, test in TESTS.items()
        if test.item_p and name in results
    }


def untested_items(context: Context, p_by_test: Sequence[pd.Series]) -> list[Hashable]:
    """Return the model's items that have no p-value in any of these tests."""
    in_model = set(context.source.responses.names)
    tested = {item for p_values in p_by_test for item in p_values.dropna().index}
    return [item for item in p_by_test[0].index if item not in tested and item in in_model]
