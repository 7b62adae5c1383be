"""The bootstrap of `dif`: data without DIF, tested against the same anchors."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from irtkit.bootstrap.draws import Draw, drawing, one_row_each
from irtkit.bootstrap.null import Null, critical_value
from irtkit.bootstrap.plan import Bootstrap, failure_notes
from irtkit.bootstrap.statistics import Named
from irtkit.diagnostics.dif.item_test import ItemTest, Method, each_item, p_values_of
from irtkit.diagnostics.dif.preparation import Setup
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats, Seeds
from irtkit.support.errors import EstimationError

_LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class _Job:
    method: Method
    anchors: Flags
    like: Responses
    draw: Draw
    sizes: Sequence[str]

    def __call__(self, seeds: Seeds) -> Floats:
        rows = np.full((len(seeds), 1 + len(self.sizes), len(self.anchors)), np.nan)
        for row, stream in zip(rows, seeds.reshape(-1, 1).copy(), strict=True):
            with suppress(EstimationError):
                if method := self.method.on(replace(self.like, categories=self.draw(stream)[0])):
                    row[:] = _values(each_item(method, self.anchors), self.sizes)
        return rows


def _values(tests: list[ItemTest], sizes: Sequence[str]) -> Floats:
    """[the p-value's normal score and then each size, item]"""
    from scipy.special import ndtri

    def largest(test: ItemTest, name: str) -> float:
        own = test.r2_change if name == "r2_change" else test.effects.get(name, np.nan)
        return float(np.fmax.reduce(np.abs(own), axis=None))

    z = -ndtri(p_values_of(tests).clip(1e-300, 1 - 1e-12))
    return np.array([z, *([largest(test, name) for test in tests] for name in sizes)])


@dataclass(frozen=True, eq=False)
class Replicates:
    """What a bootstrap adds to the result."""

    null: Null
    columns: dict[str, Floats]
    critical_ranges: pd.DataFrame
    notes: list[str]

    @classmethod
    def of(
        cls,
        setup: Setup,
        anchors: Flags,
        tests: list[ItemTest],
        sizes: Sequence[str],
        plan: Bootstrap,
    ) -> "Replicates":
        if (model := setup.without_dif(anchors)) is None:
            raise EstimationError(
                "The model without DIF has no estimates, so a bootstrap has nothing to simulate "
                "from. Merge small groups, or leave out bootstrap=."
            )
        like = one_row_each(setup.responses)
        draw = drawing(model, setup.variable.in_classes(like))
        job = _Job(setup.method, anchors, like, draw, sizes)
        chunks = plan.replicates(job, chunk_size=2, label="Bootstrap", threaded=False)
        values = np.concatenate(list(chunks))
        null = Null(Named(["z"], ["z"]), _values(tests, ()))
        for replicate in values:
            null.add(replicate[:1])
        null.close()
        by_item = critical_value(values[:, 1:], _LEVEL)
        upper = critical_value(np.fmax.reduce(values[:, 1:], axis=2), _LEVEL)
        ranges = pd.DataFrame(
            {"lower": np.where(np.array(sizes) == "effect", -upper, 0 * upper), "upper": upper},
            pd.Index(sizes, name="statistic"),
        )
        columns = null.columns() | {
            f"{name}_critical": own for name, own in zip(sizes, by_item, strict=True)
        }
        return cls(
            null,
            columns,
            ranges,
            failure_notes(int(np.isnan(values).all(axis=(1, 2)).sum()), plan.n),
        )
