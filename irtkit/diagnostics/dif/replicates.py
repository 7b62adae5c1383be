"""The parametric bootstrap of `dif`.

Each replicate is drawn from the model without DIF, for people with the same groups and the same
missing responses. Its items are tested against the anchors of the real data; purification is not
repeated. The replicates give bootstrap p-values, and critical values for the sizes of the effects.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from irtkit.bootstrap.draws import Draw, one_row_per_person, replicate_sampler
from irtkit.bootstrap.null import NullDistribution, critical_value
from irtkit.bootstrap.plan import Bootstrap, failure_notes
from irtkit.bootstrap.statistics import StatisticNames
from irtkit.diagnostics.dif.item_test import ItemTest, Method, p_values_of, run_item_tests
from irtkit.diagnostics.dif.preparation import Setup
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats, Seeds
from irtkit.support.errors import EstimationError

# The share of the replicates in which an effect exceeds its critical value.
_ALPHA = 0.05


@dataclass(frozen=True, eq=False)
class _ReplicateJob:
    """A picklable function that draws a replicate for each seed and tests its items."""

    method: Method
    anchors: Flags
    # The real data with a row for each person, whose responses the draws replace.
    template: Responses
    draw: Draw
    size_names: Sequence[str]

    def __call__(self, seeds: Seeds) -> Floats:
        """Return `_statistics` as [replicate, statistic, item], with NaN for a failed replicate."""
        results = np.full((len(seeds), 1 + len(self.size_names), len(self.anchors)), np.nan)
        for result, seed in zip(results, seeds.reshape(-1, 1).copy(), strict=True):
            with suppress(EstimationError):
                replicate = replace(self.template, categories=self.draw(seed)[0])
                method = self.method.for_replicate(replicate)
                if method:
                    result[:] = _statistics(run_item_tests(method, self.anchors), self.size_names)
        return results


def _statistics(tests: list[ItemTest], size_names: Sequence[str]) -> Floats:
    """Return what the bootstrap keeps of the tests, as [statistic, item].

    The first row is the p-value as a normal score, z = Φ⁻¹(1 − p). Then comes a row for each
    measure of effect size, with its largest absolute value over the focal groups.
    """
    from scipy.special import ndtri

    def largest(test: ItemTest, name: str) -> float:
        values = test.r2_change if name == "r2_change" else test.effects.get(name, np.nan)
        return float(np.fmax.reduce(np.abs(values), axis=None))

    z = -ndtri(p_values_of(tests).clip(1e-300, 1 - 1e-12))
    sizes = [[largest(test, name) for test in tests] for name in size_names]
    return np.array([z, *sizes])


@dataclass(frozen=True, eq=False)
class BootstrapOutcome:
    """What a bootstrap adds to the result of `dif`."""

    # The null distribution of the items' normal scores.
    null: NullDistribution
    # New columns for the table: the bootstrap p-values, and each item's critical effect sizes.
    columns: dict[str, Floats]
    # For each measure of size, the range that holds all the items' effects in 95% of replicates.
    critical_ranges: pd.DataFrame
    notes: list[str]

    @classmethod
    def run(
        cls,
        setup: Setup,
        anchors: Flags,
        tests: list[ItemTest],
        size_names: Sequence[str],
        plan: Bootstrap,
    ) -> "BootstrapOutcome":
        """Run the replicates of `plan`, and compare the observed `tests` with them."""
        model = setup.model_without_dif(anchors)
        if model is None:
            raise EstimationError(
                "The model without DIF has no estimates, so a bootstrap has nothing to simulate "
                "from. Merge small groups, or leave out bootstrap=."
            )
        template = one_row_per_person(setup.responses)
        draw = replicate_sampler(model, setup.variable.in_classes(template))
        job = _ReplicateJob(setup.method, anchors, template, draw, size_names)
        chunks = plan.replicates(job, chunk_size=2, label="Bootstrap", threaded=False)
        values = np.concatenate(list(chunks))  # [replicate, statistic, item]

        null = NullDistribution(StatisticNames(["z"], ["z"]), _statistics(tests, ()))
        for replicate in values:
            null.add(replicate[:1])
        null.close()

        sizes = values[:, 1:]
        critical_by_item = critical_value(sizes, _ALPHA)
        upper = critical_value(np.fmax.reduce(sizes, axis=2), _ALPHA)
        # Only "effect" has a sign. The others start at zero, or at NaN if the upper end is NaN.
        lower = np.where(np.array(size_names) == "effect", -upper, 0 * upper)
        ranges = pd.DataFrame(
            {"lower": lower, "upper": upper}, pd.Index(size_names, name="statistic")
        )
        columns = null.columns() | {
            f"{name}_critical": critical
            for name, critical in zip(size_names, critical_by_item, strict=True)
        }
        n_failed = int(np.isnan(values).all(axis=(1, 2)).sum())
        return cls(null, columns, ranges, failure_notes(n_failed, plan.n))
